"""Writes a tree of arrays as HDF5, with a CRC-32 on every dataset.

The library only lays the file out. Threads then checksum the rows and write them to their places.
"""

import collections
import contextlib
import io
import json
import os
import zlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.solver.runtime.saved import Column, Saved
from cdfci_hpc.store import checksums
from cdfci_hpc.store.files import FORMAT_VERSION

PIECE_BYTES = 1 << 21
MOST_THREADS = 32
"""Each checksums a gigabyte a second, and no disk takes more than they do together."""
_WORTH_A_THREAD = 1 << 18


class _PatientFile(io.FileIO):
    """HDF5 can crash the process after a failed write, so it is never told of one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return 0


def _flattened(tree: Saved, prefix: str = "") -> Iterator[tuple[str, Array | Column]]:
    yield f"{prefix}facts", np.array([json.dumps(tree.facts).encode()])
    yield from ((prefix + name, array) for name, array in tree.arrays.items())
    for name, part in tree.parts.items():
        yield from _flattened(part, f"{prefix}{name}/")


def _pieces(array: Array | Column) -> Iterator[Array]:
    for rows in array.pieces() if isinstance(array, Column) else [array]:
        raw = np.ascontiguousarray(rows).reshape(-1).view(np.uint8)
        yield from (raw[first : first + PIECE_BYTES] for first in range(0, len(raw), PIECE_BYTES))


def _write_piece(descriptor: int, piece: Array, offset: int) -> tuple[int, int]:
    written = 0
    while written < len(piece):
        written += os.pwrite(descriptor, piece[written:].data, offset + written)
    if written >= _WORTH_A_THREAD:
        # This starts the disk now, and not only at the closing sync.
        with contextlib.suppress(OSError):
            os.posix_fadvise(descriptor, offset, written, os.POSIX_FADV_DONTNEED)
    return zlib.crc32(piece.data), written


def _fill(
    dataset: Any, array: Array | Column, descriptor: int, pool: ThreadPoolExecutor, threads: int
) -> None:
    checksum, offset, written = 0, dataset.id.get_offset(), 0
    in_flight = collections.deque[Future[tuple[int, int]]]()
    for piece in _pieces(array):
        if dataset.nbytes < _WORTH_A_THREAD or not threads:
            checksum = checksums.joined(
                checksum, *_write_piece(descriptor, piece, offset + written)
            )
        else:
            in_flight.append(pool.submit(_write_piece, descriptor, piece, offset + written))
        written += len(piece)
        while len(in_flight) > threads:
            checksum = checksums.joined(checksum, *in_flight.popleft().result())
    for future in in_flight:
        checksum = checksums.joined(checksum, *future.result())
    assert written == dataset.nbytes, dataset.name
    dataset.attrs["crc32"] = np.uint32(checksum)


def _laid_out_early() -> Any:
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return options


def write_tree(path: Path, kind: str, tree: Saved, threads: int = 1) -> None:
    """Each part is a group, with its facts as JSON in the dataset `facts`.

    With no threads the caller's does the work, and needs next to no memory.
    """
    threads = threads and min(threads + 1, MOST_THREADS)  # one is always waiting for the disk
    with _PatientFile(path, "w+") as raw, ThreadPoolExecutor(threads or 1) as pool:
        # The 1.10 layout has checksums on HDF5's own records too.
        with h5py.File(raw, "w", libver=("v110", "v110")) as file:
            file.attrs["format"], file.attrs["format_version"] = np.bytes_(kind), FORMAT_VERSION
            for name, array in _flattened(tree):
                dataset = file.create_dataset(
                    name, array.shape, array.dtype, dcpl=_laid_out_early()
                )
                _fill(dataset, array, raw.fileno(), pool, threads)
        if raw.failure is not None:
            raise raw.failure
