"""Moves the rows of plain arrays about, on all threads. `cdfci.h` defines each operation."""

import math

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.kernel.library import Control, check, ffi, library, pointer, raw


def row_bytes(rows: Array) -> int:
    return rows.itemsize * math.prod(rows.shape[1:])


def compressed(rows: Array, kept: Array, control: Control) -> Array:
    out = np.empty((np.count_nonzero(kept), *rows.shape[1:]), rows.dtype)
    given = (raw(rows), pointer(kept.view(np.uint8)), 1, len(kept), row_bytes(rows))
    library(1).cdfci_compress(*given, raw(out), control.native)
    return out


def expanded(rows: Array, fresh: Array, room: Array, control: Control) -> Array:
    """Within `room`, with rows of zeros where the flags are set."""
    given = (raw(rows), pointer(fresh), 0, len(fresh), row_bytes(rows))
    library(1).cdfci_expand(*given, raw(room), control.native)
    return room[: len(fresh)]


def counts_by_rank(ranks: Array, count: int, control: Control) -> Array:
    counts = np.zeros(count, np.uint64)
    given = (pointer(ranks), len(ranks), count, pointer(counts))
    check(library(1).cdfci_deal(*given, ffi.NULL, ffi.NULL, 0, False, control.native))
    return counts.view(np.int64)


def dealt(rows: Array, ranks: Array, count: int, is_back: bool, control: Control) -> Array:
    """Sorted by rank, of which there are `count`, or with `is_back` in the order before that."""
    out, counts = np.empty(rows.shape, rows.dtype), np.zeros(count, np.uint64)
    given = (pointer(ranks), len(ranks), count, pointer(counts))
    check(
        library(1).cdfci_deal(*given, raw(rows), raw(out), row_bytes(rows), is_back, control.native)
    )
    return out


def _column(ids: Array, column: int) -> tuple[object, int, int]:
    return pointer(ids.reshape(-1)[column:]), len(ids), math.prod(ids.shape[1:])


def looked_up(table: Array, ids: Array, control: Control, column: int = 0) -> Array:
    out = np.empty(len(ids), np.uint16)
    library(1).cdfci_look_up(pointer(table), *_column(ids, column), pointer(out), control.native)
    return out


def tally(totals: Array, ids: Array, weight: int, control: Control, column: int = 0) -> None:
    library(1).cdfci_tally(*_column(ids, column), weight, pointer(totals), control.native)
