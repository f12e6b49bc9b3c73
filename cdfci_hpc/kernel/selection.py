"""Builds b on the external determinants, in as many slices as the memory asks for."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, words_for
from cdfci_hpc.kernel.kets import Kets
from cdfci_hpc.kernel.library import (
    BINS,
    Control,
    OverBudget,
    adopted,
    borrowed,
    check,
    ffi,
    owned,
    pointer,
)
from cdfci_hpc.kernel.space import DeterminantIndex

SLOTS = 4096
"""CDFCI_SLOTS."""
MOST_WORDS = 2**32 - 1
"""That one rank can receive in a round."""


def keys_in_bins(
    space: DeterminantIndex, keys: Keys, bins: Array, chosen: range, control: Control
) -> tuple[Keys, Array]:
    """Those of a selection's selected determinants whose bin is in the range, with their bins."""
    kept = np.empty_like(keys), np.empty_like(bins)
    given = (pointer(keys), pointer(bins), len(keys), chosen.start, chosen.stop)
    count = space.lib.cdfci_keys_in_bins(*given, *map(pointer, kept), control.native)
    return kept[0][:count], kept[1][:count]


@dataclass
class Runs:
    """The kets of a selection: `cdfci_runs`."""

    strings: Array
    starts: Array
    minors: Array
    values: Floats
    kets: Kets | None = None
    """Whose entries these are, if they are not arrays of their own."""

    @staticmethod
    def cut(c: Kets, weight: float, control: Control) -> "Runs":
        runs = ffi.new("cdfci_runs *")
        check(c.lib.cdfci_runs_cut(c.space.native, c.native, weight, runs, control.native))
        starts = adopted(c.lib, runs.start, np.uint64, runs.count + 1)
        return Runs(
            adopted(c.lib, runs.string, np.uint32, runs.count),
            starts,
            borrowed(runs.minor, np.uint32, int(starts[-1])),
            borrowed(runs.value, np.float64, int(starts[-1]), runs.states),
            c,
        )

    @property
    def native(self) -> Any:
        arrays = map(pointer, (self.strings, self.starts, self.minors, self.values))
        return ffi.new("cdfci_runs *", (self.values.shape[1], len(self.strings), *arrays))


class Round(NamedTuple):
    """Of an all-to-all: `cdfci_round`."""

    first_block: int
    end_block: int
    depth: int = 0
    part: int = 0
    lanes: int = 1


class SendBuffer:
    """Holds the terms of a round until they are sent."""

    def __init__(
        self, space: DeterminantIndex, rank_of_slot: Array, ranks: int, threads: int
    ) -> None:
        self._lib, self.ranks = space.lib, ranks
        handle = space.lib.cdfci_send_buffer_create(pointer(rank_of_slot), ranks, threads)
        self.native = owned(handle, space.lib.cdfci_send_buffer_free)

    def collect(self, places: Sequence[Array]) -> None:
        self._lib.cdfci_send_buffer_collect(self.native, [pointer(place) for place in places])


