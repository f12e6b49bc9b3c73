"""Writes files so that a crash leaves the old one or the new one, and reads them back."""

import contextlib
import csv
import errno
import glob
import io
import json
import os
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from cdfci_hpc.errors import InputError
from cdfci_hpc.store.shapes import Shape, has_shape

FORMAT_VERSION = 3
"""Of every stored file. A change that an older reader would misread raises it, with a migration."""


T = TypeVar("T")
PASSING = (
    errno.ESTALE,
    errno.EIO,
    errno.ETIMEDOUT,
    errno.EAGAIN,
    errno.EBUSY,
    errno.ENOTCONN,
    errno.ESHUTDOWN,
)
"""What a network file system says while a server fails over."""
RETRY_SECONDS = (0.1, 0.5, 2.0, 8.0, 30.0)


def patiently(attempt: Callable[[], T]) -> T:
    """Tries again after an error that may pass."""
    for pause in RETRY_SECONDS:
        try:
            return attempt()
        except OSError as error:
            if error.errno not in PASSING:
                raise
        time.sleep(pause)
    return attempt()


def is_there(path: Path) -> bool:
    """`Path.exists` takes any error for a missing file from Python 3.14 on."""
    try:
        patiently(lambda: os.stat(path))  # noqa: PTH116
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def check_version(path: Path, version: Any) -> None:
    if int(version) > FORMAT_VERSION:
        raise InputError(f"{path}: format {version} comes from a newer release; upgrade cdfci-hpc")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path, is_shared: bool = False) -> Iterator[Path]:
    """Gives a scratch file, which takes the place of `path` once it is whole and on the disk.

    One that other processes write to has a new name, which none that is left over can know.
    """
    scratch = path.with_name(f".{path.name}.part")
    if is_shared:
        for left_over in path.parent.glob(f".{glob.escape(path.name)}*.part"):
            left_over.unlink(missing_ok=True)
        scratch = path.absolute().with_name(f".{path.name}.{secrets.token_hex(8)}.part")
    try:
        yield scratch
        sync(scratch)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        sync(path.parent)


def unused_name(path: Path) -> Path:
    """`name-1.ext`, or the first such that is free."""
    number = 1
    while is_there(candidate := path.with_stem(f"{path.stem}-{number}")):
        number += 1
    return candidate


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    def attempt() -> None:
        with replacing(path) as scratch:
            scratch.write_text(
                json.dumps({"format_version": FORMAT_VERSION, **data}, indent=1) + "\n"
            )

    patiently(attempt)


def read_json(path: Path, shape: Shape) -> dict[str, Any] | None:
    """None if the file is missing or damaged: each of ours can be made again."""
    try:
        data = json.loads(patiently(path.read_text))
        version = int(data["format_version"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    check_version(path, version)
    return dict(data) if has_shape(data, shape) else None


def why_unread(path: Path) -> str:
    """For a file that `read_json` did not give."""
    if is_there(path):
        return f"{path} is damaged; the command that made it makes it again"
    return f"{path.parent}: there is no {path.name}"


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def csv_lines(rows: Iterable[Sequence[Any]]) -> str:
    """The writer quotes only the line ends that it would write itself, so it is given both."""
    lines = []
    for row in rows:
        csv.writer(text := io.StringIO(), lineterminator="\r\n").writerow(map(_cell, row))
        lines.append(text.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    body = ([*map(row.get, columns), row.get("format_version", FORMAT_VERSION)] for row in rows)
    with replacing(path) as scratch:
        scratch.write_text(csv_lines([[*columns, "format_version"], *body]), encoding="utf-8")
