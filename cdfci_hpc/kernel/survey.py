"""One pass over b outside the support, in as many slices as the memory asks for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, words_for
from cdfci_hpc.kernel.library import BINS, Control, Full, check, ffi, pointer
from cdfci_hpc.kernel.space import Share, Sources, Space


def keys_in_bins(
    space: Space, keys: Keys, bins: Array, chosen: range, control: Control
) -> tuple[Keys, Array]:
    """Those of a survey's selected determinants whose bin is in the range, with their bins."""
    kept = np.empty_like(keys), np.empty_like(bins)
    given = (pointer(keys), pointer(bins), len(keys), chosen.start, chosen.stop)
    count = space.lib.cdfci_keys_in_bins(*given, *map(pointer, kept), control.native)
    return kept[0][:count], kept[1][:count]


class Survey:
    def __init__(
        self,
        space: Space,
        energy: Floats,
        epsilon: float,
        first_bin: int,
        capacity: int,
        mode: str,
        buckets: int,
        seed: int = 0,
        sampled_below: Sequence[float] = (),
    ) -> None:
        """`mode` is "exact" for PT2, "sample" for a quick estimate, or "whole". With a `seed` no
        terms are dropped, and the small ones are sampled."""
        self._space, self._energy = space, energy  # the kernel reads it, so it has to stay alive
        self._buckets, blocks = buckets, space.lib.CDFCI_LEVELS * buckets
        self.keys = np.empty((capacity, 2, words_for(space.tables.norb)), np.uint64)
        self.bins = np.empty(capacity, np.uint16)
        self.histogram = np.zeros(BINS, np.uint64)
        self.due = np.ones(blocks, np.uint8)
        columns = 3 * len(energy) + 1 if seed else len(energy) * (2 if mode == "exact" else 1)
        self.gain = np.zeros((blocks, columns))
        """By block and state, with the further sets of states that `cdfci.h` describes."""
        self._slice: tuple[Array, Any] | None = None
        """The blocks in hand, and their edges."""
        self._buckets_at_once = buckets
        arrays = ("keys", "bins", "histogram", "due", "gain")
        self._native = ffi.new(
            "cdfci_survey *",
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

    def _buckets_due(self, share: Share) -> Array:
        due = np.flatnonzero(self.due.reshape(-1, self._buckets).any(axis=0))
        return np.asarray(due[due % share[1] == share[0]])

    def _next_slice(self, c: Sources, buckets: Array, control: Control) -> tuple[Array, Any]:
        """Halves the slice until its edges fit in the memory."""
        lib, edges = c.lib, ffi.new("cdfci_edges **")
        while True:
            chosen = np.isin(np.arange(self._buckets), buckets[: self._buckets_at_once])
            chosen = (self.due.reshape(-1, self._buckets) & chosen).ravel()
            given = (c.space.native, c.native, self._native, pointer(chosen))
            try:
                check(lib.cdfci_edges_find(*given, edges, control.native))
                return chosen, ffi.gc(edges[0], lib.cdfci_edges_free)
            except Full:
                if self._buckets_at_once == 1:  # so small a share is let past the limit
                    self._native.memory *= 2
                self._buckets_at_once = -(-min(self._buckets_at_once, len(buckets)) // 2)

    def run(self, c: Sources, share: Share, memory: int, control: Control) -> None:
        """Does this caller's share of the blocks that are due."""
        self._native.memory, total = memory, len(self._buckets_due(share))
        while len(buckets := self._buckets_due(share)):
            self._slice = self._slice or self._next_slice(c, buckets, control)
            after = max(0, len(buckets) - self._buckets_at_once)
            control.cover(1 - len(buckets) / total, 1 - after / total)
            given = (c.space.native, c.native, self._slice[1], self._native)
            check(c.lib.cdfci_survey_blocks(*given, control.native))
            self.due &= 1 - self._slice[0]
            self._slice = None
        control.cover(1, 1)

    def close(self) -> int:
        """Frees the edges, and returns how many entries of b were built since the last time."""
        entries, self._native.entries, self._slice = int(self._native.entries), 0, None
        return entries

    def start_again(self, first_complete_bin: int) -> None:
        self.due[:], self.histogram[:], self.gain[:] = 1, 0, 0
        self.first_complete_bin = first_complete_bin
        self.forget_selected()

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
        self._space.lib.cdfci_survey_take(self._native, pointer(keys), pointer(bins), len(keys))

    def forget_selected(self) -> None:
        self._native.selected = 0
