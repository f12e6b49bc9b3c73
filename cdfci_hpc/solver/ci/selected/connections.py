"""A task over the pairs of determinants that H connects: a product, a density matrix or <S^2>.

Pairs that share a string are found by that string's owner, from its own kets. For those that
differ in both strings, the kets that a rank links to come past it a panel at a time. The first
panel travels during the work on pairs that share their major string.

The task has a byte of flags for each bra. Range n of the task has the minor strings whose kets a
bra has yet to meet if its bit OPPOSITE << n is set. The last range is the panel in flight, which
ranks with less memory can split again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.kets import Kets, Visits
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.vectors import combine
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.selected.determinant_set import DeterminantSet
from cdfci_hpc.solver.ci.selected.panels import Panels

SAME_MAJOR, SAME_MINOR, OPPOSITE = 1, 2, 4
SAME_SPIN = SAME_MAJOR | SAME_MINOR
ALL_VISITS = SAME_SPIN | OPPOSITE
_MOST_RANGES = 6
"""The bits of a byte from OPPOSITE on."""
_SAME_SPIN_SHARE = 0.35
"""Of a product's time, roughly, and only to show the progress."""


def new_task(bras: DeterminantSet, name: str, visits: int, rows: Array | None = None) -> Task:
    flags = np.uint8(visits)
    pending = np.full(bras.index.size, flags) if rows is None else rows.view(np.uint8) * flags
    ranges = [[0, bras.index.counts.strings]] if visits & OPPOSITE else []
    return Task(name, pending=pending, ranges=ranges)


@dataclass(frozen=True)
class Traversal:
    """One run of such a task, to its end or until the calculation stops."""

    task: Task
    bras: DeterminantSet
    kets: Kets
    vector: Floats
    """On the bras: the task's y, or else what the visitor only reads."""
    visitor: Callable[[Kets, Floats, Visits, Control], None]
    is_of_spin: bool = False
    """<S^2> has only the opposite visit, and needs no links for that."""

    @property
    def _size(self) -> int:
        return self.bras.size * int(self.vector.shape[1])

    def _visit(
        self,
        kets: Kets,
        vector: Floats,
        visits: Visits,
        until: float,
        settle: Callable[[], None] = lambda: None,
    ) -> None:
        def work(control: Control) -> None:
            self.visitor(kets, vector, visits, control)

        self.bras.runtime.run_task(self.task, work, self._size, until, settle)

    def _same_minor(self, until: float) -> None:
        task, columns, runtime = self.task, self.bras.columns, self.bras.runtime
        pending, is_summed = columns.forward(task.pending), task.y is not None
        states = self.vector.shape[1]
        vector = np.zeros((len(pending), states)) if is_summed else columns.forward(self.vector)

        def settle() -> None:
            for rows, flags in columns.back(pending):
                task.pending[rows] &= flags | np.uint8(0xFF ^ SAME_MINOR)
            for rows, sums in columns.back(vector) if is_summed else ():
                runtime.briefly(combine, self.vector[rows], np.eye(states), sums, np.eye(states))
            if is_summed and runtime.comm.any(np.bitwise_or.reduce(pending) & SAME_MINOR):
                vector[...] = 0

        self._visit(self.kets, vector, Visits(pending, same_minor=SAME_MINOR), until, settle)

    def _next_panel(self, panels: Panels) -> range:
        """Splits the last range if it does not fit."""
        task, ranges = self.task, self.task.ranges
        first, end = ranges[-1]
        if (middle := panels.end_from(first)) < end and len(ranges) < _MOST_RANGES:
            task.pending |= (task.pending & np.uint8(OPPOSITE << len(ranges) - 1)) * np.uint8(2)
            ranges[-1:] = [[middle, end], [first, middle]]
        return range(*ranges[-1])

    def _opposite_spins(self, panels: Panels, since: float) -> None:
        task, runtime, ranges = self.task, self.bras.runtime, self.task.ranges
        while ranges:
            strings = self._next_panel(panels)
            until = since + (1 - since) * panels.share_below(strings.stop)
            with runtime.showing(task):
                panel = panels.opened(strings)
            visits = Visits(task.pending, opposite=OPPOSITE << len(ranges) - 1)
            self._visit(panel, self.vector, visits, until)
            del panel
            ranges.pop()
            if ranges:
                runtime.between_rounds(task, until, self._size)

    def _same_major(self, until: float) -> None:
        task, bras = self.task, self.bras
        visits = Visits(task.pending, SAME_MAJOR, SAME_MINOR * (not bras.is_shared))
        try:
            self._visit(self.kets, self.vector, visits, until)
            bras.runtime.between_rounds(task, until, self._size)
        finally:
            bras.comm.finish_transfers()

    def _in_panels(self) -> None:
        task, bras = self.task, self.bras
        share = 0.0 if self.is_of_spin else _SAME_SPIN_SHARE if task.ranges else 1.0
        has_same_spin = share and bras.comm.any(np.bitwise_or.reduce(task.pending) & SAME_SPIN)
        if has_same_spin and bras.is_shared:
            self._same_minor(share / 2)
        if task.ranges:
            panels = Panels(bras, self.kets, self.vector.shape[1], not self.is_of_spin)
            with bras.runtime.showing(task):
                panels.send(self._next_panel(panels))
        if has_same_spin:
            self._same_major(share)
        if task.ranges:
            self._opposite_spins(panels, share)

    def finish(self) -> None:
        task, bras = self.task, self.bras
        # One rank needs panels only to finish what several have begun.
        in_panels = bras.is_shared or task.ranges not in ([], [[0, bras.index.counts.strings]])
        if in_panels and not bras.is_shared:
            bras.unlink()
        if task.ranges and not self.is_of_spin:
            bras.link(in_panels)
        if in_panels:
            self._in_panels()
        else:
            visits = Visits(task.pending, SAME_MAJOR, SAME_MINOR, OPPOSITE * len(task.ranges))
            self._visit(self.kets, self.vector, visits, 1.0)
        for total in task.sums.values():
            bras.comm.allreduce_sum(total)
        task.pending, task.ranges, task.is_finished = task.pending[:0].copy(), [], True
