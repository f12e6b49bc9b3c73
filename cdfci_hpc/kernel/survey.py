"""One pass over b outside the support, in as many slices as the memory asks for."""

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, words_for
from cdfci_hpc.kernel.library import BINS, Control, Full, check, ffi, pointer
from cdfci_hpc.kernel.space import Share, Sources, Space

_MOST_SLICES = 1 << 20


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
        self, c: Sources, energy: Floats, epsilon: float, first_bin: int, capacity: int, mode: str
    ) -> None:
        """`mode` is "exact" for PT2, "sample" for a quick estimate, or "whole"."""
        self._c, self._energy = c, energy  # the kernel reads it, so it has to stay alive
        self.keys = np.empty((capacity, 2, words_for(c.space.tables.norb)), np.uint64)
        self.bins = np.empty(capacity, np.uint16)
        self.histogram = np.zeros(BINS, np.uint64)
        self.gain, self.coarse = np.zeros(len(energy)), np.zeros(len(energy))
        arrays = ("keys", "bins", "histogram", "gain", "coarse")
        self._native = ffi.new(
            "cdfci_survey *",
            {
                "energy": pointer(energy),
                "epsilon": epsilon,
                "exact": mode == "exact",
                "sample": mode == "sample",
                "first_bin": first_bin,
                "capacity": capacity,
                **{name: pointer(getattr(self, name)) for name in arrays},
            },
        )

    def run(self, rank: Share, memory: int, control: Control) -> None:
        """Halves the slices until they fit in `memory`."""
        native, c = self._native, self._c
        native.rank, native.memory = rank, memory
        index, count = 0, 1
        while index < count:
            native.slice = index, count
            try:
                check(c.lib.cdfci_survey_slice(c.space.native, c.native, native, control.native))
                index += 1
            except Full:
                if count > _MOST_SLICES:
                    raise MemoryError from None
                index, count = 2 * index, 2 * count

    @property
    def reserved_bytes(self) -> int:
        return self.keys.nbytes + self.bins.nbytes

    @property
    def first_complete_bin(self) -> int:
        return int(self._native.first_kept_bin)

    def selected(self) -> tuple[Keys, Array]:
        return self.keys[: self._native.selected], self.bins[: self._native.selected]

    @property
    def entries(self) -> int:
        return int(self._native.entries)
