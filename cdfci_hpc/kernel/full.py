"""The loops over a full CI space. `cdfci.h` defines each operation.

The type of the matrices chooses the precision.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import Control, check, ffi, full_library, pointer, raw

PANEL, DENSITY_PANEL, TILE = 24, 128, 8
_DOUBLE = np.dtype(np.float64)


def _column(vectors: Floats, column: int) -> tuple[Any, int]:
    return pointer(vectors.reshape(-1)[column:]), vectors.shape[1]


@dataclass(frozen=True)
class BlockDiagonal:
    members: tuple[Array, Array]
    energies: tuple[Floats, Floats]
    coulomb: Floats
    exchange: Floats | None

    @functools.cached_property
    def native(self) -> Any:
        counts = [members.shape[1] for members in self.members]
        strings = ([pointer(array) for array in pair] for pair in (self.members, self.energies))
        given = (len(self.coulomb), counts, *strings, pointer(self.coulomb), pointer(self.exchange))
        return ffi.new("cdfci_diagonal *", given)


class Swaps(NamedTuple):
    links: Array
    first_excitation: Array
    excitations: Array


class Shape(NamedTuple):
    """Of a block."""

    rows: int
    columns: int
    spin_flip: int
    triangle: int

    @property
    def native(self) -> Any:
        return ffi.new("cdfci_block *", tuple(self))

    def unpack(
        self, stored: Floats, column: int, matrix: Array, transposed: Array | None, control: Control
    ) -> None:
        out = raw(matrix), ffi.NULL if transposed is None else raw(transposed)
        lib = full_library(matrix.dtype)
        lib.cdfci_block_unpack(self.native, *_column(stored, column), *out, control.native)

    def pack(self, matrix: Array, transposed: Array, stored: Floats, control: Control) -> None:
        given = raw(matrix), raw(transposed), pointer(stored)
        full_library(matrix.dtype).cdfci_block_pack(self.native, *given, control.native)

    def add_diagonal(
        self, diagonal: BlockDiagonal, x: Floats, column: int, y: Floats, control: Control
    ) -> None:
        given = diagonal.native, *_column(x, column), pointer(y)
        full_library(_DOUBLE).cdfci_block_add_diagonal(self.native, *given, control.native)

    def mean_diagonal(self, diagonal: BlockDiagonal, out: Array, control: Control) -> None:
        given = self.native, diagonal.native, pointer(out), control.native
        check(full_library(_DOUBLE).cdfci_block_mean_diagonal(*given))

    def swap_spins(self, swaps: Swaps, square: Array, stored: Floats, control: Control) -> None:
        native = ffi.new("cdfci_swaps *", (swaps.links.shape[1], *map(pointer, swaps)))
        given = self.native, native, raw(square), pointer(stored), control.native
        full_library(square.dtype).cdfci_block_swap_spins(*given)


@dataclass(frozen=True)
class Groups:
    rows: int
    tuples: int
    first: Array
    members: Array

    @functools.cached_property
    def native(self) -> Any:
        sizes = len(self.first) - 1, self.rows, self.tuples
        return ffi.new("cdfci_groups *", (*sizes, pointer(self.first), pointer(self.members)))

    def add_product(
        self, matrix: Array, x: Array, y: Array, pending: Array, control: Control
    ) -> None:
        given = self.native, raw(matrix), len(x) // self.rows, raw(x), raw(y), pointer(pending)
        check(full_library(x.dtype).cdfci_same_spin_product(*given, control.native))

    def add_density(
        self,
        bra: Array,
        groups: "Groups",
        ket: Array,
        out: Floats,
        pending: Array,
        control: Control,
    ) -> None:
        """These groups are the bra's."""
        vectors = self.native, raw(bra), groups.native, raw(ket), len(bra) // self.rows
        lib = full_library(bra.dtype)
        check(lib.cdfci_same_spin_density(*vectors, pointer(out), pointer(pending), control.native))


@dataclass(frozen=True)
class Tiling:
    norb: int
    slot_count: int
    start: Array
    columns: Array
    slots: Array
    rows: Array
    chunk_of_tile: Array | None
    first_segment: Array
    segments: Array
    excitations: Array

    @property
    def tiles(self) -> int:
        return len(self.rows) // TILE

    @functools.cached_property
    def native(self) -> Any:
        fields = {k: v if isinstance(v, int) else pointer(v) for k, v in vars(self).items()}
        sizes = {"blocks": len(self.start), "rows_each": self.rows.shape[1], "tiles": self.tiles}
        return ffi.new("cdfci_tiling *", fields | sizes | {"chunks": len(self.first_segment) - 1})

    def add_product(
        self, matrix: Array, is_live: Array, x: Array, y: Array, pending: Array, control: Control
    ) -> None:
        given = self.native, raw(matrix), pointer(is_live), raw(x), raw(y), pointer(pending)
        check(full_library(x.dtype).cdfci_opposite_product(*given, control.native))

    def add_density(self, x: Array, out: Floats, pending: Array, control: Control) -> None:
        given = self.native, raw(x), pointer(out), pointer(pending), control.native
        check(full_library(x.dtype).cdfci_opposite_density(*given))


def residual(
    c: Floats,
    b: Floats,
    diagonal: Array,
    energies: Floats,
    shifts: Floats,
    correction: Floats | None,
    control: Control,
) -> Floats:
    sums = np.zeros((3, c.shape[1]))
    given = *map(pointer, (c, b, diagonal)), *c.shape, *map(pointer, (energies, shifts, correction))
    check(full_library(_DOUBLE).cdfci_full_residual(*given, pointer(sums), control.native))
    return sums
