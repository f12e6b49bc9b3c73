"""history.csv: the convergence trace."""

import contextlib
import csv
import math
from dataclasses import dataclass, field
from pathlib import Path

from cdfci_hpc.runtime.task import Activity
from cdfci_hpc.store.files import FORMAT_VERSION, check_version, csv_lines, write_csv

NAME = "history.csv"


@dataclass(frozen=True)
class Moment:
    seconds: float
    iterations: int
    energy: float
    estimated_error: float
    determinants: int
    memory_bytes: int
    activity: Activity | None = field(default=None, compare=False)
    """Only for the progress line."""
    format_version: int = FORMAT_VERSION
    limit_energy: float | None = None
    limit_uncertainty: float | None = None
    """Of the lowest state, and the largest over the states. Formats 1 and 2 have neither."""
    warnings: tuple[str, ...] = field(default=(), compare=False)
    """That should not wait for the end. They are not stored here."""

    @property
    def limit(self) -> tuple[float, float]:
        if self.limit_energy is None or self.limit_uncertainty is None:
            return self.energy, self.estimated_error
        return self.limit_energy, self.limit_uncertainty


_COLUMNS = ("seconds", "iterations", "energy", "estimated_error", "determinants", "memory_bytes")
_LIMIT_COLUMNS = ("limit_energy", "limit_uncertainty")


def read_history(folder: Path) -> list[Moment]:
    """Passes over a line that a crash left unfinished."""
    moments = []
    with contextlib.suppress(FileNotFoundError), (folder / NAME).open(errors="replace") as file:
        for row in csv.DictReader(line.replace("\0", "") for line in file):
            try:
                version = int(row["format_version"])
                seconds, steps, energy, error, size, memory = (
                    float(row[c] or math.inf) for c in _COLUMNS
                )
                counts = int(size), int(memory)
                limit, unsure = (float(row[c]) if row.get(c) else None for c in _LIMIT_COLUMNS)
                moment = Moment(
                    seconds, int(steps), energy, error, *counts, None, version, limit, unsure
                )
            except (KeyError, TypeError, ValueError, OverflowError):
                continue
            check_version(folder / NAME, version)
            moments.append(moment)
    return moments


def restart_history(folder: Path, seconds: float) -> None:
    """Keeps what led to a checkpoint of this age."""
    kept = (vars(moment) for moment in read_history(folder) if moment.seconds < seconds)
    write_csv(folder / NAME, _COLUMNS + _LIMIT_COLUMNS, kept)


def append_history(folder: Path, moment: Moment) -> None:
    row = [getattr(moment, name) for name in (*_COLUMNS, *_LIMIT_COLUMNS, "format_version")]
    with (folder / NAME).open("a") as file:
        file.write(csv_lines([row]))
