"""The support of c, and the loops over it. `cdfci.h` defines each operation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, words_for
from cdfci_hpc.kernel.library import BINS, Control, check, ffi, owned, pointer
from cdfci_hpc.kernel.tables import Tables

Share = tuple[int, int, int]
"""This caller's number, how many callers divide the work, and their threads together."""


@dataclass(frozen=True)
class Counts:
    size: int
    determinants: int
    strings: int
    bytes: int
    link_bytes: int


@dataclass(frozen=True)
class Scan:
    """Of the determinants inside the support."""

    scores: Array
    worths: Array
    """Both are histograms."""
    gain: Floats
    """By state, what steps could still give in second order."""


class Space:
    def __init__(self, tables: Tables, parity: int) -> None:
        self.tables, self.parity, self.lib = tables, parity, tables.lib
        handle = self.lib.cdfci_space_create(tables.native, parity)
        self.native = owned(handle, self.lib.cdfci_space_free)
        self.size = 0

    @property
    def counts(self) -> Counts:
        c = self.lib.cdfci_space_count(self.native)
        return Counts(c.size, c.determinants, c.strings, c.bytes, c.link_bytes)

    def extend(self, keys: Keys, control: Control) -> Array:
        """Adds determinants, and returns the flags that mark them in the new order."""
        fresh = np.zeros(self.size + len(keys), np.uint8)
        check(
            self.lib.cdfci_space_extend(
                self.native, pointer(keys), len(keys), pointer(fresh), control.native
            )
        )
        self.size = self.counts.size
        return fresh[: self.size]

    def keep(self, kept: Array, control: Control) -> None:
        check(self.lib.cdfci_space_keep(self.native, pointer(kept.view(np.uint8)), control.native))
        self.size = self.counts.size

    def spread(self, old: Floats, fresh: Array, room: Floats, control: Control) -> Floats:
        """A vector from before `extend`, with zeros for the new determinants, within `room`."""
        out = room[: self.size]
        self.lib.cdfci_spread(
            pointer(old), pointer(fresh), *out.shape, pointer(out), control.native
        )
        return out

    def keys(self, begin: int = 0, end: int | None = None) -> Keys:
        end = self.size if end is None else min(end, self.size)
        keys = np.empty((end - begin, 2, words_for(self.tables.norb)), np.uint64)
        if len(keys):
            self.lib.cdfci_space_keys(self.native, begin, end, pointer(keys))
        return keys

    def strings(self, begin: int, end: int) -> Array:
        end = min(end, self.counts.strings)
        strings = np.empty((end - begin, words_for(self.tables.norb) + 1), np.uint64)
        self.lib.cdfci_space_strings(self.native, begin, end, pointer(strings))
        return strings

    def partners(self, begin: int, end: int) -> Array:
        whole = ffi.buffer(self.lib.cdfci_space_partners(self.native), 4 * self.size)
        return np.frombuffer(whole, np.uint32)[begin:end].copy()

    def restore(self, strings: Array, partners: Array, control: Control) -> None:
        given = (pointer(strings), len(strings), pointer(partners), len(partners))
        check(self.lib.cdfci_space_restore(self.native, *given, control.native))
        self.size = self.counts.size

    def locate(self, keys: Keys, control: Control) -> tuple[Array, Array]:
        """Each key's row, or -1, and the sign that the row has for it."""
        index, sign = np.empty(len(keys), np.int64), np.empty(len(keys), np.int8)
        self.lib.cdfci_space_locate(
            self.native, pointer(keys), len(keys), pointer(index), pointer(sign), control.native
        )
        return index, sign

    def place(
        self, keys: Keys, values: Sequence[Floats], out: Sequence[Floats], control: Control
    ) -> None:
        """Writes the rows of `values` to where their determinants are, passing over the absent."""
        index, sign = self.locate(keys, control)
        found = index >= 0
        for rows, vector in zip(values, out, strict=True):
            vector[index[found]] = (rows * sign[:, None])[found]

    def link(self, control: Control) -> None:
        check(self.lib.cdfci_space_link(self.native, control.native))

    def unlink(self) -> None:
        self.lib.cdfci_space_unlink(self.native)

    @property
    def blocks(self) -> int:
        return -(-self.size // int(self.lib.CDFCI_BLOCK))

    def add_spin_excess(
        self, c: Floats, due: Array, parts: Floats, share: Share, control: Control
    ) -> None:
        """`due` and `parts` are by block."""
        arrays = (pointer(c), c.shape[1], pointer(due), pointer(parts))
        check(self.lib.cdfci_spin_excess(self.native, *arrays, share, control.native))

    def gradient_scan(self, c: Floats, b: Floats, energy: Floats, control: Control) -> Scan:
        histogram, gain = np.zeros((2, BINS), np.uint64), np.zeros(len(energy))
        state = (self.native, pointer(c), pointer(b), pointer(energy), len(energy))
        check(
            self.lib.cdfci_gradient_scan(*state, pointer(histogram), pointer(gain), control.native)
        )
        return Scan(histogram[0], histogram[1], gain)

    def worthy(self, c: Floats, energy: Floats, first_bin: int, control: Control) -> Array:
        marks = np.empty(self.size, np.uint8)
        state = (self.native, pointer(c), pointer(energy), len(energy))
        self.lib.cdfci_mark_worthy(*state, first_bin, pointer(marks), control.native)
        return marks.view(bool)

    def gradient_step(
        self, c: Floats, b: Floats, energy: Floats, first_bin: int, control: Control
    ) -> tuple[Floats, int]:
        """The preconditioned descent direction, and on how many determinants it is nonzero."""
        d = np.zeros(c.shape)
        state = (self.native, pointer(c), pointer(b), pointer(energy), len(energy))
        return d, self.lib.cdfci_gradient_step(*state, first_bin, pointer(d), control.native)

    def gram(self, x: Floats, y: Floats, control: Control) -> Floats:
        out = np.zeros((x.shape[1], x.shape[1]))
        check(self.lib.cdfci_gram(pointer(x), pointer(y), *x.shape, pointer(out), control.native))
        return out

    def combine(self, x: Floats, mx: Floats, y: Floats, my: Floats, control: Control) -> None:
        """x = x @ mx + y @ my, in place."""
        mx, my = np.ascontiguousarray(mx), np.ascontiguousarray(my)
        self.lib.cdfci_combine(*map(pointer, (x, mx, y, my)), *x.shape, control.native)


class Sources:
    """A copy of a vector's entries above `floor`, for H to act on."""

    def __init__(
        self,
        space: Space,
        x: Floats,
        control: Control,
        floor: float = 0.0,
        largest_first: bool = False,
    ) -> None:
        self.space, self.lib, self.states = space, space.lib, x.shape[1]
        handle = self.lib.cdfci_sources_create(
            space.native, pointer(x), self.states, floor, largest_first, control.native
        )
        self.native = owned(handle, self.lib.cdfci_sources_free, control)

    def add_product(self, y: Floats, due: Array, share: Share, control: Control) -> None:
        self.space.link(control)
        check(
            self.lib.cdfci_product(
                self.space.native, self.native, pointer(due), pointer(y), share, control.native
            )
        )

    def add_density(
        self,
        bra: Floats,
        one: Floats,
        two: Floats | None,
        due: Array,
        share: Share,
        control: Control,
        **form: bool,
    ) -> None:
        """`form` has the flags of `cdfci_matrices`."""
        self.space.link(control)
        out = ffi.new("cdfci_matrices *", {"one": pointer(one), "two": pointer(two), **form})
        given = (self.space.native, pointer(bra), self.native, out, pointer(due))
        check(self.lib.cdfci_density(*given, share, control.native))
