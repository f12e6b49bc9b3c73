"""The loops behind three-particle density matrices. `cdfci.h` defines each operation."""

from typing import Any, NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import Control, adopted, check, ffi, library, owned, pointer

MOST_FOR_TRIPLES = 63
"""Orbitals. Both spins share one string."""


def _struct(name: str, *arrays: Array, first: tuple[int, ...] = ()) -> Any:
    return ffi.new(f"cdfci_{name} *", (*first, *map(pointer, arrays)))


class Grouped(NamedTuple):
    strings: Array
    start: Array
    rank: Array


class Tuples(NamedTuple):
    masks: Array
    group: Array
    offset: Array

    @property
    def native(self) -> Any:
        return _struct("tuples", *self, first=(len(self.masks),))


class Removals:
    def __init__(
        self,
        bras: Grouped,
        by_rank: tuple[Array, Floats],
        triples: Tuples,
        columns: Array,
        part: int,
        control: Control,
    ) -> None:
        """`columns` has three axes, each over the spin orbitals."""
        self._lib, self._part = library(len(columns)), part
        given = _struct("grouped", *bras), *map(pointer, by_rank), triples.native, pointer(columns)
        handle = self._lib.cdfci_removals_create(*given, len(columns), part, control.native)
        self._native = owned(handle, self._lib.cdfci_removals_free)

    def contract(
        self, kets: Grouped, values: Floats, tuples: Tuples, out: Floats, control: Control
    ) -> None:
        given = _struct("grouped", *kets), pointer(values), values.shape[1], tuples.native
        self._lib.cdfci_removals_contract(
            self._native, *given, self._part, pointer(out), control.native
        )


class Dressing:
    def __init__(self, moving: Floats, staying: Floats) -> None:
        self.width, sizes = moving.shape[-1], np.abs(moving).max(axis=-1)
        targets = np.argsort(-sizes, axis=-1, kind="stable")
        self._arrays = (
            np.ascontiguousarray(moving),
            np.ascontiguousarray(staying),
            np.take_along_axis(sizes, targets, axis=-1),
            targets.astype(np.uint8),
            np.asarray(staying.any(axis=(1, 2)), np.uint8),
        )

    def applied(
        self,
        strings: Array,
        c: Floats,
        epsilon: float,
        part: tuple[int, int],
        most: int,
        control: Control,
    ) -> tuple[Array, Floats]:
        """`part` has the number of slices, and the one that is wanted."""
        orbitals, out = len(self._arrays[0]), ffi.new("cdfci_dressed *")
        lib, own = (
            library(orbitals),
            _struct("dressing", *self._arrays, first=(orbitals, self.width)),
        )
        given = own, pointer(strings), pointer(c), len(c), epsilon, *part, most
        check(lib.cdfci_dress(*given, out, control.native))
        return (
            adopted(lib, out.strings, np.uint64, out.count, strings.shape[1]),
            adopted(lib, out.values, np.float64, out.count, self.width),
        )
