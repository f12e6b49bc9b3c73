"""A job's `molecule` at one point of its scan: the geometry, and the files that it names."""

import dataclasses
import re
from pathlib import Path

from cdfci_hpc.job.active import ActiveChoice
from cdfci_hpc.job.geometry.atoms import GHOST, Atom, element_of, entry_for, without_label
from cdfci_hpc.job.geometry.files import Frame, frames_of, names_a_file
from cdfci_hpc.job.geometry.lines import CHARGE_LINE, Geometry, parse_geometry
from cdfci_hpc.job.points import PLACEHOLDER, Point, fill_in
from cdfci_hpc.job.quantities import whole_number
from cdfci_hpc.job.schema import Job, Molecule
from cdfci_hpc.job.text import read_text
from cdfci_hpc.job.validation import KeyProblem
from cdfci_hpc.job.variants import ATOMS

FRAME = "frame"
"""The scan variable of a file with several frames."""
_RELATIVISTIC = re.compile(r"(?i)(?!unc|/)(ano|ano[-_]?r.*|.*(dk[h23]*|x2c|zora)([-_].*)?)")
"""The names of basis sets. PySCF's `ano` is ANO-RCC."""


def _table(
    key: str, table: dict[str, str], atoms: tuple[Atom, ...], folder: Path
) -> dict[str, str]:
    """Makes the names of files absolute, which is what tells them from names of sets."""
    names = {name for name, _ in atoms}
    known = names | {name.removeprefix(GHOST) for name in names}
    resolved = {}
    for atom, name in table.items():
        is_file = ("." in name or "/" in name) and (folder / name).is_file()
        resolved[atom] = str((folder / name).absolute()) if is_file else name
    for label in [atom for atom in table if atom not in ("default", without_label(atom))]:
        element = element_of(label)
        is_alone = [element_of(atom) for atom in table].count(element) == 1
        if is_alone and "default" not in table and key == "basis":
            resolved[element] = resolved.pop(label)  # no other entry could serve its element
        elif label not in known and element in map(element_of, names):
            raise KeyProblem(("molecule", key, label), f"no atom has the label {label}")
    return resolved


def _with_needed_labels(atoms: tuple[Atom, ...], *tables: dict[str, str]) -> tuple[Atom, ...]:
    """A label that changes nothing is no part of the problem."""

    def shortest(name: str) -> str:
        plain = without_label(name)
        return plain if all(entry_for(name, t) == entry_for(plain, t) for t in tables) else name

    return tuple((shortest(name), position) for name, position in atoms)