class ExternalSums:
    def __init__(
        self,
        space: DeterminantIndex,
        energy: Floats,
        epsilon: float,
        first_bin: int,
        capacity: int,
        mode: str,
        buckets: int,
        seed: int = 0,
        sampled_below: Sequence[float] = (),
    ) -> None:
        """`mode` is "exact" for PT2, "sample" for a quick estimate, or "all". With a `seed` no
        terms are dropped, and the small ones are sampled."""
        self.space, self._energy = space, energy  # the kernel reads it, so it has to stay alive
        self.buckets, blocks = buckets, space.lib.CDFCI_LEVELS * buckets
        self.keys = np.empty((capacity, 2, words_for(space.tables.norb)), np.uint64)
        self.bins = np.empty(capacity, np.uint16)
        self.histogram = np.zeros(BINS, np.uint64)
        self.pending = np.ones(blocks, np.uint8)
        columns = 3 * len(energy) + 1 if seed else len(energy) * (2 if mode == "exact" else 1)
        self.pt2 = np.zeros((blocks, columns))
        """By block and state, with the further sets of states that `cdfci.h` describes."""
        self._slice: tuple[Any, Array] | None = None
        """The edges in flight, and their blocks."""
        self._buckets_at_once = buckets
        arrays = ("keys", "bins", "histogram", "pending", "pt2")
        self._native = ffi.new(
            "cdfci_selection *",
            {
                "energy": pointer(energy),
                "epsilon": epsilon,
                "seed": seed,
                "sampled_below": list(sampled_below),
                "exact": mode == "exact",
                "sample": mode == "sample",
                "first_bin": first_bin,
                "buckets": buckets,
                "capacity": capacity,
                **{name: pointer(getattr(self, name)) for name in arrays},
            },
        )

    def within(self, memory: int) -> Any:
        """`cdfci_selection`, for a call that may allocate so many bytes."""
        self._native.memory = memory
        return self._native

    def blocks_of_strings(self, control: Control) -> Array:
        space = self.space
        blocks = np.empty(space.counts.strings, np.uint32)
        space.lib.cdfci_blocks_of_strings(
            space.native, self._native, pointer(blocks), control.native
        )
        return blocks

    @contextlib.contextmanager
    def with_rows(self, starts: Array, minors: Array) -> Iterator[None]:
        """These take the place of this rank's own rows of the variational space."""
        self._native.row_starts, self._native.row_minors = pointer(starts), pointer(minors)
        try:
            yield
        finally:
            self._native.row_starts = self._native.row_minors = ffi.NULL

    def buckets_pending(self, among: Array | int = 1) -> Array:
        return np.flatnonzero((self.pending & among).reshape(-1, self.buckets).any(axis=0))

    def long_rows(self, length: int, control: Control) -> Array:
        """Flags for the blocks of the rows with more determinants than this."""
        marks, space = np.zeros_like(self.pending), self.space
        space.lib.cdfci_mark_long_rows(
            space.native, self._native, length, pointer(marks), control.native
        )
        return marks

    def blocks_pending(self, buckets: Array) -> Array:
        """Flags for those within these buckets."""
        is_chosen = np.isin(np.arange(self.buckets), buckets)
        return np.asarray(self.pending.reshape(-1, self.buckets) & is_chosen).ravel()

    def edges(
        self, c: Runs, chosen: Array, memory: int, for_all_to_all: bool, control: Control
    ) -> Any:
        """None if they do not fit in the memory."""
        lib, edges = self.space.lib, ffi.new("cdfci_edges **")
        given = (self.space.native, c.native, self.within(memory), pointer(chosen), for_all_to_all)
        try:
            check(lib.cdfci_edges_find(*given, edges, control.native))
        except OverBudget:
            return None
        return ffi.gc(edges[0], lib.cdfci_edges_free)

    def edges_by_block(self, edges: Any, control: Control) -> Array:
        counts = np.zeros(len(self.pending), np.uint64)
        self.space.lib.cdfci_edges_count(edges, len(counts), pointer(counts), control.native)
        return counts.view(np.int64)

    def _next_slice(
        self, c: Runs, buckets: Array, memory: int, control: Control
    ) -> tuple[Any, Array]:
        """Halves the slice until its edges fit in the memory."""
        while True:
            chosen = self.blocks_pending(buckets[: self._buckets_at_once])
            if (edges := self.edges(c, chosen, memory, False, control)) is not None:
                return edges, chosen
            if self._buckets_at_once == 1:  # so small a share is let past the limit
                memory *= 2
            self._buckets_at_once = -(-min(self._buckets_at_once, len(buckets)) // 2)

    def follow(self, c: Runs, edges: Any, blocks: Array, memory: int, control: Control) -> None:
        """Does those of these blocks that are pending, from all the edges that end in them."""
        given = (self.space.native, c.native, edges, self.within(memory))
        check(self.space.lib.cdfci_selection_blocks(*given, control.native))
        self.pending &= blocks == 0

    def run(self, c: Runs, memory: int, control: Control) -> None:
        """Does the blocks that are pending, with no all-to-all."""
        total = len(self.buckets_pending())
        while len(buckets := self.buckets_pending()):
            self._slice = self._slice or self._next_slice(c, buckets, memory, control)
            after = max(0, len(buckets) - self._buckets_at_once)
            control.cover(1 - len(buckets) / total, 1 - after / total)
            self.follow(c, *self._slice, memory, control)
            self._slice = None
        control.cover(1, 1)

    def send_terms(
        self,
        send_buffer: SendBuffer,
        c: Runs,
        edges: Any,
        blocks: Round,
        most: int,
        control: Control,
    ) -> Array | None:
        """The words for each rank, or None if they would be over `most` in all."""
        words = np.zeros(send_buffer.ranks, np.uint64)
        given = (
            send_buffer.native,
            self.space.native,
            c.native,
            edges,
            self._native,
            blocks,
            most,
        )
        try:
            check(self.space.lib.cdfci_send_terms(*given, pointer(words), control.native))
        except OverBudget:
            return None
        return words.view(np.int64)

    def count_edges(self, blocks: Array, edges: Array) -> None:
        """Into a sample's measure of its work, which an all-to-all leaves to the caller."""
        if self._native.seed:
            self.pt2[blocks, -1] += edges

    def receive(self, message: Array, blocks: Round, memory: int, control: Control) -> None:
        given = (self.space.native, len(self._energy), pointer(message), len(message), blocks)
        check(self.space.lib.cdfci_selection_receive(*given, self.within(memory), control.native))

    def close(self) -> int:
        """Frees the edges, and returns how many entries of b were built since the last time."""
        entries, self._native.entries, self._slice = int(self._native.entries), 0, None
        return entries

    @property
    def untouched_bytes(self) -> int:
        """That the selection may yet take."""
        count = self._native.selected
        return self.keys[count:].nbytes + self.bins[count:].nbytes

    @property
    def first_complete_bin(self) -> int:
        return int(self._native.first_kept_bin)

    @first_complete_bin.setter
    def first_complete_bin(self, first_bin: int) -> None:
        self._native.first_kept_bin = first_bin

    def selected(self) -> tuple[Keys, Array]:
        return self.keys[: self._native.selected], self.bins[: self._native.selected]

    def take(self, keys: Keys, bins: Array) -> None:
        self.space.lib.cdfci_selection_take(self._native, pointer(keys), pointer(bins), len(keys))
