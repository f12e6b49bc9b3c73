"""From a path and `--set` options to a checked job and its points."""

import contextlib
import itertools
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.document import Document
from cdfci_hpc.job.geometry import parse_atoms, xyz_body
from cdfci_hpc.job.points import PLACEHOLDER, Point, fill_in, folder_name
from cdfci_hpc.job.schema import MOST_POINTS, Job
from cdfci_hpc.job.sections import KeyPath
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.job.text import read_text
from cdfci_hpc.job.validation import KeyProblem, validate

_RESERVED = (
    "energy",
    "status",
    "estimated_error",
    "spin_square",
    "format_version",
    "iterations",
    "determinants",
    "seconds",
    "irrep",
    "folder",
    "warnings",
)
"""Columns of curve.csv."""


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
            self.points = self._points()

    @contextlib.contextmanager
    def located(self) -> Iterator[None]:
        """Adds the file and line to a message that begins with a key."""
        try:
            yield
        except KeyProblem as problem:
            raise InputError(f"{self.document.place(problem.path)}: {problem}") from None
        except InputError as error:
            key = re.match(r"((?:molecule|state|solver|resources|plot)[\w.]*)[: ]", str(error))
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

    def _points(self) -> list[Point]:
        scan = self.job.scan
        if math.prod(map(len, scan.values())) > MOST_POINTS:
            raise KeyProblem(("scan",), f"more than {MOST_POINTS} points")
        grid = (
            dict(zip(scan, values, strict=True)) for values in itertools.product(*scan.values())
        )
        return [self.point(values) for values in {folder_name(v): v for v in grid}.values()]

    def _filled(self, key: KeyPath, templates: list[str], values: dict[str, str]) -> str:
        """The last of the templates, filled in. Between them they use each scan variable."""
        used = {name for template in templates for name in PLACEHOLDER.findall(template)}
        for name in sorted(used - set(values)):
            raise KeyProblem(key, f"{{{name}}} is not a variable of `scan`")
        for name in values:
            if name not in used or name in _RESERVED:
                cause = (
                    "this name is reserved"
                    if name in used
                    else f"{{{name}}} is not used in {'.'.join(key)}"
                )
                raise KeyProblem(("scan", name), cause)
        return fill_in(templates[-1], values)

    def point(self, values: dict[str, str]) -> Point:
        job = self.job
        if job.molecule is None:
            name = str(job.fcidump)
            path = self.beside(
                name if self.is_bare_fcidump else self._filled(("fcidump",), [name], values)
            )
            return Point(job, values, fcidump=path, place=self.document.place(("fcidump",)))
        key, templates, source = ("molecule", "atoms"), [job.molecule.atoms], ""
        try:
            if re.fullmatch(r"(?i).*\.xyz", name := job.molecule.atoms.strip()):
                text = read_text(path := self.beside(fill_in(name, values)))
                source = f"{path}: "
                templates.append(xyz_body(text))
            atoms = parse_atoms(self._filled(key, templates, values), job.molecule.unit)
        except KeyProblem:
            raise
        except ValueError as error:
            raise KeyProblem(key, f"{source}{error}") from None
        return Point(job, values, atoms=atoms, place=self.document.place(key))
