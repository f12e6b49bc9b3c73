"""A vector as H acts on it, and the visits that the determinants of a variational space pay it."""

from typing import Any, NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import Control, adopted, check, ffi, owned, pointer, raw
from cdfci_hpc.kernel.rows import row_bytes
from cdfci_hpc.kernel.space import DeterminantIndex

SPIN_BLOCK = 2048


class Visits(NamedTuple):
    """The bit of `pending` that asks for each, or 0."""

    pending: Array
    same_major: int = 0
    same_minor: int = 0
    opposite: int = 0

    @property
    def native(self) -> tuple[Any, int, int, int]:
        return pointer(self.pending), *self[1:]


class PanelPart(NamedTuple):
    heads: Array
    minors: Array
    items: Array

    @staticmethod
    def cut(
        space: DeterminantIndex, x: "Kets | None", strings: range, control: Control
    ) -> "PanelPart":
        """What leads to these strings, of the kets or else of the links."""
        lib, part = space.lib, ffi.new("cdfci_panel_part *")
        given = (space.native, x.native if x else ffi.NULL, strings.start, strings.stop)
        check(lib.cdfci_panel_cut(*given, part, control.native))
        return PanelPart._adopted(lib, part, x is not None)

    def filtered(self, space: DeterminantIndex, wanted: Array, control: Control) -> "PanelPart":
        """`wanted` has a bit for each string."""
        lib, part = space.lib, ffi.new("cdfci_panel_part *")
        check(lib.cdfci_panel_filter(self.native, pointer(wanted), part, control.native))
        return PanelPart._adopted(lib, part, len(self.minors) > 0)

    @staticmethod
    def _adopted(lib: Any, part: Any, has_minors: bool) -> "PanelPart":
        return PanelPart(
            adopted(lib, part.heads, np.uint32, part.rows, 2),
            adopted(lib, part.minors, np.uint32, part.entries * has_minors),
            adopted(lib, part.items, np.uint8, part.entries, part.item_bytes),
        )

    @property
    def native(self) -> Any:
        sizes = len(self.heads), len(self.items), row_bytes(self.items)
        arrays = (
            pointer(self.heads),
            pointer(self.minors if len(self.minors) else None),
            raw(self.items),
        )
        return ffi.new("cdfci_panel_part *", (*sizes, *arrays))


def strings_read(space: DeterminantIndex, control: Control) -> Array:
    """Bits for the strings whose kets, and then whose links, this rank's opposite visits read."""
    flags = np.zeros(space.counts.strings, np.uint8)
    space.lib.cdfci_panel_mark_read(space.native, pointer(flags), control.native)
    kinds = space.lib.CDFCI_READS_KETS, space.lib.CDFCI_READS_LINKS
    return np.array([np.packbits(flags & kind, bitorder="little") for kind in kinds])


class Kets:
    def __init__(
        self, space: DeterminantIndex, handle: Any, control: Control, *arrays: object
    ) -> None:
        """The handle refers to the arrays."""
        self.space, self.lib, self._arrays = space, space.lib, arrays
        self.native = owned(handle, self.lib.cdfci_kets_free, control)

    @staticmethod
    def copied(
        space: DeterminantIndex,
        rows: Floats,
        columns: Floats,
        control: Control,
        floor: float = 0.0,
        largest_first: bool = False,
    ) -> "Kets":
        """The entries above `floor`. The space must have its mirror."""
        vector = pointer(rows), pointer(columns), rows.shape[1]
        handle = space.lib.cdfci_kets_create(
            space.native, *vector, floor, largest_first, control.native
        )
        return Kets(space, handle, control)

    @staticmethod
    def view(space: DeterminantIndex, rows: Floats, control: Control) -> "Kets":
        handle = space.lib.cdfci_kets_view(space.native, pointer(rows), rows.shape[1])
        return Kets(space, handle, control, rows)

    @staticmethod
    def panel(
        space: DeterminantIndex,
        entries: PanelPart,
        links: PanelPart | None,
        strings: range,
        control: Control,
    ) -> "Kets":
        parts = entries.native, links.native if links else ffi.NULL
        handle = space.lib.cdfci_panel_open(
            space.native, *parts, strings.start, strings.stop, control.native
        )
        return Kets(space, handle, control, entries, links)

    def add_product(self, y: Floats, visits: Visits, control: Control) -> None:
        check(
            self.lib.cdfci_product(
                self.space.native, self.native, visits.native, pointer(y), control.native
            )
        )

    def add_density(
        self,
        bra: Floats,
        one: Floats,
        two: Floats | None,
        visits: Visits,
        control: Control,
        **form: bool,
    ) -> None:
        """`form` has the flags of `cdfci_matrices`."""
        out = ffi.new("cdfci_matrices *", {"one": pointer(one), "two": pointer(two), **form})
        given = (self.space.native, pointer(bra), self.native, out, visits.native)
        check(self.lib.cdfci_density(*given, control.native))

    def add_spin_excess(self, c: Floats, parts: Floats, visits: Visits, control: Control) -> None:
        """`parts` has a row for each SPIN_BLOCK of c."""
        given = (self.space.native, pointer(c), self.native, visits.native, pointer(parts))
        check(self.lib.cdfci_spin_excess(*given, control.native))

    def add_spin_exchange(
        self, y: Floats, visits: Visits, control: Control, overlap: Floats
    ) -> None:
        overlaps = np.ascontiguousarray([overlap, overlap.T])
        given = (self.space.native, self.native, pointer(overlaps), visits.native, pointer(y))
        check(self.lib.cdfci_spin_exchange(*given, control.native))
