"""Reads a small text file, however an editor saved it."""

import codecs
import re
from pathlib import Path

from cdfci_hpc.errors import InputError

_LARGEST = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | {"\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None}
)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if 0 in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if len(raw) > _LARGEST:
        raise InputError(f"{path}: too large to be a job, geometry or table")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # Keys and values are ASCII, so a wrong guess can garble only comments and file names.
        text = raw.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text).translate(_LOOKALIKES)
