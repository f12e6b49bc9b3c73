"""A table of energies to compare a curve with."""

import re
from pathlib import Path

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.quantities import number
from cdfci_hpc.job.text import read_text


def read_reference(path: Path) -> list[tuple[float, float]]:
    """Two columns, the scan variable and the energy, below any heading."""
    rows: list[tuple[float, float]] = []
    for line_number, line in enumerate(read_text(path).split("\n"), 1):
        line = line.partition("#")[0].strip()
        fields = re.split(
            r"\s*[;\t]\s*" if re.search("[;\t]", line) else r"[,\s]+", line.replace('"', "")
        )
        try:
            rows.append((number(fields[0]), number(fields[1] if len(fields) > 1 else "")))
        except ValueError as error:
            if any(fields) and (rows or re.match(r"[-+]?\.?\d", line)):
                raise InputError(f"{path}, line {line_number}: {error}") from None
    if not rows:
        raise InputError(f"{path}: no rows with a scan value and an energy")
    return rows
