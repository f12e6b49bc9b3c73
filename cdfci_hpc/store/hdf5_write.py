"""Writes a tree of arrays as HDF5, with a CRC-32 on every dataset.

The library only lays the file out, on rank 0. The threads of every rank then
checksum its rows, and write them to their places.
"""

import collections
import contextlib
import io
import itertools
import json
import math
import os
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.runtime.communicator import Communicator
from cdfci_hpc.store import checksums
from cdfci_hpc.store.files import FORMAT_VERSION
from cdfci_hpc.store.tree import Column, PartialSum, Shard, Tree

PIECE_BYTES = 1 << 21
MOST_THREADS = 32
"""Each checksums a gigabyte a second, and no disk takes more than they do together."""
_HELD_BY_A_PIECE = 1 << 22
"""The most that a `Column` makes at once: 65,536 keys of 256 orbitals."""
_WORTH_A_THREAD = 1 << 18
_PAGE = 1 << 16
"""Two nodes must not write to one page: NFS may send all of it, and undo the other's bytes."""

Scrap = tuple[int, Array]
"""Bytes that rank 0 is to write, and their place."""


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


def _flattened(tree: Tree, prefix: str = "") -> Iterator[tuple[str, Array | Column]]:
    yield f"{prefix}facts", np.array([json.dumps(tree.metadata).encode()])
    yield from ((prefix + name, array) for name, array in tree.arrays.items())
    for name, part in tree.parts.items():
        yield from _flattened(part, f"{prefix}{name}/")


def _placed(array: Array | Column, offset: int) -> Iterator[Scrap]:
    """Its bytes, in pieces."""
    end = offset + _size(array)
    for rows in array.pieces() if isinstance(array, Column) else [array]:
        raw = np.ascontiguousarray(rows).reshape(-1).view(np.uint8)
        for first in range(0, len(raw), PIECE_BYTES):
            yield offset + first, raw[first : first + PIECE_BYTES]
        offset += len(raw)
    assert offset == end


def _write_piece(descriptor: int, piece: Array, offset: int) -> None:
    written = 0
    while written < len(piece):
        written += os.pwrite(descriptor, piece[written:].data, offset + written)
    if written >= _WORTH_A_THREAD:
        # This starts the disk now, and not only at the closing sync.
        with contextlib.suppress(OSError):
            os.posix_fadvise(descriptor, offset, written, os.POSIX_FADV_DONTNEED)


def _size(array: Array | Column) -> int:
    return math.prod(array.shape) * array.dtype.itemsize


