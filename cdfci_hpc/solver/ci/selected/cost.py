"""What a wavefunction costs each rank, and how many coefficients fit."""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats, words_for
from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci.selected.owners import shares_of
from cdfci_hpc.solver.tuning import Parallel

PANEL_INDEX = 26
"""Bytes for each string, in the index of a panel."""


def bytes_per_coefficient(states: int) -> int:
    """At an iteration's peak: the index; c, b, p and Hp; p as kets, twice; the sorted links;
    and the flags of the task."""
    return 1 + 12 + 4 * 8 * states + ket_bytes(states) + 8


def to_start(size: int, states: int) -> int:
    """A dense matrix with what its diagonalisation takes, or else the first iteration, with a
    histogram of the coefficients for each state."""
    return max(4 * 8 * size**2, size * bytes_per_coefficient(states)) + 3 * 8 * BINS * states


def ket_bytes(states: int) -> int:
    return 2 * (4 + 8 * states)


@dataclass(frozen=True)
class Cost:
    """Bytes for each coefficient of all ranks together, at its peak."""

    divided: float
    repeated: float
    """On every rank."""

    @staticmethod
    def of(runtime: Runtime, norb: int, states: int, strings: float, link_bytes: float) -> "Cost":
        """The strings and the bytes of their links are per coefficient too.

        It decides how far the space grows, and so is the same on all ranks.
        """
        ranks, words = runtime.comm.size, words_for(norb)
        threads = runtime.comm.allreduce_max(runtime.budget.threads)[0]
        # Wide keys make the new determinants the larger cost while they are sorted in.
        divided = bytes_per_coefficient(states) + 24 * (words - 1) + link_bytes
        # Itself, its slots, where its row, mirror, kets and links start, and the threads' bits.
        per_string = 8 * words + 11 + 3 * 8 + 10 + threads / 4
        if ranks == 1:
            return Cost(divided, strings * per_string)
        panel = 2 * (ket_bytes(states) + link_bytes) / (Parallel.PANELS_EACH * ranks)
        # Several ranks add each string's owner, where its columns start, and a panel's index.
        return Cost(divided + 2, panel + strings * (per_string + 2 + 8 + PANEL_INDEX))

    def capacity(self, rooms: Floats) -> int:
        together = rooms.sum() / (self.divided + len(rooms) * self.repeated)
        return int(min(together, rooms.min() / (self.repeated + self.divided / (50 * len(rooms)))))

    def shares(self, runtime: Runtime, rooms: Floats, size: int) -> Floats:
        threads = np.array(runtime.comm.allgather(runtime.budget.threads), float)
        return runtime.comm.bcast_array(
            shares_of(threads, rooms - self.repeated * size, self.divided * size)
        )
