"""Gathers the ranks' kets a panel at a time: those whose minor string is in one range."""

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.kernel.kets import Kets, PanelPart, strings_read
from cdfci_hpc.kernel.rows import tally
from cdfci_hpc.runtime.exchange import parted
from cdfci_hpc.solver.ci.selected.cost import PANEL_INDEX, ket_bytes
from cdfci_hpc.solver.ci.selected.determinant_set import DeterminantSet
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.solver.tuning import Parallel


def _possible_ends(bras: DeterminantSet) -> Array:
    """Strings between which the kets and the links have about equal bytes."""
    if bras.panel_ends is None:
        count, entries = Parallel.PANELS_EACH * bras.comm.size, bras.index.lengths.view(np.uint64)
        bras.runtime.briefly(tally, entries, bras.index.minors, 1)
        size = 12 * bras.comm.allreduce_sum(entries).astype(float)
        before = np.cumsum(size + bras.link_bytes * bras.size / len(size))
        inner = np.searchsorted(before, before[-1] * np.arange(1, count) / count)
        bras.panel_ends = bras.comm.bcast_array(np.array([0, *inner, len(size)]))
    return bras.panel_ends


class Panels:
    def __init__(self, bras: DeterminantSet, kets: Kets, states: int, with_links: bool) -> None:
        self._bras, self._kets, self._with_links = bras, kets, with_links
        comm, index, self._ends = bras.comm, bras.index, _possible_ends(bras)
        links = bras.link_bytes * bras.size
        total = ket_bytes(states) * bras.size + links
        own_peak = bras.cost(states).divided * index.size
        # Yet to be made: the threads' sorted links, and the panel's index with its two heads.
        unmade = 8 * index.size + (PANEL_INDEX + 2 * 8) * index.counts.strings
        free = -comm.allreduce_max(unmade - bras.runtime.budget.free_memory())[0]
        self._keeps_links = not comm.any(links + total + 2 * own_peak > free)
        count = len(self._ends) - 1
        # At worst a rank holds all of a panel, beside its own cut for every rank.
        each = total * (1 + comm.size * bras.shares.max()) / count
        self._stride = int(np.clip(0.8 * free / each, 1, count))
        self._bytes = int(each * self._stride) + unmade
        self._on_the_way: dict[range, tuple[PanelPart, PanelPart | None]] = {}

    def end_from(self, first: int) -> int:
        at = int(np.searchsorted(self._ends, first, "right")) - 1
        return int(self._ends[min(at + self._stride, len(self._ends) - 1)])

    def share_below(self, end: int) -> float:
        return int(np.searchsorted(self._ends, end)) / (len(self._ends) - 1)

    def _gathered(self, kets: Kets | None, strings: range) -> PanelPart:
        """Each rank is sent only the rows that it reads. <S^2> has no links to tell which."""
        bras, comm, briefly = self._bras, self._bras.comm, self._bras.runtime.briefly
        own = briefly(PanelPart.cut, bras.index, kets, strings)
        if not self._with_links:
            return PanelPart(*map(comm.allgather_rows, own))
        if bras.strings_read is None:
            bras.strings_read = comm.allgather_rows(briefly(strings_read, bras.index)[None])
        parts = [
            briefly(own.filtered, bras.index, read[int(kets is None)]) for read in bras.strings_read
        ]
        counts = comm.alltoall_counts(np.array([[len(rows) for rows in part] for part in parts]))
        whole = PanelPart(
            *(
                np.empty((n, *x.shape[1:]), x.dtype)
                for n, x in zip(counts.sum(axis=0), own, strict=True)
            )
        )
        del own
        for n, rows in enumerate(whole):
            comm.start_alltoall([part[n] for part in parts], parted(rows, counts[:, n]))
        return whole

    def _links(self, strings: range) -> PanelPart:
        links = self._bras.panel_links.get(strings) or self._gathered(None, strings)
        if self._keeps_links:
            self._bras.panel_links[strings] = links
        return links

    def send(self, strings: range) -> None:
        """The panel travels while the kernel does other work."""
        if self._bras.size > PIECE:
            self._bras.runtime.make_room(self._bytes)
        entries = self._gathered(self._kets, strings)
        self._on_the_way[strings] = entries, self._links(strings) if self._with_links else None

    def opened(self, strings: range) -> Kets:
        bras = self._bras
        if strings not in self._on_the_way:
            self.send(strings)
        bras.comm.finish_transfers()
        return bras.runtime.briefly(Kets.panel, bras.index, *self._on_the_way.pop(strings), strings)
