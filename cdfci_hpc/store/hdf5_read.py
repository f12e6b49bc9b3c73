"""Reads what `hdf5_write` wrote. Each byte is read once, and checked as it comes in.

A file is damaged only if its contents are wrong twice over. An error of the file system is tried
again, and is never taken for damage.
"""

import contextlib
import errno
import functools
import json
import math
import os
import re
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.store import checksums
from cdfci_hpc.store.files import check_version, patiently
from cdfci_hpc.store.hdf5_write import MOST_THREADS, PIECE_BYTES
from cdfci_hpc.store.tree import Column, Tree

_ROWS_AT_ONCE = 1 << 15


class Damaged(Exception):
    pass


class Source:
    """Holds the file open, so that a run that saves meanwhile cannot swap it for the next."""

    def __init__(self, path: Path, threads: int) -> None:
        self.path, self.threads = path, min(threads, MOST_THREADS)
        self.descriptors = [patiently(lambda: os.open(path, os.O_RDONLY))]
        self.sign: Dataset | None = None
        """What tells this file from another of the same name."""

    def _read_once(self, out: Array, offset: int) -> None:
        try:
            while len(out):
                if not (count := os.preadv(self.descriptors[-1], [out.data], offset)):
                    raise Damaged("it is cut short")
                out, offset = out[count:], offset + count
        except OSError as error:
            if error.errno == errno.ESTALE:  # that handle will never work again
                self.descriptors.append(os.open(self.path, os.O_RDONLY))
            raise OSError(error.errno, error.strerror, str(self.path)) from None

    def _read_piece(self, out: Array, offset: int) -> tuple[int, int]:
        patiently(lambda: self._read_once(out, offset))
        return zlib.crc32(out.data), len(out)

    def read(self, out: Array, offset: int, checksum: int = 0) -> int:
        """Fills `out`, and returns the checksum carried on over it."""
        raw = out.reshape(-1).view(np.uint8)
        starts = range(0, len(raw), PIECE_BYTES)

        def piece(first: int) -> tuple[int, int]:
            return self._read_piece(raw[first : first + PIECE_BYTES], offset + first)

        with ThreadPoolExecutor(self.threads) as pool:
            for own, size in (pool.map if len(starts) > 1 else map)(piece, starts):
                checksum = checksums.joined(checksum, own, size)
        return checksum

    def close(self) -> None:
        for descriptor in self.descriptors:
            os.close(descriptor)

    def forget_cache(self) -> None:
        with contextlib.suppress(OSError):
            os.posix_fadvise(self.descriptors[-1], 0, 0, os.POSIX_FADV_DONTNEED)


@dataclass(frozen=True)
class Dataset:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int
    checksum: int

    @property
    def _row_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape[1:])

    def damage(self) -> Damaged:
        return Damaged(f"the checksum of {self.name} is wrong")

    def rows(self, source: Source, first: int, end: int) -> tuple[Array, int]:
        """With their own checksum."""
        out = np.empty((end - first, *self.shape[1:]), self.dtype)
        return out, source.read(out, self.offset + first * self._row_bytes)

    def whole(self, source: Source) -> Array:
        out = np.empty(self.shape, self.dtype)
        for _ in range(2):
            if source.read(out, self.offset) == self.checksum:
                return out
            source.forget_cache()
        raise self.damage()

    def pieces(self, source: Source) -> Iterator[Array]:
        """Damage shows only at the last piece."""
        checksum, step = 0, max(1, min(_ROWS_AT_ONCE, PIECE_BYTES // self._row_bytes))
        for first in range(0, self.shape[0], step):
            piece, own = self.rows(source, first, min(first + step, self.shape[0]))
            checksum = checksums.joined(checksum, own, piece.nbytes)
            if first + step >= self.shape[0] and checksum != self.checksum:
                raise self.damage()
            yield piece


@dataclass(frozen=True, kw_only=True)
class StoredColumn(Column):
    source: Source
    dataset: Dataset


def _contents(source: Source, kind: str) -> tuple[int, list[Dataset]]:
    found = []

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            place = item.id.get_offset() or 0
            found.append(Dataset(name, item.shape, item.dtype, place, int(item.attrs["crc32"])))

    try:
        # Through a file object, or HDF5 would share this opening with any that the user has.
        with source.path.open("rb") as raw, h5py.File(raw, "r") as file:
            if file.attrs["format"] != kind.encode():
                raise Damaged(f"it is not a {kind}")
            check_version(source.path, version := int(file.attrs["format_version"]))
            file.visititems(note)
            if not os.path.sameopenfile(source.descriptors[-1], raw.fileno()):
                source.descriptors.append(os.dup(raw.fileno()))
    except (OSError, KeyError, RuntimeError, OverflowError) as error:
        stated = re.search(r"errno = (\d+)", str(error))
        number = getattr(error, "errno", None) or (stated and int(stated[1]))
        if number and number != errno.EINVAL:  # which a damaged address gives
            raise OSError(number, os.strerror(number), str(source.path)) from None
        raise Damaged(str(error).partition("\n")[0][:120]) from None
    return version, found


def _tree(source: Source, datasets: list[Dataset]) -> Tree:
    """A group with no facts of its own, such as `sectors`, only lends its name to its parts."""
    nodes = {"": Tree()} | {
        dataset.name.removesuffix("facts"): Tree(json.loads(dataset.whole(source)[0]))
        for dataset in datasets
        if dataset.name.rpartition("/")[2] == "facts"
    }

    def holder(name: str) -> tuple[Tree, str]:
        prefix = max((p for p in nodes if name.startswith(p)), key=len)
        return nodes[prefix], name.removeprefix(prefix)

    for prefix, node in nodes.items():
        if prefix:
            parent, name = holder(prefix.removesuffix("/"))
            parent.parts[name] = node
    for dataset in datasets:
        parent, name = holder(dataset.name)
        if name != "facts":
            parent.arrays[name] = StoredColumn(
                dataset.shape,
                dataset.dtype,
                functools.partial(dataset.pieces, source),
                functools.partial(dataset.whole, source),
                source=source,
                dataset=dataset,
            )
    return nodes[""]


@contextlib.contextmanager
def opened_tree(path: Path, kind: str, threads: int = 1) -> Iterator[tuple[int, Tree]]:
    """The format version and the tree, whose arrays can be read until the block ends."""
    source = Source(path, threads)
    try:
        look = functools.partial(patiently, lambda: _contents(source, kind))
        try:
            version, datasets = look()
        except Damaged:
            source.forget_cache()
            version, datasets = look()
        source.sign = next((dataset for dataset in datasets if dataset.name == "facts"), None)
        yield version, _tree(source, datasets)
    finally:
        source.close()
