"""A survey in rounds: whoever has a run of c makes its terms, and sends them to be added up.

A team does all blocks that way. Many threads do the longest rows that way, which would otherwise
keep one of them busy long after the rest.
"""

import functools
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.kernel.survey import Post, Round, Runs, Survey
from cdfci_hpc.solver.runtime.exchange import Exchange, parted
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.support.owners import dealt_by_weight
from cdfci_hpc.solver.support.support import Support

_SLOTS = 4096
_MANY_THREADS = (8, 48)
"""From which on levels 0 and 1 are relayed. On benzene and Cr2 the largest row of the first is a
tenth of a survey, and that of the second 2 %."""
_EDGE_SHARE, _MAIL_SHARE, _TABLE_SHARE = 0.5, 0.1, 0.25
"""Of the memory. Edges need most of theirs only to be sorted, and mail is held up to six times."""
_WORDS_PER_THREAD, _MOST_WORDS = 1 << 21, 1 << 31
"""Of a round's mail, unless one block needs more. Fewer would leave the loads too uneven."""
_LEAST_LOAD = 1 / 16
_LEEWAY = 3
"""A round of several blocks is given up at this many times that."""


def relayed_levels(support: Support, levels: int) -> int:
    return levels if support.is_shared else sum(support.engine.threads >= n for n in _MANY_THREADS)


def spread_out(support: Support, runs: Runs) -> None:
    """Deals the later runs of the heavy rows to the other members."""
    is_later = np.diff(runs.strings, prepend=runs.strings[:1] + 1) == 0
    counts = support.team.gathered(int(is_later.sum()))
    members = np.full(len(runs.strings), support.team.rank, np.uint16)
    turns = dealt_by_weight([1.0] * sum(counts), support.shares)
    members[is_later] = parted(turns, np.array(counts))[support.team.rank]
    lengths = np.diff(runs.starts).view(np.int64)
    by_run, by_entry = (
        Exchange(support.engine, to) for to in (members, np.repeat(members, lengths))
    )
    runs.strings = by_run.forward(runs.strings)
    runs.starts = np.concatenate([[0], np.cumsum(by_run.forward(lengths))]).astype(np.uint64)
    runs.partners, runs.values = by_entry.forward(runs.partners), by_entry.forward(runs.values)
    runs.sources = None


