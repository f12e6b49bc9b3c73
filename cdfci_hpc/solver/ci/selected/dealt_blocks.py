"""A selection on ranks in which coefficients travel: a block's terms are made where they are added.

The blocks are dealt out. For a slice of them, each rank finds the edges that leave its own runs,
and sends them with those runs to the blocks' ranks. These then work as one rank alone would.
"""

import functools

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.kernel.parcels import SIZE_OF_ARRAY, Parcel, Parcels
from cdfci_hpc.kernel.selection import ExternalSums, Runs
from cdfci_hpc.runtime.exchange import parted
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.ci.selected.determinant_set import DeterminantSet, Redistribution
from cdfci_hpc.solver.ci.selected.owners import owners_of
from cdfci_hpc.solver.tuning import Parallel

_MOST_RUNS = 2**32 - 2
"""That an edge can number."""


class DealtBlocks:
    def __init__(
        self, task: Task, sums: ExternalSums, space: DeterminantSet, c: Runs, memory: int, size: int
    ) -> None:
        """`size` is the measure of the work that the runtime asks for."""
        self._task, self._sums, self._space = task, sums, space
        self._runtime, self._comm = space.runtime, space.comm
        self._memory, self._size = memory, size
        blocks, lengths = space.runtime.briefly(sums.blocks_of_strings), space.index.lengths
        all_lengths = space.comm.allreduce_sum(lengths.copy())
        weights = np.bincount(blocks, all_lengths, len(sums.pending)) * sums.pending
        self._rank_of_block = owners_of(weights + sums.pending, space.shares)
        self._parcels = Parcels(sums, c, self._rank_of_block, space.comm.size)
        self._rows = self._dealt_rows(self._rank_of_block[blocks], lengths, all_lengths)

    def _dealt_rows(self, takers: Array, lengths: Array, all_lengths: Array) -> tuple[Array, Array]:
        """The starts and the minor strings of the variational rows in this rank's blocks."""
        space, taken = self._space, all_lengths * (takers == self._comm.rank)
        moved = Redistribution(space.runtime, np.repeat(takers, lengths), space.owners, taken)
        return np.concatenate([[0], np.cumsum(taken)]).view(np.uint64), moved(space.index.minors)

    def _received(self, chosen: Array) -> Parcel | None:
        """All parcels for this rank, joined. None unless every rank has room for its own."""
        comm, parcels = self._comm, self._parcels
        find = functools.partial(parcels.find, chosen, int(Parallel.EDGE_SHARE * self._memory))
        if comm.any(not self._runtime.run(find, self._size)):
            return None
        incoming = comm.alltoall_counts(parcels.sizes)
        outgoing = parcels.sizes * (np.arange(comm.size) != comm.rank)[:, None]
        sorted_edges = incoming * (1, 0, 0)
        needed = parcels.bytes_for(incoming) + max(map(parcels.bytes_for, (outgoing, sorted_edges)))
        room = (1 - Parallel.TABLE_SHARE) * self._memory
        if comm.any(needed > room or incoming[:, 1].sum() > _MOST_RUNS):
            return None
        joined, sent = parcels.empty(incoming.sum(axis=0)), [*map(parcels.empty, outgoing)]
        places = [
            parted(rows, incoming[:, n]) for rows, n in zip(joined, SIZE_OF_ARRAY, strict=True)
        ]
        sent[comm.rank] = Parcel(*(place[comm.rank] for place in places))
        parcels.pack(sent, comm.alltoall_counts(np.cumsum(incoming[:, 1]) - incoming[:, 1]))
        for n, place in enumerate(places):
            comm.alltoall([parcel[n] for parcel in sent], place)
        return joined

    def _slice(self, chosen: Array, until: float) -> bool:
        """Whether it fits."""
        sums, runtime = self._sums, self._runtime
        with runtime.showing(self._task):
            if (joined := self._received(chosen)) is None:
                return False
            c, edges = runtime.briefly(self._parcels.opened, joined)
        memory = self._memory - sum(rows.nbytes for rows in joined[1:])
        del joined
        own = chosen & (self._rank_of_block == self._comm.rank)
        follow = functools.partial(sums.follow, c, edges, own, memory)
        settle = functools.partial(self._comm.allreduce_and, sums.pending)
        runtime.run_task(self._task, follow, self._size, until, settle)
        runtime.between_rounds(self._task, until, self._size)
        return True

    def run(self) -> None:
        """Does the blocks that are pending, unless that would take too many slices."""
        sums, task, at_once = self._sums, self._task, self._sums.buckets
        fewest = max(sums.buckets // Parallel.MOST_SLICES, 1)
        with sums.with_rows(*self._rows):
            while at_once >= fewest and len(buckets := sums.buckets_pending()):
                until = task.fraction + (1 - task.fraction) * min(at_once / len(buckets), 1)
                if not self._slice(sums.blocks_pending(buckets[:at_once]), until):
                    at_once = min(at_once, len(buckets)) // 2
