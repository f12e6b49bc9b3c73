"""The tables that are made from a scan's results."""

import math
import re
import time
from dataclasses import dataclass
from typing import Any

from cdfci_hpc.job.points import scan_value
from cdfci_hpc.store import differences
from cdfci_hpc.store.files import is_there, write_csv
from cdfci_hpc.store.following import followed
from cdfci_hpc.store.scan import Entry, Scan
from cdfci_hpc.units import PER_HARTREE

CURVE, SUMS = "curve.csv", "sums.csv"
_WRITING_SHARE, _NO_DELAY = 0.02, 0.02
"""Of one core, at most; and the seconds that any writing may take."""
_PT2_COLUMNS = ("total", "extrapolated", "uncertainty", "standard_error", "determinants")
_LIMIT_COLUMNS = ("energy", "uncertainty", "method")
_EXCITATION_COLUMNS = ("excitation_energy_ev", "excitation_uncertainty_ev")
_COLUMNS = (
    "energy",
    "status",
    "estimated_error",
    "spin_square",
    "irrep",
    "determinants",
    "iterations",
    "seconds",
)
_SUM_COLUMNS = ("energy", "uncertainty", "unit", "solver_uncertainty", "level", "basis_limit")


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _row(entry: Entry, change: str | None, curves: dict[int, str]) -> dict[str, Any]:
    """`curves` has the name of each state's, by the state's `id`."""
    result = entry.result or {}
    row = {column: result.get(column) for column in _COLUMNS} | {"status": entry.status}
    for number, state in enumerate(result.get("states", [])):
        suffix = f"_{number + 1}" if number else ""
        row |= {f"{key}{suffix}": state[key] for key in ("energy", "spin_square", "irrep")}
        limit = state["limit"]
        row |= {f"limit_{key}{suffix}": limit[key] for key in _LIMIT_COLUMNS}
        row |= {f"term{suffix}": state["term"]} if state.get("term") else {}
        row |= {f"curve{suffix}": curves[id(state)]} if id(state) in curves else {}
        keys = _PT2_COLUMNS + _EXCITATION_COLUMNS * bool(number)
        for key in keys if state["pt2"] else ():
            row[f"pt2_{key}{suffix}"] = state["pt2"].get(key)
        for key in ("total", "uncertainty") if state.get("nevpt2") else ():
            row[f"nevpt2_{key}{suffix}"] = state["nevpt2"][key]
    warnings = [*result.get("warnings", []), *filter(None, (change, entry.failure))]
    return row | {"folder": entry.name, "warnings": " | ".join(warnings)}


@dataclass
class ScanWriter:
    """Keeps the index and the tables up to date."""

    scan: Scan
    _next_write: float = 0.0

    @property
    def may_write(self) -> bool:
        """Each writing goes over all points, so a long table is not written after every one."""
        return time.monotonic() >= self._next_write

    def write(self) -> None:
        began = time.thread_time()
        try:
            self.scan.write_index()
            self._write_curve()
            self._write_sums()
        finally:
            spent = time.thread_time() - began
            self._next_write = time.monotonic() + spent / _WRITING_SHARE * (spent > _NO_DELAY)

    def _with_variables(self, taken: list[str]) -> dict[str, str]:
        """The column of each variable. No name has a full stop, so these cannot collide in turn."""
        return {
            name: f"scan.{name}" if name in (*taken, "format_version") else name
            for name in (self.scan.entries[0].values if self.scan.entries else ())
        }

    def _relative_columns(self, energy: differences.Energy | None) -> dict[str, float | None]:
        """In hartree, and then in the job's unit."""
        columns = {}
        for unit in dict.fromkeys(("Ha", self.scan.unit)):
            suffix = (
                "" if unit == "Ha" else "_" + re.sub(r"\W", "_", unit.lower()).removeprefix("1_")
            )
            for name, key in (("energy", "value"), ("uncertainty", "uncertainty")):
                value = _finite(getattr(energy, key) * PER_HARTREE[unit]) if energy else None
                columns[f"relative_{name}{suffix}"] = value
        return columns

    def _write_curve(self) -> None:
        changes, relative, names = self.scan.changes(), self.scan.relative(), dict[int, str]()
        for results in ([result for _, result in own] for own in self.scan.series()):
            curves = followed(results) if any(len(r["states"]) > 1 for r in results) else []
            names |= {id(state): curve.name for curve in curves for state in curve.states.values()}
        rows = [_row(entry, changes.get(entry.name), names) for entry in self.scan.entries]
        last = [*self._relative_columns(None), "folder", "warnings"]
        own = [c for c in dict.fromkeys(key for row in rows for key in row) if c not in last] + last
        variables = self._with_variables(own)
        for entry, row in zip(self.scan.entries, rows, strict=True):
            row |= {variables[name]: scan_value(text) for name, text in entry.values.items()}
            row |= self._relative_columns(relative.get(entry.name))
        write_csv(self.scan.folder / CURVE, [*variables.values(), *own], rows)

    def _write_sums(self) -> None:
        variables, rows = self._with_variables(["sum", *_SUM_COLUMNS]), []
        for own in self.scan.sums():
            unit = "Ha" if own.is_total else self.scan.unit
            row: dict[str, Any] = {variables[k]: scan_value(v) for k, v in own.values.items()}
            row |= {"sum": own.name, "unit": unit}
            rows.append(row)
            row["level"] = "NEVPT2" if own.with_nevpt2 else "limit"
            if energy := own.energy:
                values = energy.value, energy.uncertainty, energy.solver_uncertainty
                columns = "energy", "uncertainty", "solver_uncertainty"
                row |= {
                    c: _finite(v * PER_HARTREE[unit]) for c, v in zip(columns, values, strict=True)
                }
                row["basis_limit"] = "" if energy.basis_step is None else differences.FORMULA
        if rows or is_there(self.scan.folder / SUMS):
            write_csv(self.scan.folder / SUMS, ["sum", *variables.values(), *_SUM_COLUMNS], rows)
