"""A FCIDUMP's text, whatever its compression, encoding and line ends, a piece at a time."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.kernel.text import parse_integrals

_PIECE = 1 << 20


class LineError(InputError):
    """The reader adds the file's name."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    try:
        with contextlib.ExitStack() as stack:
            raw: Any = stack.enter_context(path.open("rb"))
            if raw.peek(2).startswith(b"\x1f\x8b"):
                raw = stack.enter_context(gzip.open(raw))
            is_wide = raw.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            yield io.TextIOWrapper(raw, "utf-16" if is_wide else "utf-8-sig", errors="replace")
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError("the gzip data is cut short or damaged") from None
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None


@dataclass(frozen=True)
class Records:
    value: Floats
    index: Array
    line: Array

    def __getitem__(self, chosen: Any) -> "Records":
        return Records(self.value[chosen], self.index[chosen], self.line[chosen])

    def __len__(self) -> int:
        return len(self.value)


def _diagnose(line: str, is_last: bool) -> str:
    fields = line.replace(",", " ").split()
    shown = repr(line.strip()[:60])
    if "(" in line or (len(fields) == 6 and "." in fields[1]):
        return "the integrals are complex; only real Hamiltonians are supported"
    if fields and re.match(r"(?i)[-+]?(nan|inf|\*\*|[\d.]+[ed]\+?\d{3,}$)", fields[0]):
        return f"the value is not a finite number: {shown}"
    if is_last and len(fields) < 5:
        return f"the file is cut short, in the middle of {shown}"
    return f"expected `value i j k l`, not {shown}"


def _pieces(stream: IO[str], first_line: int, may_touch: bool) -> Iterator[Records]:
    while text := stream.read(_PIECE):
        text += stream.readline(_PIECE)
        parsed = parse_integrals(text.encode("ascii", "replace"), may_touch)
        if not parsed.ok:
            lines = text.rstrip().split("\n")
            is_last = parsed.lines >= len(lines) - 1 and not stream.read(1)
            bad = text.split("\n")[parsed.lines]
            raise LineError(first_line + parsed.lines, _diagnose(bad, is_last))
        if len(parsed.value):
            yield Records(parsed.value, parsed.index, parsed.line.astype(int) + first_line)
        first_line += parsed.lines


def read_records(
    stream: IO[str], first_line: int, highest: int, use: Callable[[Records], None]
) -> None:
    """Parses each piece while the one before is used. No index can be above `highest`."""
    pieces = _pieces(stream, first_line, may_touch=highest >= 100)
    with ThreadPoolExecutor(1) as thread:
        records = next(pieces, None)
        while records is not None:
            ahead = thread.submit(next, pieces, None)
            use(records)
            records = ahead.result()
