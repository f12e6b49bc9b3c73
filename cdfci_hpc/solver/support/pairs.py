"""A pass over the pairs of determinants that H couples: a product, a density matrix or <S^2>.

Pairs that share a string are found by that string's owner, from its own sources. For those that
differ in both, the team's sources come past every member, a panel at a time.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.sources import Sources, Visits
from cdfci_hpc.kernel.vectors import combine
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.runtime.saved import Column, Portion, Saved, Summand
from cdfci_hpc.solver.runtime.team import Team
from cdfci_hpc.solver.support.index import Reader
from cdfci_hpc.solver.support.panels import Panels
from cdfci_hpc.solver.support.support import Support

SAME_LEAD, SAME_PARTNER, OPPOSITE = 1, 2, 4
SAME_SPIN = SAME_LEAD | SAME_PARTNER
ALL_VISITS = SAME_SPIN | OPPOSITE
_MOST_RANGES = 6
"""The bits of `due` from OPPOSITE on."""
_SAME_SPIN_SHARE = 0.35
"""Of a product's time, roughly, and only to show the progress."""

Visitor = Callable[[Sources, Floats, Visits, Control], None]
"""Takes the vector that goes with the determinants which pay the visits."""


@dataclass(eq=False)
class PairPass(Pass):
    """`due` has a row for each coefficient. So has y, which a product adds to."""

    y: Floats | None = None
    sums: dict[str, Floats] = field(default_factory=dict)
    """This member's part of them, and at the end the whole."""
    ranges: list[list[int]] = field(default_factory=list)
    """Range n has the partners that a determinant has yet to meet if its bit OPPOSITE << n is set.
    The last is the panel in hand, which a team with less memory can split again."""
    is_finished: bool = False

    @staticmethod
    def over(
        support: Support,
        name: str,
        visits: int,
        wanted: Array | None = None,
        y: Floats | None = None,
        **sums: Floats,
    ) -> "PairPass":
        due = (
            np.full(support.space.size, visits, np.uint8)
            if wanted is None
            else wanted.view(np.uint8) * np.uint8(visits)
        )
        ranges = [[0, support.space.counts.strings]] if visits & OPPOSITE else []
        return PairPass(name, due, y=y, sums=sums, ranges=ranges)

    def saved(self) -> Saved:
        facts = self.facts | {"ranges": self.ranges, "is_finished": self.is_finished}
        if self.is_finished:
            return Saved(facts, dict(self.sums))
        rows = {"due": self.due} | ({} if self.y is None else {"y": self.y})
        arrays: dict[str, Array | Column] = {name: Portion.of(a) for name, a in rows.items()}
        return Saved(facts, arrays | {name: Summand.of(a) for name, a in self.sums.items()})

    @staticmethod
    def restored(saved: Saved, read: Reader, team: Team) -> "PairPass":
        facts, is_finished = copy.deepcopy(saved.facts), saved.facts["is_finished"]
        return PairPass(
            due=read(saved, "due") if "due" in saved.arrays else np.zeros(0, np.uint8),
            y=read(saved, "y") if "y" in saved.arrays else None,
            sums={
                name: saved.array(name) if is_finished else saved.summand(name, team)
                for name in sorted(saved.arrays.keys() - {"due", "y"})
            },
            **facts,
        )


@dataclass(frozen=True)
class Walk:
    """One run of a pass, to its end or until the calculation stops."""

    task: PairPass
    support: Support
    x: Sources
    vector: Floats
    """The task's y, or else what the visitor only reads."""
    visitor: Visitor
    is_kept: bool
    is_of_spin: bool = False
    """<S^2> has only the opposite visit, and needs no links for that."""

    @property
    def _size(self) -> int:
        return self.support.size * int(self.vector.shape[1])

    def _visit(
        self,
        x: Sources,
        vector: Floats,
        visits: Visits,
        until: float,
        settle: Callable[[], None] = lambda: None,
    ) -> None:
        self.support.engine.run_pass(
            self.task,
            lambda control: self.visitor(x, vector, visits, control),
            self._size,
            self.is_kept,
            until,
            settle,
        )

    def _end_round(self, fraction: float) -> None:
        self.support.engine.between_rounds(self.task, fraction, self._size, self.is_kept)

    def _same_partner(self, until: float) -> None:
        task, columns, engine = self.task, self.support.columns, self.support.engine
        due, is_summed = columns.forward(task.due), task.y is not None
        vector = (
            np.zeros((len(due), self.vector.shape[1]))
            if is_summed
            else columns.forward(self.vector)
        )
        one = np.eye(vector.shape[1])

        def settle() -> None:
            for rows, flags in columns.back(due):
                task.due[rows] &= flags | np.uint8(0xFF ^ SAME_PARTNER)
            for rows, sums in columns.back(vector) if is_summed else ():
                engine.briefly(functools.partial(combine, self.vector[rows], one, sums, one))
            if is_summed and engine.team.highest(np.bitwise_or.reduce(due) & SAME_PARTNER)[0]:
                vector[...] = 0

        self._visit(self.x, vector, Visits(due, same_partner=SAME_PARTNER), until, settle)

    def _opposite_spins(self, since: float) -> None:
        task, support, ranges = self.task, self.support, self.task.ranges
        panels = Panels(support, self.x, self.vector.shape[1], not self.is_of_spin)
        while ranges:
            (first, end), flag = ranges[-1], OPPOSITE << len(ranges) - 1
            if (middle := panels.end_from(first)) < end and len(ranges) < _MOST_RANGES:
                ranges[-1:] = [[middle, end], [first, middle]]
                task.due |= (task.due & np.uint8(flag)) * np.uint8(2)
                continue
            until = since + (1 - since) * panels.share_below(end)
            with support.engine.showing(task):
                panel = panels.opened(range(first, end))
            self._visit(panel, self.vector, Visits(task.due, opposite=flag), until)
            del panel
            ranges.pop()
            if ranges:
                self._end_round(until)

    def _in_panels(self) -> None:
        task, support = self.task, self.support
        share = 0.0 if self.is_of_spin else _SAME_SPIN_SHARE if task.ranges else 1.0
        if share and support.team.highest(np.bitwise_or.reduce(task.due) & SAME_SPIN)[0]:
            if support.is_shared:
                self._same_partner(share / 2)
            visits = Visits(task.due, SAME_LEAD, SAME_PARTNER * (not support.is_shared))
            self._visit(self.x, self.vector, visits, share)
            self._end_round(share)
        if task.ranges:
            self._opposite_spins(share)

    def finish(self) -> None:
        task, support = self.task, self.support
        # One member needs panels only to finish what a team has begun.
        in_panels = support.is_shared or task.ranges not in (
            [],
            [[0, support.space.counts.strings]],
        )
        if in_panels and not support.is_shared:
            support.unlink()
        if task.ranges and not self.is_of_spin:
            support.link(in_panels)
        if in_panels:
            self._in_panels()
        else:
            visits = Visits(task.due, SAME_LEAD, SAME_PARTNER, OPPOSITE * len(task.ranges))
            self._visit(self.x, self.vector, visits, 1.0)
        for total in task.sums.values():
            support.team.add(total)
        task.due, task.ranges, task.is_finished = task.due[:0].copy(), [], True
