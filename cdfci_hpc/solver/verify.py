"""The energies of a stored wavefunction, recomputed from nothing but c and the integrals.

Each member of a team reads a part of the rows. Every n-th block of them all makes one of n kets,
which the members gather in turn. A block meets its own ket and the earlier ones.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.kernel.tables import BEYOND_KET, IN_KET, Description, add_energies_from_nothing
from cdfci_hpc.solver.runtime.engine import BRIEF, Engine
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.runtime.team import Team
from cdfci_hpc.solver.support.owners import own_range

_LEAST_BLOCK, _MOST_BLOCKS = 256, 1 << 20
_INDEX_BYTES = 22
"""For each row of a ket."""
_FEWEST_KETS = 4
"""Or one for each member. Each further one makes half of all excitations once more."""


@dataclass(eq=False)
class Verification(Pass):
    """`due` and `parts` are for this member's blocks."""

    parts: Floats = field(kw_only=True)
    kets: int = 1
    ket: int = 0

    def saved(self, team: Team) -> Saved:
        """With all members' blocks."""
        arrays = {"due": team.joined(self.due), "parts": team.joined(self.parts)}
        return Saved(self.facts | {"kets": self.kets, "ket": self.ket}, dict(arrays))


def _due(blocks: Array, kets: int, ket: int) -> Array:
    return np.select([blocks % kets == ket, blocks % kets > ket], [IN_KET, BEYOND_KET]).astype(
        np.uint8
    )


def _kets_needed(sector: Saved, engine: Engine) -> int:
    (size, states), team = sector.arrays["c"].shape, engine.team
    each = _INDEX_BYTES + 8 * (states + math.prod(sector.arrays["keys"].shape[1:]))
    room = max(0.8 * engine.free_memory(), 1e7)
    if team.size == 1 and _INDEX_BYTES * size < room:
        return 1
    return int(team.highest(max(math.ceil(each * size / room), min(team.size, _FEWEST_KETS)))[0])


def _sector_energies(
    h: Hamiltonian,
    sector: Saved,
    engine: Engine,
    earlier: Saved | None,
    keep: Callable[[Verification], None],
) -> list[float]:
    team, facts, (size, states) = engine.team, sector.facts, sector.arrays["c"].shape
    block = max(_LEAST_BLOCK, -(-size // _MOST_BLOCKS))
    first, end = own_range(-(-size // block), np.full(team.size, 1 / team.size), team.rank)
    rows, blocks = (min(first * block, size), min(end * block, size)), np.arange(first, end)
    bra = sector.rows("keys", *rows), sector.rows("c", *rows)
    penalty = facts["spin_penalty"] if facts["energies_have_penalty"] else 0.0
    plain = Description(h, team.joined(bra[0][:1])[0], np.array(h.symmetry.irreps), penalty)
    kets = _kets_needed(sector, engine)
    if earlier and earlier.facts["kets"] >= kets:
        due, parts = (earlier.array(name)[first:end].copy() for name in ("due", "parts"))
        task = Verification(due=due, parts=parts, **earlier.facts)
    else:
        parts = np.zeros((len(blocks), 2, states))
        task = Verification("verification", _due(blocks, kets, 0), parts=parts, kets=kets)
    keep(task)
    while task.ket < task.kets:
        ket = bra
        if task.kets > 1:
            chosen = np.repeat(blocks % task.kets == task.ket, block)[: len(bra[1])]
            ket = team.joined(bra[0][chosen]), team.joined(bra[1][chosen])
        given = (plain, facts["parity"], bra, ket, block, task.due, parts)
        until = 1 - (1 - (task.ket + 1) / task.kets) ** 2
        engine.run_pass(
            task, functools.partial(add_energies_from_nothing, *given), BRIEF, True, until
        )
        del ket, given
        task.ket, task.due = task.ket + 1, _due(blocks, task.kets, task.ket + 1)
        engine.between_rounds(task, until, BRIEF, is_kept=True)
    return [math.fsum(energy) / math.fsum(norm) + h.ecore for energy, norm in team.joined(parts).T]


def recomputed_energies(
    h: Hamiltonian,
    saved: Saved,
    engine: Engine,
    passes: dict[str, Verification] | None = None,
    earlier: Saved | None = None,
) -> list[float]:
    """`passes` gets one for each sector that is begun. `earlier` has them as they were saved."""
    passes, states = {} if passes is None else passes, saved.facts["states"]
    by_sector = {
        number: _sector_energies(
            h,
            saved.parts[f"sectors/{number}"],
            engine,
            earlier.parts.get(str(number)) if earlier else None,
            functools.partial(passes.__setitem__, str(number)),
        )
        for number in dict.fromkeys(number for number, _ in states)
    }
    return [by_sector[number][column] for number, column in states]
