"""What a wavefunction costs each member of a team, and how many coefficients fit."""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats, words_for
from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.solver.runtime.engine import BYTES_PER_THREAD, Engine
from cdfci_hpc.solver.support.owners import shares_of

_RESERVE = 6_000_000
_RESERVE_IN_TEAM = 4_000_000
"""Bytes for a checkpoint's pieces, and for MPI's buffers."""
PANELS_EACH = 8
"""The most panels of a product, for each member."""
PANEL_INDEX = 26
"""Bytes for each string."""


def bytes_per_coefficient(states: int) -> int:
    """At a step's peak: the index; c, b, p and Hp; p as sources, twice; the sorted links;
    and the flags of the pass."""
    return 1 + 12 + 4 * 8 * states + source_bytes(states) + 8


def to_start(size: int, states: int) -> int:
    """A dense matrix with what its diagonalisation takes, or else the first step, with a histogram
    of the coefficients for each state."""
    return max(4 * 8 * size**2, size * bytes_per_coefficient(states)) + 3 * 8 * BINS * states


def source_bytes(states: int) -> int:
    return 2 * (4 + 8 * states)


@dataclass(frozen=True)
class Cost:
    """Bytes for each coefficient of the whole wavefunction, at its peak."""

    divided: float
    repeated: float
    """On every member."""

    @staticmethod
    def of(engine: Engine, norb: int, states: int, strings: float, link_bytes: float) -> "Cost":
        """The strings and the bytes of their links are per coefficient too.

        It decides how far the team grows, and so is the same on all members.
        """
        members, words = engine.team.size, words_for(norb)
        threads = engine.team.highest(engine.threads)[0]
        # Wide keys make the new determinants the larger cost while they are sorted in.
        divided = bytes_per_coefficient(states) + 24 * (words - 1) + link_bytes
        # Itself, its slots, where its row, mirror, sources and links start, and the threads' bits.
        per_string = 8 * words + 11 + 3 * 8 + 10 + threads / 4
        if members == 1:
            return Cost(divided, strings * per_string)
        panel = (source_bytes(states) + link_bytes) / (PANELS_EACH * members)
        # A team adds each string's owner, where its columns start, and a panel's index.
        return Cost(divided + 2, panel + strings * (per_string + 2 + 8 + PANEL_INDEX))

    def capacity(self, rooms: Floats) -> int:
        together = rooms.sum() / (self.divided + len(rooms) * self.repeated)
        return int(min(together, rooms.min() / (self.repeated + self.divided / (50 * len(rooms)))))

    def shares(self, engine: Engine, rooms: Floats, size: int) -> Floats:
        threads = np.array(engine.team.gathered(engine.threads), float)
        return engine.team.agree(
            shares_of(threads, rooms - self.repeated * size, self.divided * size)
        )


def reserve(engine: Engine) -> int:
    in_team = _RESERVE_IN_TEAM * (engine.team.size > 1)
    return _RESERVE + BYTES_PER_THREAD * engine.threads + in_team


def make_room(engine: Engine, needed: int) -> None:
    """The kernel maps its own memory, and cannot use what numpy has freed."""
    machine.make_room(needed + reserve(engine), engine.memory)


def rooms(engine: Engine, held: int) -> Floats:
    """Each member's bytes for a wavefunction, of which it holds these already."""
    return np.array(engine.team.gathered(engine.free_memory() + held - reserve(engine)), float)
