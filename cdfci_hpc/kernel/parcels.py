"""What a rank needs to make the terms of its own blocks: edges, and the runs that they leave."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import Control, OverBudget, check, ffi, owned, pointer
from cdfci_hpc.kernel.selection import ExternalSums, Runs


class Parcel(NamedTuple):
    """`cdfci_parcel`."""

    edges: Array
    strings: Array
    lengths: Array
    minors: Array
    values: Floats


SIZE_OF_ARRAY = (0, 1, 1, 2, 2)
"""Which of a parcel's sizes, its edges, runs or entries, is the length of each of its arrays."""


class Parcels:
    """This rank's edges into some blocks, by the rank that each block is dealt to."""

    def __init__(self, sums: ExternalSums, c: Runs, rank_of_block: Array, ranks: int) -> None:
        self._sums, self._c, self._rank_of_block = sums, c, rank_of_block
        self._lib, self._native = sums.space.lib, None
        self.sizes = np.zeros((ranks, 3), np.int64)

    def find(self, chosen: Array, memory: int, control: Control) -> bool:
        """Whether the edges fit in the memory."""
        made, sums, self._native = ffi.new("cdfci_parcels **"), self._sums, None
        given = sums.space.native, self._c.native, sums.within(memory), pointer(chosen)
        dealt = pointer(self._rank_of_block), len(self.sizes), pointer(self.sizes.view(np.uint64))
        try:
            check(self._lib.cdfci_parcels_find(*given, *dealt, made, control.native))
        except OverBudget:
            return False
        self._native = ffi.gc(made[0], self._lib.cdfci_parcels_free)
        return True

    def empty(self, sizes: Sequence[int]) -> Parcel:
        edges, runs, entries = sizes
        return Parcel(
            np.empty((edges, self._lib.cdfci_edge_bytes()), np.uint8),
            np.empty(runs, np.uint32),
            np.empty(runs, np.uint64),
            np.empty(entries, np.uint32),
            np.empty((entries, self._c.values.shape[1])),
        )

    def bytes_for(self, sizes: Array) -> int:
        """A run's length is held again as its start."""
        each = self._lib.cdfci_edge_bytes(), 4 + 2 * 8, 4 + 8 * self._c.values.shape[1]
        return int(sizes.sum(axis=0) @ each)

    def pack(self, parcels: Sequence[Parcel], first_runs: Array) -> None:
        """`first_runs` has the place of each parcel's runs among all that its rank receives."""
        for rank, parcel in enumerate(parcels):
            given = self._c.native, rank, first_runs[rank], [pointer(rows) for rows in parcel]
            self._lib.cdfci_parcels_pack(self._native, *given)
        self._native = None

    def opened(self, joined: Parcel, control: Control) -> tuple[Runs, object]:
        """The runs and the sorted edges of all that this rank has received."""
        edges = self._lib.cdfci_edges_sort(pointer(joined.edges), len(joined.edges), control.native)
        starts = np.zeros(len(joined.lengths) + 1, np.uint64)
        np.cumsum(joined.lengths, out=starts[1:])
        runs = Runs(joined.strings, starts, joined.minors, joined.values)
        return runs, owned(edges, self._lib.cdfci_edges_free)
