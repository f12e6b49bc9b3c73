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
from cdfci_hpc.job.molecules import ATOMS, FRAME, Molecules
from cdfci_hpc.job.points import PLACEHOLDER, Point, fill_in, folder_name
from cdfci_hpc.job.schema import MOST_POINTS, Job
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.job.text import read_text
from cdfci_hpc.job.validation import KeyProblem, validate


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
        with self.located():
            self.job = validate(Job, data)
            self._molecules = self._open_molecule() if self.job.molecule else None
            self.points = self._points()

    @contextlib.contextmanager
    def located(self) -> Iterator[None]:
        """Adds the file and line to a message that begins with a key."""
        try:
            yield
        except KeyProblem as problem:
            raise InputError(f"{self.document.place(problem.path)}: {problem}") from None
        except InputError as error:
            key = re.match(
                r"((?:molecule|state|solver|resources|plot|orbitals|nevpt2|spin_orbit)[\w.]*)[: ]",
                str(error),
            )
            if not key:
                raise
            raise InputError(f"{self.document.place(tuple(key[1].split('.')))}: {error}") from None

    def resources_with(self, overrides: list[str]) -> Resources:
        for assignment in overrides:
            if assignment.lower().startswith("resources"):
                self.document.override(assignment)
        with self.located():
            return validate(Job, self.document.data).resources

    def beside(self, name: str) -> Path:
        return self.path.parent / name

    def _open_molecule(self) -> Molecules:
        """A file with several frames is a scan over them, unless the job chooses some."""
        states_charge = "charge" in self.document.data["molecule"]
        molecules = Molecules(self.job, self.path.parent, self.document.place(ATOMS), states_charge)
        is_one_source = not PLACEHOLDER.search(molecules.spec.atoms)
        if is_one_source and (count := len(molecules.frames({}))) > 1:
            scan = {FRAME: [str(number + 1) for number in range(count)]} | self.job.scan
            self.job = molecules.job = dataclasses.replace(self.job, scan=scan)
            self.document.places.setdefault(("scan",), self.document.place(ATOMS))
        return molecules

    def _points(self) -> list[Point]:
        scan = self.job.scan
        if math.prod(map(len, scan.values())) > MOST_POINTS:
            raise KeyProblem(("scan",), f"more than {MOST_POINTS} points")
        grid = (
            dict(zip(scan, values, strict=True)) for values in itertools.product(*scan.values())
        )
        return [self.point(values) for values in {folder_name(v): v for v in grid}.values()]

    def _fcidump_point(self, values: dict[str, str]) -> tuple[Point, set[str]]:
        name = str(self.job.fcidump)
        used = set() if self.is_bare_fcidump else set(PLACEHOLDER.findall(name))
        for variable in sorted(used - set(values)):
            raise KeyProblem(("fcidump",), f"{{{variable}}} is not a variable of `scan`")
        path = self.beside(fill_in(name, values) if used else name)
        return Point(self.job, values, fcidump=path, place=self.document.place(("fcidump",))), used

    def point(self, values: dict[str, str]) -> Point:
        point, used = (self._molecules.point if self._molecules else self._fcidump_point)(values)
        for name in values:
            if name not in used:
                key = "molecule.atoms" if self._molecules else "fcidump"
                raise KeyProblem(("scan", name), f"{{{name}}} is not used in {key}")
        return self._with_first(point)

    def _with_first(self, point: Point) -> Point:
        """Counts by irrep are the same space everywhere, and another molecule has its own."""
        choice = point.job.molecule and point.job.molecule.active
        if self._molecules is None or not isinstance(choice, ActiveChoice) or choice.irreps:
            return point
        first = self._molecules.point({name: own[0] for name, own in self.job.scan.items()})[0]
        is_alike = [name for name, _ in first.atoms] == [name for name, _ in point.atoms]
        if first.atoms == point.atoms or not is_alike or first.job != point.job:
            return point
        return dataclasses.replace(point, first_atoms=first.atoms)
