"""From a path and `--set` options to a checked job and its points."""

import contextlib
import dataclasses
import itertools
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.active import ActiveChoice
from cdfci_hpc.job.document import Document
from cdfci_hpc.job.molecules import FRAME, Molecules
from cdfci_hpc.job.points import PLACEHOLDER, Point, fill_in, folder_name
from cdfci_hpc.job.schema import MOST_POINTS, Job, Variation
from cdfci_hpc.job.sections import KeyPath
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.job.sums import parse_sum
from cdfci_hpc.job.text import read_text
from cdfci_hpc.job.validation import KeyProblem, validate
from cdfci_hpc.job.variants import ATOMS, NAMED, keys_at, with_molecules


def _is_fcidump(path: Path) -> bool:
    if path.suffix.lower() in (".yaml", ".yml"):
        return False
    with contextlib.suppress(OSError, EOFError, ValueError, zlib.error), path.open("rb") as file:
        start = file.read(4096)
        if start.startswith(b"\x1f\x8b") or "fcidump" in path.name.lower():
            return True
        return re.search(rb"(?im)^\W*[&$]\s*FCI", start.replace(b"\0", b"")) is not None
    return False


class JobFile:
    def __init__(self, path: Path, overrides: list[str]) -> None:
        self.path, self.document = path, Document(str(path))
        self.is_bare_fcidump = _is_fcidump(path)
        if self.is_bare_fcidump:
            self.document.data["fcidump"] = path.name
        else:
            self.document.read(read_text(path))
        for assignment in overrides:
            self.document.override(assignment)
        data = self.document.data
        if isinstance(data.get("solver"), dict) and "orbitals" in data["solver"]:
            data["orbitals"] = data["solver"].pop("orbitals")
        if isinstance(data.get("fcidump"), list) and isinstance(data.setdefault("scan", {}), dict):
            data["scan"]["fcidump"], data["fcidump"] = data["fcidump"], "{fcidump}"
        self._variants: dict[str, tuple[Job, Molecules | None]] = {}
        with self.located():
            variation = validate(Variation, {k: data[k] for k in vars(Variation()) if k in data})
            self.scan = with_molecules(variation)
            self._add_frames()
            self.points = self._points()
            self.sums = {n: parse_sum(n, text, self.scan) for n, text in variation.sums.items()}
        self.job = self.points[0].job
        """For the keys that all points share."""

    def _place(self, path: KeyPath, values: dict[str, str]) -> str:
        """A named molecule's own key, or else the one that all share."""
        if path[:1] in (("molecule",), ("state",)) and NAMED in values:
            entry = "molecules", values[NAMED]
            for own in ((*entry, *path[1:]), (*entry, *path)):
                if own in self.document.places:
                    return self.document.place(own)
            if entry in self.document.places and path not in self.document.places:
                return self.document.place(entry)
        return self.document.place(path)

    @contextlib.contextmanager
    def located(self, values: dict[str, str] | None = None) -> Iterator[None]:
        """Adds the file and line to a message that begins with a key. `values` are of its point."""
        try:
            yield
        except KeyProblem as problem:
            raise InputError(f"{self._place(problem.path, values or {})}: {problem}") from None
        except InputError as error:
            key = re.match(
                r"((?:molecule|state|solver|resources|plot|orbitals|nevpt2|spin_orbit)[\w.]*)[: ]",
                str(error),
            )
            if not key:
                raise
            place = self._place(tuple(key[1].split(".")), values or {})
            raise InputError(f"{place}: {error}") from None

    def resources_with(self, overrides: list[str]) -> Resources:
        for assignment in overrides:
            if assignment.lower().startswith("resources"):
                self.document.override(assignment)
        with self.located():
            return validate(Job, keys_at(self.document.data, self._first_values())[0]).resources

    def beside(self, name: str) -> Path:
        return self.path.parent / name

    def _first_values(self) -> dict[str, str]:
        return {name: own[0] for name, own in self.scan.items()}

    def _variant(self, values: dict[str, str]) -> tuple[Job, Molecules | None, set[str]]:
        """The checked job at a point, and the variables that have changed its keys."""
        keys, used = keys_at(self.document.data, values)
        if (name := repr([values[variable] for variable in sorted(used)])) not in self._variants:
            job, place = validate(Job, keys), self._place(ATOMS, values)
            molecules = None
            if job.molecule:
                molecules = Molecules(job, self.path.parent, place, "charge" in keys["molecule"])
            self._variants[name] = job, molecules
        return *self._variants[name], used

    def _add_frames(self) -> None:
        """A file with several frames is a scan over them, unless the job chooses some."""
        with self.located(self._first_values()):
            molecules = self._variant(self._first_values())[1]
            is_one_source = molecules and not PLACEHOLDER.search(molecules.spec.atoms)
            if molecules and is_one_source and (count := len(molecules.frames({}))) > 1:
                self.scan = {FRAME: [str(number + 1) for number in range(count)]} | self.scan
                self.document.places.setdefault(("scan",), self.document.place(ATOMS))

    def _points(self) -> list[Point]:
        scan, points, used = self.scan, [], set[str]()
        if math.prod(map(len, scan.values())) > MOST_POINTS:
            raise KeyProblem(("scan",), f"more than {MOST_POINTS} points")
        grid = (
            dict(zip(scan, values, strict=True)) for values in itertools.product(*scan.values())
        )
        for values in {folder_name(v): v for v in grid}.values():
            with self.located(values):
                point, own = self._point(values)
                points.append(self._with_first(point))
                used |= own
        for name in (name for name in scan if name not in used):
            where = "fcidump" if points[0].fcidump else "molecule"
            raise KeyProblem(("scan", name), f"{{{name}}} is not used in `{where}` or `state`")
        return points

    def _fcidump_point(self, job: Job, values: dict[str, str]) -> tuple[Point, set[str]]:
        name = str(job.fcidump)
        used = set() if self.is_bare_fcidump else set(PLACEHOLDER.findall(name))
        for variable in sorted(used - set(values)):
            raise KeyProblem(("fcidump",), f"{{{variable}}} is not a variable of `scan`")
        path = self.beside(fill_in(name, values) if used else name)
        return Point(job, values, fcidump=path, place=self.document.place(("fcidump",))), used

    def _point(self, values: dict[str, str]) -> tuple[Point, set[str]]:
        job, molecules, used = self._variant(values)
        point, more = molecules.point(values) if molecules else self._fcidump_point(job, values)
        return point, used | more

    def point(self, values: dict[str, str]) -> Point | None:
        """At any values of the variables. None if they name a molecule that the job lacks."""
        if (named := self.document.data.get("molecules")) and values[NAMED] not in named:
            return None
        with self.located(values):
            return self._with_first(self._point(values)[0])

    def _with_first(self, point: Point) -> Point:
        """The first of the points that differ only in their geometry chooses the active space.
        Counts by irrep are the same space everywhere, and another molecule has its own."""
        choice = point.job.molecule and point.job.molecule.active
        if not isinstance(choice, ActiveChoice) or choice.irreps:
            return point
        kept = {name: point.values[name] for name in self._variant(point.values)[2]}
        first = self._point(self._first_values() | kept)[0]
        is_alike = [name for name, _ in first.atoms] == [name for name, _ in point.atoms]
        if first.atoms == point.atoms or not is_alike or first.job != point.job:
            return point
        return dataclasses.replace(point, first_atoms=first.atoms)
