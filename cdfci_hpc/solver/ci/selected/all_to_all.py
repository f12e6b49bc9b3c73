"""A selection in rounds: whoever has a run of c makes its terms, and sends them to be added up.

Many threads or ranks do the longest rows that way, which would otherwise keep one of them busy long
after the rest. Ranks also do all blocks that way where they lack the memory for `dealt_blocks.py`.
"""

import functools
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.kernel.selection import MOST_WORDS, SLOTS, ExternalSums, Round, Runs, SendBuffer
from cdfci_hpc.runtime.exchange import Exchange, parted
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.selected.determinant_set import DeterminantSet
from cdfci_hpc.solver.ci.selected.owners import dealt_by_weight
from cdfci_hpc.solver.tuning import Parallel

_SHARE_OF_LONG_ROWS = 0.15
"""Of a selection's time, roughly, and only to show the progress."""


def long_rows(space: DeterminantSet, sums: ExternalSums) -> Array:
    """Flags for the blocks that are too much for one thread."""
    threads = sum(space.comm.allgather(space.runtime.budget.threads))
    if threads < Parallel.MANY_THREADS:
        return np.zeros_like(sums.pending)
    marks = space.runtime.briefly(sums.long_rows, space.size // (Parallel.LONG_ROW * threads))
    space.comm.allreduce_and(is_short := 1 - marks)
    return np.asarray(1 - is_short)


def spread_out(space: DeterminantSet, runs: Runs) -> None:
    """Deals the later runs of the heavy rows to the other ranks."""
    is_later = np.diff(runs.strings, prepend=runs.strings[:1] + 1) == 0
    counts = space.comm.allgather(int(is_later.sum()))
    ranks = np.full(len(runs.strings), space.comm.rank, np.uint16)
    dealt = dealt_by_weight([1.0] * sum(counts), space.shares)
    ranks[is_later] = parted(dealt, np.array(counts))[space.comm.rank]
    lengths = np.diff(runs.starts).view(np.int64)
    by_run, by_entry = (Exchange(space.runtime, to) for to in (ranks, np.repeat(ranks, lengths)))
    runs.strings = by_run.forward(runs.strings)
    runs.starts = np.concatenate([[0], np.cumsum(by_run.forward(lengths))]).astype(np.uint64)
    runs.minors, runs.values = by_entry.forward(runs.minors), by_entry.forward(runs.values)
    runs.kets = None


class AllToAll:
    def __init__(
        self, task: Task, sums: ExternalSums, space: DeterminantSet, c: Runs, memory: int, size: int
    ) -> None:
        """`size` is the measure of the work that the runtime asks for."""
        self._task, self._sums, self._c, self._memory, self._size = task, sums, c, memory, size
        self._runtime, self._comm, threads = space.runtime, space.comm, space.runtime.budget.threads
        share = Parallel.MESSAGE_SHARE if space.is_shared else Parallel.MESSAGE_SHARE_IF_ALONE
        self._lanes = (
            1 if space.is_shared else min(1 << threads.bit_length() - 1, Parallel.MOST_LANES)
        )
        self._most = min(int(share * memory) // 8, MOST_WORDS // 2)
        self._usual = min(Parallel.WORDS_PER_THREAD * threads, self._most // Parallel.LEEWAY)
        """Both are words in the messages of one round."""
        slots = np.zeros(SLOTS, np.uint16)
        if space.is_shared:
            slots = dealt_by_weight([1.0] * SLOTS, space.shares)
        self._buffer = SendBuffer(space.index, slots, self._comm.size, threads)
        self._sent = self._received = np.zeros(0, np.uint64)
        """Kept from round to round, since new pages are slow."""
        self._edges: Any = None

    def _find_edges(self, buckets: Array, blocks: Array) -> Array:
        """Of as many of these buckets as fit. Returns the flags of their blocks."""
        sums, memory = self._sums, int(Parallel.EDGE_SHARE * self._memory)
        while True:
            chosen, self._edges = sums.blocks_pending(buckets) & blocks, None
            find = functools.partial(sums.edges, self._c, chosen, memory, True)
            self._edges = self._runtime.run(find, self._size)
            if not self._comm.any(self._edges is None):
                return chosen
            memory *= 1 + (len(buckets) == 1)  # so small a share is let past the limit
            buckets = buckets[: -(-len(buckets) // 2)]

    def _attempt(self, blocks: Round) -> float | None:
        """The load: the longest rank's messages over their usual size. None if they do not fit."""
        runtime, comm, sums = self._runtime, self._comm, self._sums
        blocks, is_one_block = (
            blocks._replace(lanes=self._lanes),
            blocks.end_block == blocks.first_block + 1,
        )
        most = self._most if is_one_block else Parallel.LEEWAY * self._usual
        given = (self._buffer, self._c, self._edges, blocks, most)
        words = runtime.run(functools.partial(sums.send_terms, *given), self._size)
        outgoing = np.zeros(comm.size, np.int64) if words is None else words
        incoming = comm.alltoall_counts(outgoing)
        overflows, load = comm.allreduce_max(
            words is None or incoming.sum() > 2 * self._most,
            max(outgoing.sum(), incoming.sum()) / self._usual,
        )
        if overflows:
            return None
        outgoing = outgoing * (np.arange(comm.size) != comm.rank)
        if outgoing.sum() > len(self._sent):
            self._sent = np.empty(outgoing.sum() * 5 // 4, np.uint64)
        if incoming.sum() > len(self._received):
            self._received = np.empty(incoming.sum() * 5 // 4, np.uint64)
        sent, received = parted(self._sent, outgoing), parted(self._received, incoming)
        sent[comm.rank] = received[comm.rank]
        self._buffer.collect(sent)
        comm.alltoall(sent, received)
        words, memory = self._received[: incoming.sum()], int(Parallel.TABLE_SHARE * self._memory)
        runtime.run(functools.partial(sums.receive, words, blocks, memory), self._size)
        return load

    def _in_parts(self, block: int) -> None:
        """Each part makes all the block's terms again, and keeps its own."""
        waiting = [Round(block, block + 1, 1, part) for part in (0, 1)]
        while waiting:
            if self._attempt(blocks := waiting.pop()) is None:
                waiting = [
                    half._replace(depth=half.depth + 1, part=half.part | bit << half.depth)
                    for half in (blocks, *waiting)
                    for bit in (0, 1)
                ]

    def _round(self, first: int, end: int, is_one_block: bool) -> float | None:
        """The load, which sizes the next round. If this is stopped, nothing of it counts."""
        sums, histogram = self._sums, self._sums.histogram.copy()
        try:
            load = self._attempt(Round(first, end))
            if load is None and is_one_block:
                self._in_parts(first)
                return self._comm.allreduce_max(self._most / self._usual)[0]
        except BaseException:
            sums.histogram[:] = histogram
            sums.pt2[first:end] *= 1 - sums.pending[first:end, None]
            raise
        return load

    def _slice(self, chosen: Array, until: float) -> None:
        sums, task, runtime = self._sums, self._task, self._runtime
        counts = self._comm.allreduce_sum(runtime.briefly(sums.edges_by_block, self._edges))
        sums.pending &= 1 - (chosen & (counts == 0))
        blocks, since = np.flatnonzero(counts), task.fraction
        before = np.concatenate([[0], np.cumsum(counts[blocks])])
        at, wanted = 0, 0.0  # the first edges have the most terms, so rounds can safely grow
        while at < len(blocks):
            last = max(int(np.searchsorted(before, before[at] + wanted, "right")) - 1, at + 1)
            with runtime.showing(task):
                load = self._round(int(blocks[at]), int(blocks[last - 1]) + 1, last == at + 1)
            edges = before[last] - before[at]
            if load is None:
                wanted = edges / 4
                continue
            wanted = edges / max(load, 1 / Parallel.FASTEST_RISE)
            sums.count_edges(blocks[at:last], counts[blocks[at:last]] * (self._comm.rank == 0))
            sums.pending[blocks[at:last]], at = 0, last
            fraction = since + (until - since) * before[at] / before[-1]
            runtime.between_rounds(task, fraction, self._size)

    def run(self, blocks: Array) -> None:
        """Does those of these blocks that are pending."""
        sums, task = self._sums, self._task
        at_once, end = sums.buckets, 1.0 if blocks.all() else _SHARE_OF_LONG_ROWS
        while len(buckets := sums.buckets_pending(blocks)):
            with self._runtime.showing(task):
                chosen = self._find_edges(buckets[:at_once], blocks)
            at_once = int(chosen.reshape(-1, sums.buckets).any(axis=0).sum())
            self._slice(chosen, task.fraction + (end - task.fraction) * at_once / len(buckets))
