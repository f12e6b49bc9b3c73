"""scan.json, which lists a scan's points, and the tables that are made from their results."""

import itertools
import json
import math
import re
import time
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cdfci_hpc.job.points import folder_name, scan_value
from cdfci_hpc.job.variants import NAMED
from cdfci_hpc.store import differences, shapes
from cdfci_hpc.store.files import is_there, read_json, write_csv, write_json
from cdfci_hpc.store.following import followed
from cdfci_hpc.store.results import read_result
from cdfci_hpc.units import PER_HARTREE

INDEX, CURVE, SUMS = "scan.json", "curve.csv", "sums.csv"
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


def _all_but_geometry(result: dict[str, Any]) -> str:
    problem = result["problem"] | {"fcidump": None, "the scan's first geometry": None}
    problem["molecule.atoms"] = sorted(atom[0] for atom in problem.get("molecule.atoms", []))
    return json.dumps({key: value for key, value in problem.items() if value}, sort_keys=True)


@dataclass
class Entry:
    values: dict[str, str]
    failure: str | None = None
    result: dict[str, Any] | None = None
    is_due: bool = False
    """The job asks for more than the result, if any, gives."""

    @property
    def name(self) -> str:
        return folder_name(self.values)

    @property
    def status(self) -> str:
        if self.failure is not None:
            return "failed"
        return "pending" if self.is_due or self.result is None else str(self.result["status"])


@dataclass
class Scan:
    folder: Path
    entries: list[Entry] = field(default_factory=list)
    metadata: dict[str, Any] = field(default_factory=dict)
    """What plots need to know of the job."""
    _next_write: float = 0.0

    @staticmethod
    def read(folder: Path) -> "Scan | None":
        if (index := read_json(folder / INDEX, shapes.SCAN)) is None:
            return None
        entries = [Entry(p["values"], p["failure"], None, p["is_due"]) for p in index["points"]]
        for entry in entries:
            entry.result = read_result(folder / entry.name)
        return Scan(folder, entries, index["facts"])

    def sort(self) -> None:
        """By value where all are numbers; otherwise the order stays as it was given."""
        if all(
            isinstance(scan_value(v), float)
            for entry in self.entries
            for v in entry.values.values()
        ):
            self.entries.sort(key=lambda entry: [scan_value(v) for v in entry.values.values()])

    @property
    def unit(self) -> str:
        return str(self.metadata.get("energy_unit", "Ha"))

    def solved(self) -> list[tuple[Entry, dict[str, Any]]]:
        return [(e, e.result) for e in self.entries if e.result and not e.failure]

    def series(self) -> list[list[tuple[Entry, dict[str, Any]]]]:
        """The points with a result, in groups of one molecule that differ only in its geometry."""
        groups = defaultdict(list)
        for entry, result in self.solved():
            groups[entry.values.get(NAMED), _all_but_geometry(result)].append((entry, result))
        return list(groups.values())

    def relative(self) -> dict[str, differences.Energy]:
        """By point, from the lowest limit."""
        solved = self.solved()
        energies = differences.relative([(entry.values, result) for entry, result in solved])
        return {entry.name: energy for (entry, _), energy in zip(solved, energies, strict=True)}

    def sums(self) -> list[differences.Sum]:
        points = [entry.values for entry in self.entries]
        solved = [(entry.values, result) for entry, result in self.solved()]
        return differences.sums_of(self.metadata.get("sums", {}), points, solved)

    def changes(self) -> dict[str, str]:
        """By point: how its state or orbitals differ from those of the one before in its series."""

        def traits(result: dict[str, Any]) -> dict[str, Any]:
            lowest = result["states"][0]
            occupations = ", ".join(
                f"{k} {n}" for k, n in sorted(result["scf_occupations"].items())
            )
            return {
                "irrep": lowest["irrep"],
                "multiplicity": lowest["multiplicity"],
                "term": lowest.get("term"),
                "SCF occupations": occupations,
            }

        solved = (
            [(e.name, traits(result)) for e, result in own if e.status != "interrupted"]
            for own in self.series()
        )
        changes = {}
        for (before, old), (name, new) in itertools.chain(*map(itertools.pairwise, solved)):
            differing = [key for key in old if old[key] != new[key] and old[key] and new[key]]
            found = [f"{key} from {old[key]} to {new[key]}" for key in differing]
            if found:
                changes[name] = f"a change after {before}: {'; '.join(found)}"
        return changes

    def _row(self, entry: Entry, change: str | None, curves: dict[int, str]) -> dict[str, Any]:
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

    @property
    def may_write(self) -> bool:
        """Each writing goes over all points, so a long table is not written after every one."""
        return time.monotonic() >= self._next_write

    def write(self) -> None:
        began = time.thread_time()
        try:
            self._write()
        finally:
            spent = time.thread_time() - began
            self._next_write = time.monotonic() + spent / _WRITING_SHARE * (spent > _NO_DELAY)

    def _write(self) -> None:
        points = [
            {"values": e.values, "failure": e.failure, "is_due": e.is_due} for e in self.entries
        ]
        write_json(self.folder / INDEX, {"facts": self.metadata, "points": points})
        self._write_curve()
        self._write_sums()

    def _with_variables(self, taken: list[str]) -> dict[str, str]:
        """The column of each variable. No name has a full stop, so these cannot collide in turn."""
        return {
            name: f"scan.{name}" if name in (*taken, "format_version") else name
            for name in (self.entries[0].values if self.entries else ())
        }

    def _relative_columns(self, energy: differences.Energy | None) -> dict[str, float | None]:
        """In hartree, and then in the job's unit."""
        columns = {}
        for unit in dict.fromkeys(("Ha", self.unit)):
            suffix = (
                "" if unit == "Ha" else "_" + re.sub(r"\W", "_", unit.lower()).removeprefix("1_")
            )
            for name, key in (("energy", "value"), ("uncertainty", "uncertainty")):
                value = _finite(getattr(energy, key) * PER_HARTREE[unit]) if energy else None
                columns[f"relative_{name}{suffix}"] = value
        return columns

    def _write_curve(self) -> None:
        changes, relative, names = self.changes(), self.relative(), dict[int, str]()
        for results in ([result for _, result in own] for own in self.series()):
            curves = followed(results) if any(len(r["states"]) > 1 for r in results) else []
            names |= {id(state): curve.name for curve in curves for state in curve.states.values()}
        rows = [self._row(entry, changes.get(entry.name), names) for entry in self.entries]
        last = [*self._relative_columns(None), "folder", "warnings"]
        own = [c for c in dict.fromkeys(key for row in rows for key in row) if c not in last] + last
        variables = self._with_variables(own)
        for entry, row in zip(self.entries, rows, strict=True):
            row |= {variables[name]: scan_value(text) for name, text in entry.values.items()}
            row |= self._relative_columns(relative.get(entry.name))
        write_csv(self.folder / CURVE, [*variables.values(), *own], rows)

    def _write_sums(self) -> None:
        variables, rows = self._with_variables(["sum", *_SUM_COLUMNS]), []
        for own in self.sums():
            unit = "Ha" if own.is_total else self.unit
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
        if rows or is_there(self.folder / SUMS):
            write_csv(self.folder / SUMS, ["sum", *variables.values(), *_SUM_COLUMNS], rows)
