"""scan.json, which lists a scan's points, and those points' results."""

import itertools
import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.points import folder_name, scan_value
from cdfci_hpc.job.variants import NAMED
from cdfci_hpc.store import differences, shapes
from cdfci_hpc.store.files import is_there, read_json, write_json
from cdfci_hpc.store.results import read_result

INDEX = "scan.json"


def refuse_a_scan(folder: Path) -> None:
    if is_there(folder / INDEX):
        raise InputError(f"{folder}: it holds a scan, so give the folder of one point")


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

    @staticmethod
    def read(folder: Path) -> "Scan | None":
        if (index := read_json(folder / INDEX, shapes.SCAN)) is None:
            return None
        entries = [Entry(p["values"], p["failure"], None, p["is_due"]) for p in index["points"]]
        for entry in entries:
            entry.result = read_result(folder / entry.name)
        return Scan(folder, entries, index["facts"])

    def write_index(self) -> None:
        points = [
            {"values": e.values, "failure": e.failure, "is_due": e.is_due} for e in self.entries
        ]
        write_json(self.folder / INDEX, {"facts": self.metadata, "points": points})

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