class _Writer:
    """One rank's part in a file."""

    def __init__(
        self, descriptor: int | None, is_rank_zero: bool, pool: ThreadPoolExecutor, threads: int
    ) -> None:
        """With no descriptor, this rank cannot reach the file."""
        self._descriptor, self._is_rank_zero = descriptor, is_rank_zero
        self._pool, self._threads = pool, threads
        self.scraps: list[Iterable[Scrap]] = []

    def _piece(self, piece: Array, offset: int, own: range) -> tuple[int, int]:
        first, end = (
            min(max(at - offset, 0), len(piece)) for at in (own.start, max(own.start, own.stop))
        )
        if self._descriptor is not None:
            _write_piece(self._descriptor, piece[first:end], offset + first)
            edges = ((offset, piece[:first]), (offset + end, piece[end:]))
            self.scraps.append([(at, edge.copy()) for at, edge in edges if len(edge)])
        return zlib.crc32(piece.data), len(piece)

    def write(self, array: Array | Column, offset: int) -> int:
        """Returns the checksum."""
        end, page = offset + _size(array), 1 if self._is_rank_zero else _PAGE
        own, checksum = range(-(-offset // page) * page, end // page * page), 0
        if self._descriptor is None:
            self.scraps.append(_placed(array, offset))
        in_flight = collections.deque[Future[tuple[int, int]]]()
        for at, piece in _placed(array, offset):
            if _size(array) < _WORTH_A_THREAD or not self._threads:
                checksum = checksums.joined(checksum, *self._piece(piece, at, own))
            else:
                in_flight.append(self._pool.submit(self._piece, piece, at, own))
            while len(in_flight) > self._threads:
                checksum = checksums.joined(checksum, *in_flight.popleft().result())
        for future in in_flight:
            checksum = checksums.joined(checksum, *future.result())
        return checksum


def _laid_out_early() -> Any:
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return options


class _File:
    """The steps of writing. Each can fail on one rank alone, and none speaks to the others."""

    def __init__(
        self, path: Path, arrays: dict[str, Array | Column], rows: list[dict[str, int]], rank: int
    ) -> None:
        """`rows` has the length of each rank's portions."""
        self._path, self._arrays, self._rows, self._rank = path, arrays, rows, rank
        self.held = contextlib.ExitStack()

    def _row_bytes(self, name: str) -> int:
        return math.prod(self._arrays[name].shape[1:]) * self._arrays[name].dtype.itemsize

    def lay_out(self, kind: str) -> dict[str, int]:
        """Returns where each dataset begins."""
        self._raw = self.held.enter_context(_PatientFile(self._path, "w+"))
        # The 1.10 layout has checksums on HDF5's own records too.
        file = self._file = self.held.enter_context(
            h5py.File(self._raw, "w", libver=("v110", "v110"))
        )
        file.attrs["format"], file.attrs["format_version"] = np.bytes_(kind), FORMAT_VERSION
        offsets = {}
        for name, array in self._arrays.items():
            rows = sum(own[name] for own in self._rows) if name in self._rows[0] else array.shape[0]
            dataset = file.create_dataset(
                name, (rows, *array.shape[1:]), array.dtype, dcpl=_laid_out_early()
            )
            offsets[name] = dataset.id.get_offset() or 0
        if len(self._rows) > 1:  # the others must find the file, and at its full size
            file.flush()
            os.fsync(self._raw.fileno())
        return offsets

    def _descriptor(self) -> int | None:
        if self._rank == 0:
            return self._raw.fileno()
        try:
            descriptor = os.open(self._path, os.O_WRONLY)
        except FileNotFoundError:
            return None
        self.held.callback(os.close, descriptor)
        return descriptor

    def fill(self, offsets: dict[str, int], threads: int) -> tuple[dict[str, int], Iterator[Scrap]]:
        """Returns the checksums of this rank's rows, and what it leaves to the first."""
        descriptor, found = self._descriptor(), {}
        with ThreadPoolExecutor(threads or 1) as pool:
            writer = _Writer(descriptor, self._rank == 0, pool, threads)
            for name, array in self._arrays.items():
                if self._rank == 0 or isinstance(array, Shard):
                    before = sum(own[name] for own in self._rows[: self._rank])
                    found[name] = writer.write(
                        array, offsets[name] + before * self._row_bytes(name)
                    )
        if self._rank and descriptor is not None:
            os.fsync(descriptor)
        return found, itertools.chain.from_iterable(writer.scraps)

    def close(self, scraps: Iterator[Scrap], found: list[dict[str, int]]) -> None:
        """Takes every scrap, even after a failure."""
        for offset, scrap in scraps:
            try:
                _write_piece(self._raw.fileno(), scrap, offset)
            except OSError as error:
                self._raw.failure = error
        for name in self._arrays if self._rank == 0 else ():
            checksum = found[0][name]
            for own, rows in zip(found[1:], self._rows[1:], strict=True):
                if name in own:
                    checksum = checksums.joined(
                        checksum, own[name], rows[name] * self._row_bytes(name)
                    )
            self._file[name].attrs["crc32"] = np.uint32(checksum)
        self.held.close()
        if self._rank == 0 and self._raw.failure is not None:
            raise self._raw.failure


def threads_within(free_bytes: int) -> int:
    """Each holds a piece; one more piece waits for the disk, and one is being made."""
    return max(0, free_bytes // _HELD_BY_A_PIECE - 2)


def write_tree(
    path: Path, kind: str, tree: Tree, threads: int = 1, comm: Communicator | None = None
) -> None:
    """Each part is a group, with its metadata as JSON in the dataset `metadata`.

    With no threads the caller's does the work, and needs next to no memory. A team writes together,
    to a path that no earlier file has had, and fails together.
    """
    threads = threads and min(threads + 1, MOST_THREADS)  # one is always waiting for the disk
    comm, arrays = comm or Communicator(), dict(_flattened(tree))
    for array in arrays.values():
        if isinstance(array, PartialSum):
            array.reduce_to_rank_zero(comm)
    rows = comm.allgather({name: a.shape[0] for name, a in arrays.items() if isinstance(a, Shard)})
    file = _File(path, arrays, rows, comm.rank)
    with file.held:
        offsets = comm.bcast(comm.on_every_rank(lambda: {} if comm.rank else file.lay_out(kind)))
        own, scraps = comm.on_every_rank(lambda: file.fill(offsets, threads))
        found = comm.allgather(own)
        comm.on_every_rank(lambda: file.close(comm.gather_in_turn(scraps), found))