class Molecules:
    def __init__(self, job: Job, folder: Path, place: str, states_charge: bool) -> None:
        """`states_charge`: the job has `molecule.charge`, and not only its default."""
        assert job.molecule is not None
        self.job, self.spec, self.folder, self.place = job, job.molecule, folder, place
        self._states_charge = states_charge
        self._files: dict[Path, list[Frame]] = {}

    def _path(self, values: dict[str, str]) -> Path | None:
        name = self.spec.atoms.strip()
        return self.folder / fill_in(name, values) if names_a_file(name) else None

    def frames(self, values: dict[str, str]) -> list[Frame]:
        path = self._path(values)
        try:
            if path is not None and path not in self._files:
                self._files[path] = frames_of(read_text(path), path.suffix)
            return frames_of(self.spec.atoms) if path is None else self._files[path]
        except ValueError as error:
            source = "" if path is None or str(error).startswith(str(path)) else f"{path}: "
            raise KeyProblem(ATOMS, f"{source}{error}") from None

    def _frame(self, values: dict[str, str]) -> tuple[Frame, set[str]]:
        """With the scan variables that chose it."""
        frames = self.frames(values)
        used = set(PLACEHOLDER.findall(self.spec.atoms)) if self._path(values) else set()
        if len(frames) == 1:
            return frames[0], used
        try:
            number = whole_number(values.get(FRAME, 0))
        except ValueError as error:
            raise KeyProblem(("scan", FRAME), str(error)) from None
        if not 1 <= number <= len(frames):
            raise KeyProblem(
                ATOMS, f"there are several frames; give scan.frame from 1 to {len(frames)}"
            )
        return frames[number - 1], used | {FRAME}

    def _geometry(self, frame: Frame, values: dict[str, str]) -> Geometry:
        """Each `{name}` stands in for a variable first, which shows its unit."""
        try:
            geometry = parse_geometry(fill_in(frame.text, values), self.spec.unit, values)
        except ValueError as error:
            source = f"{path}: " if (path := self._path(values)) else ""
            raise KeyProblem(ATOMS, f"{source}{error}") from None
        try:
            named = parse_geometry(PLACEHOLDER.sub(r"\1", frame.text), self.spec.unit, values)
        except ValueError:
            return geometry
        return dataclasses.replace(geometry, units=named.units)

    def _charge_and_state(self, geometry: Geometry, frame: Frame) -> Job:
        """The job's keys must agree with a geometry's own line, and overrule a file's comment."""
        charge = self.spec.charge if self._states_charge else None
        multiplicity = self.job.state.multiplicity
        for key, given, stated in (
            (("molecule", "charge"), charge, geometry.charge),
            (("state", "multiplicity"), multiplicity, geometry.multiplicity),
        ):
            if None not in (given, stated) and given != stated:
                raise KeyProblem(key, f"{given}, but the geometry's first line says {stated}")
        charge = next(c for c in (charge, geometry.charge, frame.charge, 0) if c is not None)
        multiplicity = multiplicity or geometry.multiplicity or frame.multiplicity or None
        return dataclasses.replace(
            self.job,
            molecule=dataclasses.replace(self.spec, charge=charge),
            state=dataclasses.replace(self.job.state, multiplicity=multiplicity),
        )

    def point(self, values: dict[str, str]) -> tuple[Point, set[str]]:
        """With the scan variables that it uses."""
        frame, used = self._frame(values)
        used |= set(PLACEHOLDER.findall(frame.text))
        for name in sorted(used - set(values)):
            raise KeyProblem(ATOMS, f"{{{name}}} is not a variable of `scan`")
        geometry = self._geometry(frame, values)
        units = {n: geometry.units[n.lower()] for n in values if n.lower() in geometry.units}
        job = self._charge_and_state(geometry, frame)
        assert job.molecule is not None
        basis = _table("basis", self.spec.basis, geometry.atoms, self.folder)
        ecp = _table("ecp", self.spec.ecp or {}, geometry.atoms, self.folder)
        active = self.spec.active
        if isinstance(active, ActiveChoice) and active.file:
            active = dataclasses.replace(active, file=str((self.folder / active.file).absolute()))
        molecule = dataclasses.replace(job.molecule, basis=basis, ecp=ecp or None, active=active)
        job = dataclasses.replace(job, molecule=molecule)
        atoms = _with_needed_labels(geometry.atoms, basis, ecp)
        notes = tuple(f"{self.place}: {note}" for note in _doubts(frame, job, atoms))
        return Point(job, values, atoms, None, self.place, units, notes), used | set(units)


def _doubts(frame: Frame, job: Job, atoms: tuple[Atom, ...]) -> list[str]:
    assert isinstance(job.molecule, Molecule)
    doubts = ["the XYZ file has a lattice, but is solved as a molecule"] * frame.is_periodic
    stated = CHARGE_LINE.fullmatch(frame.comment)
    if stated and int(stated[1]) != job.molecule.charge:
        doubts.append(
            f"the XYZ comment {frame.comment.strip()!r} may be a charge and a multiplicity, but is "
            "not read; set molecule.charge"
        )
    used = sorted({entry_for(name, job.molecule.basis) or "" for name, _ in atoms})
    contracted = [name for name in used if _RELATIVISTIC.fullmatch(name)]
    if contracted and not job.molecule.relativity:
        doubts.append(
            f"{contracted[0]} was contracted for a relativistic Hamiltonian; set "
            "molecule.relativity: x2c"
        )
    return doubts
