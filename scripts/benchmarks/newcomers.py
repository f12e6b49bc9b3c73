"""Varied systems that no example job showcases, each with the state that an expert would name."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tests.support.models import Model, anderson, hubbard


@dataclass(frozen=True)
class Newcomer:
    source: dict[str, Any] | Model
    """A job's `molecule`, or integrals over sites."""
    irrep: str | None
    multiplicity: int
    solver: dict[str, Any] = field(default_factory=dict)

    def job(self, folder: Path, is_named: bool, **more: Any) -> Path:
        """Writes the job file, as JSON, which YAML includes."""
        job: dict[str, Any] = {"orbitals": "auto", "solver": self.solver} | more
        if isinstance(self.source, Model):
            self.source.hamiltonian().to_fcidump(folder / "model.fcidump")
            job["fcidump"] = "model.fcidump"
        else:
            job["molecule"] = self.source
        if is_named:
            job["state"] = {"irrep": self.irrep, "multiplicity": self.multiplicity}
        (folder / "job.yaml").write_text(json.dumps(job))
        return folder / "job.yaml"


def _molecule(atoms: str, basis: str, frozen: int) -> dict[str, Any]:
    return {"atoms": atoms.replace("; ", "\n"), "basis": basis, "frozen_core": frozen}


def _planar(atoms: str, frozen: int, basis: str = "cc-pVDZ") -> dict[str, Any]:
    """From the y and z of one half. The mirror y = 0 makes the other."""
    rows = [(name, float(y), z) for name, y, z in map(str.split, atoms.split("; "))]
    lines = [f"{name} 0 {side} {z}" for name, y, z in rows for side in sorted({y, -y})]
    return _molecule("; ".join(lines), basis, frozen)


def _down_to(energy: float) -> dict[str, Any]:
    """Where a run cannot converge in a minute, the runs are compared at one variational energy."""
    return {"target_energy": energy}


def _within(tolerance: float, pt2: bool = False) -> dict[str, Any]:
    return {"tolerance": tolerance, "pt2": pt2}


_FURAN = "O 0 1.159; C 1.092 0.347; C 0.716 -0.958; H 2.046 0.846; H 1.373 -1.812"
_PYRROLE = "N 0 1.119; H 0 2.124; C 1.122 0.331; C 0.711 -0.981; H 2.108 0.766; H 1.357 -1.844"
_THIOPHENE = "S 0 1.187; C 1.233 -0.003; C 0.711 -1.268; H 2.269 0.290; H 1.317 -2.161"
_PYRIDINE = (
    "N 0 1.418; C 1.141 0.720; C 1.196 -0.672; C 0 -1.384; H 2.056 1.303; H 2.152 -1.181; "
    "H 0 -2.467"
)
_PYRAZINE = "N 0 1.410; N 0 -1.410; C 1.131 0.697; C 1.131 -0.697; H 2.061 1.254; H 2.061 -1.254"
_METHYL = "C 0 0 0; H 0 1.079 0; H 0.93444141 -0.5395 0; H -0.93444141 -0.5395 0"
_ALLYL = "C 0 0.442; H 0 1.529; C 1.227 -0.196; H 2.155 0.361; H 1.293 -1.278"


def systems() -> dict[str, Newcomer]:
    def diatomic(first: str, second: str, length: float, basis: str, frozen: int) -> dict[str, Any]:
        return _molecule(f"{first} 0 0 0; {second} 0 0 {length}", basis, frozen)

    def atom(name: str, basis: str, frozen: int) -> dict[str, Any]:
        return _molecule(f"{name} 0 0 0", basis, frozen)

    return {
        "furan": Newcomer(_planar(_FURAN, 5), "A1", 1, _down_to(-229.345)),
        "pyrrole": Newcomer(_planar(_PYRROLE, 5), "A1", 1, _down_to(-209.53)),
        "thiophene": Newcomer(_planar(_THIOPHENE, 9), "A1", 1, _down_to(-551.975)),
        "pyridine": Newcomer(_planar(_PYRIDINE, 6), "A1", 1, _down_to(-247.44)),
        "pyrazine": Newcomer(_planar(_PYRAZINE, 6), "Ag", 1, _down_to(-263.45)),
        "OH": Newcomer(diatomic("O", "H", 0.970, "cc-pVTZ", 1), "B1", 2, _within(2e-4)),
        "NO": Newcomer(diatomic("N", "O", 1.151, "cc-pVDZ", 2), "B1", 2, _within(2e-4, True)),
        "CN": Newcomer(diatomic("C", "N", 1.172, "cc-pVDZ", 2), "A1", 2, _within(4e-4)),
        "CH3": Newcomer(_molecule(_METHYL, "cc-pVTZ", 1), "B2", 2, _within(5e-5, True)),
        "allyl": Newcomer(_planar(_ALLYL, 3, "6-31G"), "A2", 2, _within(5e-4, True)),
        "CH2": Newcomer(_planar("C 0 0; H 0.990 0.421", 1, "cc-pVTZ"), "B1", 3, _within(5e-5)),
        "O2": Newcomer(diatomic("O", "O", 1.208, "cc-pVDZ", 2), "B1g", 3, _within(1e-3)),
        "O": Newcomer(atom("O", "cc-pVQZ", 1), "B1g", 3, _within(5e-5)),
        "P": Newcomer(atom("P", "cc-pVQZ", 5), "Au", 4, _within(5e-6)),
        "Cl": Newcomer(atom("Cl", "aug-cc-pVTZ", 5), "B1u", 2, _within(3e-4)),
        "Cr": Newcomer(atom("Cr", "def2-TZVP", 5), "Ag", 7, _within(1e-4, True)),
        "MnH": Newcomer(diatomic("Mn", "H", 1.731, "def2-SVP", 5), "A1", 7, _within(2e-4, True)),
        "TiO": Newcomer(diatomic("Ti", "O", 1.620, "def2-SVP", 10), "A1", 3, _within(5e-4, True)),
        "Hubbard 4 x 4": Newcomer(hubbard(4, 4, 4.0, 14).localized, None, 1, _down_to(-15.72)),
        "Hubbard ring": Newcomer(hubbard(1, 18, 2.0, 18).localized, None, 1, _within(2e-3, True)),
        "impurity": Newcomer(anderson(19, 4.0), None, 1, _within(1e-6)),
    }
