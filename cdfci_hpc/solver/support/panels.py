"""Gathers a team's sources a panel at a time: those whose partner is in one range of strings."""

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.kernel.rows import tally
from cdfci_hpc.kernel.sources import PanelPart, Sources
from cdfci_hpc.solver.support import budget
from cdfci_hpc.solver.support.support import PIECE, Support

_FEWEST_PANELS = 8
"""Or one for each member. With fewer, more ranks would not lower each one's memory, and each
further one costs time."""
_PER_STRING = budget.PANEL_INDEX + 2 * 8
"""Bytes for a panel's index, and for the heads of its entries and links."""


def _marks(support: Support) -> Array:
    """Strings between which the entries and the links have about equal bytes."""
    if support.marks is None:
        space, count = support.space, budget.PANELS_EACH * support.team.size
        entries = space.lengths.view(np.uint64)
        support.engine.briefly(lambda control: tally(entries, space.partners, 1, control))
        size = 12 * support.team.add(entries).astype(float)
        before = np.cumsum(size + support.link_bytes * support.size / len(size))
        inner = np.searchsorted(before, before[-1] * np.arange(1, count) / count)
        support.marks = support.team.agree(np.array([0, *inner, len(size)]))
    return support.marks


class Panels:
    def __init__(self, support: Support, x: Sources, states: int, with_links: bool) -> None:
        self._support, self._x, self._with_links = support, x, with_links
        engine, team, self._marks = support.engine, support.team, _marks(support)
        links = support.link_bytes * support.size
        whole = budget.source_bytes(states) * support.size + links
        own_peak = support.cost(states).divided * support.space.size
        # The threads' sorted links, and the panel's index, have yet to be made.
        unmade = 8 * support.space.size + _PER_STRING * support.space.counts.strings
        free = -team.highest(unmade - engine.free_memory())[0]
        self._keeps_links = not team.highest(links + whole + 2 * own_peak > free)[0]
        count = len(self._marks) - 1
        # A member holds its own cut beside the joined ones.
        per_mark = whole * (1 + support.shares.max()) / count
        self._stride = int(
            np.clip(0.8 * free / per_mark, 1, count // min(team.size, _FEWEST_PANELS))
        )
        self._bytes = int(per_mark * self._stride) + unmade

    def end_from(self, first: int) -> int:
        at = int(np.searchsorted(self._marks, first, "right")) - 1
        return int(self._marks[min(at + self._stride, len(self._marks) - 1)])

    def share_below(self, end: int) -> float:
        return int(np.searchsorted(self._marks, end)) / (len(self._marks) - 1)

    def _gathered(self, x: Sources | None, strings: range) -> PanelPart:
        support = self._support
        own = support.engine.briefly(
            lambda control: PanelPart.cut(support.space, x, strings, control)
        )
        return PanelPart(*map(support.team.joined, own))

    def _links(self, strings: range) -> PanelPart:
        kept = self._support.kept_links
        links = kept.get(strings) or self._gathered(None, strings)
        if self._keeps_links:
            kept[strings] = links
        return links

    def opened(self, strings: range) -> Sources:
        support = self._support
        if support.size > PIECE:
            budget.make_room(support.engine, self._bytes)
        parts = self._gathered(self._x, strings), self._links(strings) if self._with_links else None
        return support.engine.briefly(
            lambda control: Sources.panel(support.space, *parts, strings, control)
        )
