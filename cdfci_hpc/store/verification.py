"""The energies of a stored wavefunction, recomputed from nothing but c and the integrals.

Each rank reads a part of the rows. Every n-th block of them all makes one of n kets,
which the ranks gather in turn. A block meets its own ket and the earlier ones.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.kernel.tables import BEYOND_KET, IN_KET, Description, add_energies_from_nothing
from cdfci_hpc.runtime.communicator import Communicator
from cdfci_hpc.runtime.runtime import BRIEF, Runtime
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.selected.owners import own_range
from cdfci_hpc.store import tasks
from cdfci_hpc.store.tree import Tree

_LEAST_BLOCK, _MOST_BLOCKS = 256, 1 << 20
INDEX_BYTES = 22
"""For each row of a ket."""
_FEWEST_KETS = 4
"""Or one for each rank. Each further one makes half of all excitations once more."""


@dataclass(frozen=True)
class Verification:
    """The task's flags and its sum "parts" are for this rank's blocks. Its column is the ket."""

    task: Task
    kets: int

    def stored(self, comm: Communicator) -> Tree:
        """With all ranks' blocks."""
        task = self.task
        due, parts = map(comm.allgather_rows, (task.pending, task.sums["parts"]))
        metadata = tasks.progress_of(task) | {"kets": self.kets, "ket": task.column}
        return Tree(metadata, {"due": due, "parts": parts})


def _pending(blocks: Array, kets: int, ket: int) -> Array:
    return np.select([blocks % kets == ket, blocks % kets > ket], [IN_KET, BEYOND_KET]).astype(
        np.uint8
    )


def _kets_needed(sector: Tree, runtime: Runtime) -> int:
    (size, states), comm = sector.arrays["c"].shape, runtime.comm
    each = INDEX_BYTES + 8 * (states + math.prod(sector.arrays["keys"].shape[1:]))
    room = max(0.8 * runtime.budget.free_memory(), 1e7)
    if comm.size == 1 and INDEX_BYTES * size < room:
        return 1
    return int(
        comm.allreduce_max(max(math.ceil(each * size / room), min(comm.size, _FEWEST_KETS)))[0]
    )


def _sector_energies(
    h: BaseHamiltonian,
    sector: Tree,
    runtime: Runtime,
    earlier: Tree | None,
    keep: Callable[[Verification], None],
) -> list[float]:
    comm, metadata, (size, states) = runtime.comm, sector.metadata, sector.arrays["c"].shape
    block = max(_LEAST_BLOCK, -(-size // _MOST_BLOCKS))
    first, end = own_range(-(-size // block), np.full(comm.size, 1 / comm.size), comm.rank)
    rows, blocks = (min(first * block, size), min(end * block, size)), np.arange(first, end)
    bra = sector.rows("keys", *rows), sector.rows("c", *rows)
    penalty = metadata["spin_penalty"] if metadata["energies_have_penalty"] else 0.0
    plain = Description(h, comm.allgather_rows(bra[0][:1])[0], np.array(h.symmetry.irreps), penalty)
    kets = _kets_needed(sector, runtime)
    if earlier and earlier.metadata["kets"] >= kets:
        pending, parts = (earlier.array(name)[first:end].copy() for name in ("due", "parts"))
        task, kets = tasks.with_progress(earlier.metadata, pending), earlier.metadata["kets"]
        task.column = earlier.metadata["ket"]
    else:
        parts = np.zeros((len(blocks), 2, states))
        task = Task("verification", True, _pending(blocks, kets, 0))
    task.sums["parts"] = parts
    keep(Verification(task, kets))
    while task.column < kets:
        ket = bra
        if kets > 1:
            chosen = np.repeat(blocks % kets == task.column, block)[: len(bra[1])]
            ket = comm.allgather_rows(bra[0][chosen]), comm.allgather_rows(bra[1][chosen])
        given = (plain, metadata["parity"], bra, ket, block, task.pending, parts)
        until = 1 - (1 - (task.column + 1) / kets) ** 2
        runtime.run_task(task, functools.partial(add_energies_from_nothing, *given), BRIEF, until)
        del ket, given
        task.column, task.pending = task.column + 1, _pending(blocks, kets, task.column + 1)
        runtime.between_rounds(task, until, BRIEF)
    return [
        math.fsum(energy) / math.fsum(norm) + h.ecore
        for energy, norm in comm.allgather_rows(parts).T
    ]


def recomputed_energies(
    h: BaseHamiltonian,
    saved: Tree,
    runtime: Runtime,
    begun: dict[str, Verification] | None = None,
    earlier: Tree | None = None,
) -> list[float]:
    """`begun` gets one for each sector that is begun. `earlier` has them as they were saved."""
    begun, states = {} if begun is None else begun, saved.metadata["states"]
    by_sector = {
        number: _sector_energies(
            h,
            saved.parts[f"sectors/{number}"],
            runtime,
            earlier.parts.get(str(number)) if earlier else None,
            functools.partial(begun.__setitem__, str(number)),
        )
        for number in dict.fromkeys(number for number, _ in states)
    }
    return [by_sector[number][column] for number, column in states]
