"""HDF5 files whose every dataset has a CRC-32, and whose writer survives a full disk."""

import contextlib
import io
import json
import math
import os
import re
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.store.files import FORMAT_VERSION, check_version, patiently

_PIECE_BYTES = 1 << 21
_WORTH_FLUSHING = 1 << 18


class Damaged(Exception):
    pass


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
        if size >= _WORTH_FLUSHING:
            # This starts the disk now, and not only at the closing sync.
            with contextlib.suppress(OSError):
                os.posix_fadvise(self.fileno(), self.tell() - size, size, os.POSIX_FADV_DONTNEED)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return 0

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


def row_slices(dataset: Any) -> Iterator[slice]:
    step = max(1, _PIECE_BYTES // (dataset.dtype.itemsize * max(1, math.prod(dataset.shape[1:]))))
    return (slice(first, first + step) for first in range(0, len(dataset), step))


@dataclass
class _Column:
    dataset: Any
    rows: int = 0
    checksum: int = 0


class Writer:
    def __init__(self, file: Any, check: Callable[[], None], helper: ThreadPoolExecutor) -> None:
        self.file, self._check, self._helper = file, check, helper
        self.columns: dict[str, _Column] = {}

    def append(self, name: str, rows: Array, total_rows: int) -> None:
        if name not in self.columns:
            shape = (total_rows, *rows.shape[1:])
            self.columns[name] = _Column(self.file.create_dataset(name, shape, rows.dtype))
        column, rows = self.columns[name], np.ascontiguousarray(rows)
        if len(rows):
            checksum = self._helper.submit(zlib.crc32, rows.data, column.checksum)
            column.dataset[column.rows : column.rows + len(rows)] = rows
            column.rows, column.checksum = column.rows + len(rows), checksum.result()
        self._check()

    def array(self, name: str, array: Array) -> None:
        for rows in row_slices(array):
            self.append(name, array[rows], len(array))

    def facts(self, name: str, facts: dict[str, Any]) -> None:
        self.array(name, np.array([json.dumps(facts).encode()]))


@contextlib.contextmanager
def writing(path: Path, kind: str) -> Iterator[Writer]:
    with _PatientFile(path, "w+") as raw, ThreadPoolExecutor(1) as helper:
        # The 1.10 layout has checksums on HDF5's own records too.
        with h5py.File(raw, "w", libver=("v110", "v110")) as file:
            file.attrs["format"], file.attrs["format_version"] = np.bytes_(kind), FORMAT_VERSION
            writer = Writer(file, raw.check, helper)
            yield writer
            for name, column in writer.columns.items():
                assert column.rows == len(column.dataset), name
                column.dataset.attrs["crc32"] = np.uint32(column.checksum)
        raw.check()


def read_facts(dataset: Any) -> dict[str, Any]:
    return dict(json.loads(dataset[0]))


def _check_dataset(name: str, dataset: Any) -> None:
    if isinstance(dataset, h5py.Dataset):
        checksum = 0
        for rows in row_slices(dataset):
            checksum = zlib.crc32(dataset[rows].data, checksum)
        if checksum != dataset.attrs["crc32"]:
            raise Damaged(f"the checksum of {name} is wrong")


def _open_checked(path: Path, kind: str) -> Any:
    with contextlib.ExitStack() as on_failure:
        try:
            file = on_failure.enter_context(h5py.File(path, "r", locking=False))
            if file.attrs["format"] != kind.encode():
                raise Damaged(f"it is not a {kind}")
            check_version(path, file.attrs["format_version"])
            file.visititems(_check_dataset)
        except (OSError, KeyError, RuntimeError) as error:
            if number := re.search(r"errno = (\d+)", str(error)):
                raise OSError(int(number[1]), os.strerror(int(number[1])), str(path)) from None
            if getattr(error, "errno", None):
                raise
            raise Damaged(str(error).partition("\n")[0][:120]) from None
        on_failure.pop_all()
    return file


def open_checked(path: Path, kind: str) -> Any:
    """Reads the whole file once, so that nothing is built on part of a damaged one."""
    return patiently(lambda: _open_checked(path, kind))