class Relay:
    def __init__(
        self,
        task: Pass,
        found: Survey,
        support: Support,
        c: Runs,
        memory: int,
        size: int,
        is_kept: bool,
    ) -> None:
        """`size` is the measure of the work that the engine asks for."""
        self._task, self._found, self._support, self._c = task, found, support, c
        self._engine, self._team, self._memory = support.engine, support.team, memory
        self._size, self._is_kept = size, is_kept
        self._most = min(int(_MAIL_SHARE * memory) // 8, _MOST_WORDS)
        self._usual = min(_WORDS_PER_THREAD * self._engine.threads, self._most // _LEEWAY)
        slots = (
            dealt_by_weight([1.0] * _SLOTS, support.shares)
            if support.is_shared
            else np.zeros(_SLOTS, np.uint16)
        )
        self._post = Post(support.space, slots, self._team.size, self._engine.threads)
        self._sent = self._received = np.zeros(0, np.uint64)
        """Kept from round to round, since new pages are slow."""
        self._edges: Any = None

    def _find_edges(self, buckets: Array, blocks: int) -> Array:
        """Of as many of these buckets as fit. Returns the flags of their blocks."""
        found, memory = self._found, int(_EDGE_SHARE * self._memory)
        while True:
            chosen, self._edges = found.blocks_due(buckets), None
            chosen[blocks:] = 0
            find = functools.partial(found.edges, self._c, chosen, memory, True)
            self._edges = self._engine.run(find, self._size)
            if not self._team.highest(self._edges is None)[0]:
                return chosen
            memory *= 1 + (len(buckets) == 1)  # so small a share is let past the limit
            buckets = buckets[: -(-len(buckets) // 2)]

    def _attempt(self, blocks: Round) -> float | None:
        """The fullest member's mail over its usual size, or None if that would not fit."""
        engine, team, found = self._engine, self._team, self._found
        most = self._most if blocks.end_block == blocks.first_block + 1 else _LEEWAY * self._usual
        given = (self._post, self._c, self._edges, blocks, most)
        words = engine.run(functools.partial(found.post_terms, *given), self._size)
        outgoing = np.zeros(team.size, np.int64) if words is None else words
        incoming = team.counts_for_me(outgoing)
        is_full, load = team.highest(
            words is None or incoming.sum() > 2 * self._most,
            max(outgoing.sum(), incoming.sum()) / self._usual,
        )
        if is_full:
            return None
        outgoing = outgoing * (np.arange(team.size) != team.rank)
        if outgoing.sum() > len(self._sent):
            self._sent = np.empty(outgoing.sum() * 5 // 4, np.uint64)
        if incoming.sum() > len(self._received):
            self._received = np.empty(incoming.sum() * 5 // 4, np.uint64)
        sent, received = parted(self._sent, outgoing), parted(self._received, incoming)
        sent[team.rank] = received[team.rank]
        self._post.collect(sent)
        team.swap(sent, received)
        mail, memory = self._received[: incoming.sum()], int(_TABLE_SHARE * self._memory)
        engine.run(functools.partial(found.read_mail, mail, blocks, memory), self._size)
        return load

    def _in_parts(self, block: int) -> None:
        """Each part makes all the block's terms again, and keeps its own."""
        waiting = [Round(block, block + 1, 1, part) for part in (0, 1)]
        while waiting:
            if self._attempt(blocks := waiting.pop()) is None:
                halves = (blocks, *waiting)
                waiting = [
                    half._replace(depth=half.depth + 1, part=half.part | bit << half.depth)
                    for half in halves
                    for bit in (0, 1)
                ]

    def _round(self, first: int, end: int, is_one_block: bool) -> float | None:
        """The load, which sizes the next round and so is the same on all members.

        If it is stopped, nothing of it counts.
        """
        found, histogram = self._found, self._found.histogram.copy()
        try:
            load = self._attempt(Round(first, end))
            if load is None and is_one_block:
                self._in_parts(first)
                return self._team.highest(self._most / self._usual)[0]
        except BaseException:
            found.histogram[:], found.gain[first:end] = (
                histogram,
                found.gain[first:end] * (1 - found.due[first:end, None]),
            )
            raise
        return load

    def _slice(self, chosen: Array, until: float) -> None:
        found, task, engine = self._found, self._task, self._engine
        counts = self._team.add(
            engine.briefly(functools.partial(found.edges_by_block, self._edges))
        )
        found.due &= 1 - (chosen & (counts == 0))
        blocks, since = np.flatnonzero(counts), task.fraction
        before = np.concatenate([[0], np.cumsum(counts[blocks])])
        at, wanted = (
            0,
            0.0,
        )  # edges. The first have the most terms, so it is safe to take more and more
        while at < len(blocks):
            last = max(int(np.searchsorted(before, before[at] + wanted, "right")) - 1, at + 1)
            with engine.showing(task):
                load = self._round(int(blocks[at]), int(blocks[last - 1]) + 1, last == at + 1)
            edges = before[last] - before[at]
            if load is None:
                wanted = edges / 4
                continue
            wanted = edges / max(load, _LEAST_LOAD)
            found.count_edges(blocks[at:last], counts[blocks[at:last]] * (self._team.rank == 0))
            found.due[blocks[at:last]], at = 0, last
            engine.between_rounds(
                task, since + (until - since) * before[at] / before[-1], self._size, self._is_kept
            )

    def run(self, levels: int) -> None:
        """Does the blocks of these levels that are due."""
        found, task, blocks = self._found, self._task, levels * self._found.buckets
        at_once, end = found.buckets, 1.0 if blocks == len(found.due) else 0.1 * levels
        while len(buckets := found.buckets_due(blocks)):
            with self._engine.showing(task):
                chosen = self._find_edges(buckets[:at_once], blocks)
            at_once = int(chosen.reshape(-1, found.buckets).any(axis=0).sum())
            self._slice(chosen, task.fraction + (end - task.fraction) * at_once / len(buckets))
