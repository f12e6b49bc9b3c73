"""The kernel's calls that make up H x in a full CI space, and how the ranks share them out."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.kernel.full import PANEL
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.full import cost
from cdfci_hpc.solver.ci.full.excitations import groups_of, tiling_of
from cdfci_hpc.solver.ci.full.terms import FullTerms


class Call(NamedTuple):
    add: Callable[..., None]
    """Its last arguments are the flags of its blocks, and the control."""
    blocks: int
    work: float
    """In any unit, and only to show the progress."""


def run_calls(
    runtime: Runtime, task: Task, calls: Sequence[Call], size: int, until: float = 1.0
) -> None:
    """Every rank has the flags of all blocks, and does every n-th."""
    comm, ends = runtime.comm, np.cumsum([0, *(call.blocks for call in calls)])
    if not len(task.pending):
        task.pending = np.ones(ends[-1], np.uint8)
    is_own = np.arange(len(task.pending)) % comm.size == comm.rank
    own = task.pending * is_own
    flags = np.split(own, ends[1:-1])

    def work(control: Control) -> None:
        shares = [np.count_nonzero(part) / max(len(part), 1) for part in flags]
        left = np.cumsum([0, *(calls[n].work * shares[n] for n in range(len(calls)))])
        for n, call in enumerate(calls):
            if shares[n]:
                control.cover(left[n] / left[-1], left[n + 1] / left[-1])
                call.add(flags[n], control)

    def settle() -> None:
        task.pending[is_own] = own[is_own]
        comm.allreduce_and(task.pending)

    runtime.run_task(task, work, size, until, settle)
    task.pending = task.pending[:0]


class Product:
    def __init__(self, terms: FullTerms) -> None:
        self._terms, self._calls = terms, dict[type, list[tuple[tuple[int, slice], Call]]]()

    def _prepared(self, kind: type) -> Iterator[tuple[tuple[int, slice], Call]]:
        """Each with its place in the squares."""
        layout = self._terms.layout
        for side, same in enumerate(self._terms.same_spin):
            if same is None:
                continue
            matrix: Array = same.matrix.astype(kind)
            for block in layout.blocks:
                # A group of one has only a diagonal element.
                groups = groups_of(layout.strings[side], same.length, block.irreps[side], fewest=2)
                add, columns = functools.partial(groups.add_product, matrix), block.shape[1 - side]
                work = columns * float((np.diff(groups.first) ** 2).sum()) + 1
                yield (side, block.square), Call(add, -(-columns // PANEL), work)
        if (opposite := self._terms.opposite(kind)) is not None:
            tiling = tiling_of(layout, self._terms.hamiltonian.packed)
            is_live = np.array(opposite.any(axis=0), np.uint8)
            add = functools.partial(tiling.add_product, opposite, is_live)
            yield (0, slice(None)), Call(add, tiling.tiles, cost.opposite_terms(layout, tiling))

    def calls(self, kind: type, x: Array, y: Array) -> list[Call]:
        """For y += H x without the diagonal, on squares of this precision."""
        if kind not in self._calls:
            self._calls[kind] = list(self._prepared(kind))
        return [
            call._replace(add=functools.partial(call.add, x[place], y[place]))
            for place, call in self._calls[kind]
        ]
