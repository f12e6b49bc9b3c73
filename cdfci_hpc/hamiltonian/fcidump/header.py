"""The Fortran namelist at the top of a FCIDUMP."""

import itertools
import re
from dataclasses import dataclass
from typing import IO

from cdfci_hpc.hamiltonian.fcidump.stream import LineError

_LONGEST_HEADER = 2000
_MOST_VALUES = 1_000_000
"""In all keys, with Fortran's repeats written out."""
_SYNONYMS = {"NORBS": "NORB", "NELECS": "NELEC"}
_END = re.compile(r"(?i)[&$]\s*END\b|/|[&$]\s*$")
_TOKEN = re.compile(r"([A-Za-z_]\w{0,60})\s*(?:\([^)]{0,60}\))?\s*=|([^\s,=]+)")
_FLAG = re.compile(r"[A-Za-z]\w+")
"""A word that stands alone after another key's value, as Dice's KSYM does."""


@dataclass(frozen=True)
class Header:
    values: dict[str, list[str]]
    lines: dict[str, int]
    length: int

    def error(self, key: str, cause: str) -> LineError:
        return LineError(self.lines.get(key, 1), cause)

    def integers(self, key: str) -> list[int]:
        words = self.values.get(key, [])
        for word in words:
            if not re.fullmatch(r"[-+]?\d{1,9}", word, re.ASCII):
                raise self.error(key, f"{key} must be whole numbers, not {word[:20]!r}")
        return [int(word) for word in words]

    def integer(self, key: str, default: int | None = None) -> int:
        numbers = self.integers(key) or ([] if default is None else [default])
        if len(numbers) != 1:
            raise self.error(key, f"the header needs one value for {key}")
        return numbers[0]

    def real(self, key: str) -> float | None:
        if not self.values.get(key):
            return None
        word = self.values[key][0].upper().replace("D", "E")
        if not re.fullmatch(r"[-+]?(\d{1,20}\.?\d*|\.\d+)(E[-+]?0?\d{1,2})?", word, re.ASCII):
            raise self.error(key, f"{key} must be a number, not {word[:20]!r}")
        return float(word)

    def flag(self, key: str) -> bool:
        return any(re.match(r"(?i)\.?T|0*[1-9]", word) for word in self.values.get(key, [])[:1])


def read_header(stream: IO[str]) -> Header:
    values: dict[str, list[str]] = {}
    lines: dict[str, int] = {}
    current: list[str] | None = None
    number = count = 0
    while number < _LONGEST_HEADER and (line := stream.readline(1 << 16)):
        number += 1
        line = re.sub(r"'[^']*'|\"[^\"]*\"", "text", line).split("!")[0]
        if current is None:
            if not line.strip() or line.lstrip().startswith("#"):
                continue
            if not (opening := re.match(r"(?i)\s*[&$]\s*FCI\b", line)):
                raise LineError(number, "this is not a FCIDUMP: it does not begin with &FCI")
            line, current = line[opening.end() :], []
        end = _END.search(line)
        tokens = _TOKEN.findall(line[: end.start()] if end else line)
        for (key, word), (_, next_word) in itertools.pairwise([*tokens, ("", "")]):
            is_flag = current and _FLAG.fullmatch(word) and not re.match(r"[-+\d]", next_word)
            if key or is_flag:
                name = _SYNONYMS.get(name := (key or word).upper(), name)
                current = values[name] = [] if key else ["T"]
                lines[name] = number
                continue
            repeat = re.fullmatch(r"([0-9]{1,4})\*(.+)", word)
            times, word = (int(repeat[1]), repeat[2]) if repeat else (1, word)
            if (count := count + times) > _MOST_VALUES:
                raise LineError(number, f"the header has over {_MOST_VALUES:,} values")
            current += [word] * times
        if end:
            return Header(values, lines, number)
    if current is None:
        raise LineError(1, "this is not a FCIDUMP: it is empty")
    raise LineError(
        max(lines.values(), default=1), "the header has no &END or /; is the file cut short?"
    )
