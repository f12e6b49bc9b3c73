"""The index of a selected CI space, and the loops over it. `cdfci.h` defines each operation."""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, words_for
from cdfci_hpc.kernel.library import BINS, Control, adopted, borrowed, check, ffi, owned, pointer
from cdfci_hpc.kernel.tables import Tables


@dataclass(frozen=True)
class Counts:
    size: int
    determinants: int
    strings: int
    bytes: int
    link_bytes: int


class DeterminantIndex:
    """All the strings, and this rank's rows."""

    def __init__(self, tables: Tables, spin_flip: int) -> None:
        self.tables, self.spin_flip, self.lib = tables, spin_flip, tables.lib
        handle = self.lib.cdfci_space_create(tables.native, spin_flip)
        self.native = owned(handle, self.lib.cdfci_space_free)

    @property
    def size(self) -> int:
        return int(self.lib.cdfci_space_count(self.native).size)

    @property
    def counts(self) -> Counts:
        c = self.lib.cdfci_space_count(self.native)
        return Counts(c.size, c.determinants, c.strings, c.bytes, c.link_bytes)

    @property
    def _words(self) -> int:
        return words_for(self.tables.norb)

    def lacking(self, given: Array, control: Control) -> Array:
        """The strings that it lacks, each once, among these keys or strings."""
        strings, found = ffi.new("uint64_t **"), ffi.new("uint64_t *")
        among = (pointer(given), len(given), given.ndim == 3)
        check(self.lib.cdfci_space_lacking(self.native, *among, strings, found, control.native))
        return adopted(self.lib, strings[0], np.uint64, found[0], self._words + 1)

    def add_strings(self, strings: Array, control: Control) -> None:
        check(
            self.lib.cdfci_space_add_strings(
                self.native, pointer(strings), len(strings), control.native
            )
        )

    def number(self, keys: Keys, control: Control) -> Array:
        """Pairs of a major and a minor string."""
        pairs = np.empty((len(keys), 2), np.uint32)
        self.lib.cdfci_space_number(
            self.native, pointer(keys), len(keys), pointer(pairs), control.native
        )
        return pairs

    def add(self, pairs: Array, control: Control) -> Array:
        """Returns the flags that mark the new determinants in the new order."""
        fresh = np.zeros(self.size + len(pairs), np.uint8)
        check(
            self.lib.cdfci_space_add(
                self.native, pointer(pairs), len(pairs), pointer(fresh), control.native
            )
        )
        return fresh[: self.size]

    def spare_strings(self, kept: Array, control: Control) -> Array:
        """Flags for those that none of the kept determinants has."""
        is_spare = np.ones(self.counts.strings, np.uint8)
        self.lib.cdfci_space_mark_needed(
            self.native, pointer(kept.view(np.uint8)), pointer(is_spare), control.native
        )
        return is_spare

    def keep(self, kept: Array, is_spare: Array, control: Control) -> None:
        flags = pointer(kept.view(np.uint8)), pointer(is_spare)
        check(self.lib.cdfci_space_keep(self.native, *flags, control.native))

    def keys(self, begin: int = 0, end: int | None = None, threads: int = 1) -> Keys:
        end = self.size if end is None else min(end, self.size)
        keys, control = np.empty((end - begin, 2, self._words), np.uint64), Control(threads)
        self.lib.cdfci_space_keys(self.native, begin, end, pointer(keys), control.native)
        return keys

    def strings(self, begin: int, end: int) -> Array:
        end = min(end, self.counts.strings)
        strings = np.empty((end - begin, self._words + 1), np.uint64)
        self.lib.cdfci_space_strings(self.native, begin, end, pointer(strings))
        return strings

    @property
    def lengths(self) -> Array:
        """Of each string's row."""
        starts = self.lib.cdfci_space_starts(self.native)
        return np.diff(borrowed(starts, np.int64, self.counts.strings + 1))

    @property
    def minors(self) -> Array:
        """Not a copy."""
        return borrowed(self.lib.cdfci_space_minors(self.native), np.uint32, self.size)

    def set_rows(self, lengths: Array, minors: Array, control: Control) -> None:
        starts = np.zeros(len(lengths) + 1, np.uint64)
        np.cumsum(lengths, out=starts.view(np.int64)[1:])
        check(
            self.lib.cdfci_space_set_rows(
                self.native, pointer(starts), pointer(minors), control.native
            )
        )

    def mirror(
        self, control: Control, majors: Array | None = None, minors: Array | None = None
    ) -> None:
        """Lists these columns, or else its own rows, under their minor strings."""
        columns = pointer(majors), pointer(minors), 0 if majors is None else len(majors)
        check(self.lib.cdfci_space_mirror(self.native, *columns, control.native))

    def locate(self, keys: Keys, control: Control) -> tuple[Array, Array]:
        """Each key's row, or -1, and the sign that the row has for it."""
        index, sign = np.empty(len(keys), np.int64), np.empty(len(keys), np.int8)
        self.lib.cdfci_space_locate(
            self.native, pointer(keys), len(keys), pointer(index), pointer(sign), control.native
        )
        return index, sign

    def link(self, control: Control, owned_strings: Array | None = None) -> None:
        check(self.lib.cdfci_space_link(self.native, pointer(owned_strings), control.native))

    @property
    def link_counts(self) -> Array:
        """By string. Not a copy."""
        return borrowed(
            self.lib.cdfci_space_link_counts(self.native), np.uint16, self.counts.strings
        )

    def unlink(self) -> None:
        self.lib.cdfci_space_unlink(self.native)

    def scan_residual(
        self, c: Floats, b: Floats, energy: Floats, control: Control
    ) -> tuple[Array, Floats]:
        """The histograms of contributions and of removal costs, and the PT2 energy by state."""
        histogram, pt2 = np.zeros((2, BINS), np.uint64), np.zeros(len(energy))
        state = (self.native, pointer(c), pointer(b), pointer(energy), len(energy))
        check(
            self.lib.cdfci_residual_scan(*state, pointer(histogram), pointer(pt2), control.native)
        )
        return histogram, pt2

    def retained(
        self, c: Floats, energy: Floats, first_bin: int, control: Control
    ) -> tuple[Array, Floats]:
        """Flags for the determinants that are worth keeping, and c on the others."""
        marks, dropped = np.empty(len(c), np.uint8), np.empty(c.shape)
        state = (self.native, pointer(c), pointer(energy), len(energy), first_bin)
        self.lib.cdfci_mark_retained(*state, pointer(marks), pointer(dropped), control.native)
        return marks.view(bool), dropped

    def clear_new(self, c: Floats, b: Floats, control: Control) -> Array:
        marks = np.empty(len(c), np.uint8)
        self.lib.cdfci_clear_new(pointer(c), pointer(b), *c.shape, pointer(marks), control.native)
        return marks

    def precondition(
        self, c: Floats, b: Floats, energy: Floats, first_bin: int, control: Control
    ) -> tuple[Floats, int]:
        """The correction -g / (H_jj - E), and on how many determinants it is nonzero."""
        d = np.zeros(c.shape)
        state = (self.native, pointer(c), pointer(b), pointer(energy), len(energy))
        return d, self.lib.cdfci_precondition(*state, first_bin, pointer(d), control.native)
