"""The fast reader of FCIDUMP lines."""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import library, pointer


@dataclass(frozen=True)
class ParsedLines:
    value: Floats
    index: Array
    line: Array
    """Of each record, counted from 0."""
    lines: int
    """How many were read without fault."""
    ok: bool


def parse_integrals(text: bytes, may_touch: bool = False) -> ParsedLines:
    """`may_touch`: indices of three columns each may have run together."""
    if not text.endswith(b"\n"):
        text += b"\n"
    room = len(text) // len(b"0 0 0 0 0\n") + 1
    value, index, line = np.empty(room), np.empty((room, 4), np.int32), np.empty(room, np.int32)
    parsed = library(1).cdfci_parse_integrals(
        text, len(text), may_touch, pointer(value), pointer(index), pointer(line)
    )
    count = parsed.records
    return ParsedLines(value[:count], index[:count], line[:count], parsed.lines, bool(parsed.ok))
