"""The single calculations that a job asks for."""

import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.active import ActiveChoice
from cdfci_hpc.job.cardinals import split_cardinal
from cdfci_hpc.job.geometry.atoms import Atom, nuclear_charge, nuclear_repulsion
from cdfci_hpc.job.quantities import number
from cdfci_hpc.job.schema import Job
from cdfci_hpc.job.sections import as_json
from cdfci_hpc.job.validation import KeyProblem

PLACEHOLDER = re.compile(r"\{\s*([A-Za-z_]\w*)\s*\}")
_LONGEST_FILLING = 1 << 20


def scan_value(text: str) -> float | str:
    try:
        return number(text) + 0.0
    except ValueError:
        return text


def folder_name(values: dict[str, str]) -> str:
    """The same for 2.10 and 2.1, and never more than one folder, whatever the values hold."""
    name = ",".join(
        f"{key}={quote(str(scan_value(text)), safe='')}" for key, text in values.items()
    )
    return (
        name
        if len(name) <= 120
        else f"{name[:100]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"
    )


def fill_in(template: str, values: dict[str, str]) -> str:
    if sum(len(values.get(name, "")) for name in PLACEHOLDER.findall(template)) > _LONGEST_FILLING:
        raise KeyProblem(("scan",), "the values make the text that they go into too long")
    return PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), template)


def _rounded(atoms: tuple[Atom, ...]) -> list[list[Any]]:
    return [[name, *(round(x, 9) + 0.0 for x in position)] for name, position in atoms]


@dataclass(frozen=True)
class Point:
    job: Job
    values: dict[str, str]
    """Of the scan's variables, as they were typed."""
    atoms: tuple[Atom, ...] = ()
    fcidump: Path | None = None
    place: str = ""
    """Where the job defines its molecule or FCIDUMP, for messages."""
    units: dict[str, str] = field(default_factory=dict)
    """Of the scan's variables, where the geometry shows them."""
    notes: tuple[str, ...] = ()
    """Warnings from reading the geometry."""
    first_atoms: tuple[Atom, ...] = ()
    """Of a scan's first point, if this one keeps the active space that was chosen there."""

    @property
    def name(self) -> str:
        return folder_name(self.values)

    def likely_cost(self) -> tuple[float, float]:
        """Only to order points by: large molecules, bases and files take longer, and then stretched
        molecules. A basis of cardinal number X has about X^3 functions."""
        if self.fcidump is not None:
            return self.fcidump.stat().st_size if self.fcidump.is_file() else 0, 0
        assert self.job.molecule is not None
        cardinal = max(split_cardinal(name)[1] or 2 for name in self.job.molecule.basis.values())
        electrons = sum(nuclear_charge(name) for name, _ in self.atoms)
        return electrons * cardinal**3, -nuclear_repulsion(self.atoms)

    def _digest(self, path: Path) -> str:
        try:
            with path.open("rb") as file:
                return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()
        except (OSError, ValueError) as error:
            raise InputError(f"{self.place}: {path}: {getattr(error, 'strerror', error)}") from None

    def problem(self) -> dict[str, Any]:
        """All that must stay the same for a stored wavefunction to be carried on, as JSON."""
        job = self.job
        problem = {f"state.{key}": value for key, value in as_json(job.state).items()}
        problem["state.irrep"] = job.state.irrep and job.state.irrep.lower()
        problem["state.follow"] = job.state.follow or None
        problem |= {"solver.method": job.solver.method, "orbitals": job.orbitals}
        if job.molecule is not None:
            metadata = as_json(job.molecule, without=["unit"])
            metadata["atoms"] = _rounded(self.atoms)
            if isinstance(choice := job.molecule.active, ActiveChoice):
                given = as_json(choice) | {"file": choice.file and self._digest(Path(choice.file))}
                metadata["active"] = {key: value for key, value in given.items() if value}
            if self.first_atoms:
                problem["the scan's first geometry"] = _rounded(self.first_atoms)
            metadata["cartesian"] = job.molecule.cartesian or None
            for key, table in (("basis", job.molecule.basis), ("ecp", job.molecule.ecp)):
                metadata[key] = table and {
                    atom: self._digest(Path(name)) if Path(name).is_absolute() else name.lower()
                    for atom, name in table.items()
                }
            problem |= {f"molecule.{key}": value for key, value in metadata.items()}
        if self.fcidump is not None:
            problem["fcidump"] = self._digest(self.fcidump)
        return problem
