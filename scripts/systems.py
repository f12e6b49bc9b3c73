"""Every named system that a script runs, with its FCI energy where that is known.

PySCF is imported late: it is large, and a child's peak memory starts from that of this process.
"""

import dataclasses
import importlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scripts.measure import cdfci_hpc

JOBS = Path(__file__).resolve().parents[1] / "jobs"


@dataclass(frozen=True)
class FromJob:
    """In RHF orbitals, unless the changes say otherwise."""

    job: str
    changes: tuple[str, ...]
    published: float | None
    """By Wang, Li and Lu (2019); for Cr2 it is the extrapolated DMRG that they quote."""
    precision: float = 1e-6

    def write(self, path: Path) -> float | None:
        folder = path.with_suffix(".scf")
        idle = "solver.max_iterations=0", "solver.pt2=false"
        command = "run", JOBS / f"{self.job}.yaml", "--output", folder, "--fresh"
        cdfci_hpc(command, ["orbitals=canonical", *self.changes, *idle])
        cdfci_hpc(["fcidump", folder, path])
        return self.published


@dataclass(frozen=True)
class Molecule:
    """The lowest state with the symmetry of the SCF's determinant."""

    atoms: str
    """In bohr."""
    basis: str
    published: float | None = None
    precision: float = 1e-7
    spin: int = 0
    frozen: int = 0

    def write(self, path: Path) -> float:
        from pyscf import fci, gto, mcscf, scf
        from pyscf.tools import fcidump

        mol = gto.M(atom=self.atoms, basis=self.basis, spin=self.spin, unit="bohr", verbose=0)
        mol.build(symmetry="D2h" if len(set(mol.elements)) == 1 else "C2v")
        space = (mol.nao - self.frozen, mol.nelectron - 2 * self.frozen)
        casci = mcscf.CASCI(scf.RHF(mol).run(), *space)
        casci.fcisolver = (fci.direct_spin1_symm if self.spin else fci.direct_spin0_symm).FCI(mol)
        casci.fcisolver.conv_tol, casci.canonicalization = 1e-8, False
        fcidump.from_mcscf(casci, str(path), molpro_orbsym=True)
        return self.published or float(casci.kernel()[0])


@dataclass(frozen=True)
class Built:
    """By a function of `tests/support/models.py`, with these arguments."""

    builder: str
    arguments: tuple[Any, ...]
    orbitals: str = "canonical"
    has_symmetry: bool = True
    precision: float = 1e-7

    def model(self) -> Any:
        build = getattr(importlib.import_module("tests.support.models"), self.builder)
        model = getattr(build(*self.arguments), self.orbitals)
        return model if self.has_symmetry else dataclasses.replace(model, orbsym=None)

    def write(self, path: Path) -> float:
        (model := self.model()).hamiltonian().to_fcidump(path)
        return float(model.lowest_energy())


@dataclass(frozen=True)
class Copies:
    """Molecules that do not interact, each in its natural orbitals. They are as far from their
    limit as one large molecule is, and that limit is known."""

    atoms: str
    """In angstrom."""
    basis: str
    frozen: int
    count: int
    precision: float = 1e-4

    def write(self, path: Path) -> float:
        import numpy as np
        from pyscf import ao2mo, gto, scf

        from cdfci_hpc import Hamiltonian, solve

        mf = scf.RHF(gto.M(atom=self.atoms, basis=self.basis, symmetry=True, verbose=0)).run()
        h = Hamiltonian.from_pyscf(mf, frozen_core=self.frozen)
        one = solve(h, multiplicity=1, tolerance=1e-5, pt2=True, density_matrices=True)
        assert one.states[0].densities is not None
        # The offsets keep degenerate orbitals of different irreps apart.
        offsets = np.diag(1e-7 * np.array(h.symmetry.irreps))
        natural = np.linalg.eigh(offsets - one.states[0].densities.rdm1)[1]
        own = ao2mo.restore(1, ao2mo.full(h.two_body[0], natural), h.norb)
        eri = np.zeros((self.count * h.norb,) * 4)
        for copy in range(self.count):
            eri[(slice(copy, None, self.count),) * 4] = own * (np.abs(own) > 1e-10)
        h1e = np.kron(natural.T @ h.one_body[0] @ natural, np.eye(self.count))
        nelec = self.count * h.nelec[0], self.count * h.nelec[1]
        Hamiltonian.from_arrays(h1e, eri, nelec, self.count * h.ecore).to_fcidump(path)
        return self.count * one.limit.energy


def _water(stretch: float) -> str:
    """The geometries of Olsen et al., J. Chem. Phys. 104, 8007 (1996)."""
    length, half_angle = 1.84345 * stretch, math.radians(110.565 / 2)
    y, z = length * math.sin(half_angle), length * math.cos(half_angle)
    return f"O 0 0 0; H 0 {y} {z}; H 0 {-y} {z}"


_ETHANE = (
    "C 0 0 0.765; C 0 0 -0.765; H 0 1.02 1.16; H 0.883346 -0.51 1.16; H -0.883346 -0.51 1.16; "
    "H 0 -1.02 -1.16; H 0.883346 0.51 -1.16; H -0.883346 0.51 -1.16"
)
_WATER, _NITROGEN = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", "N 0 0 0; N 0 0 {}".format

_MANGANESE = (
    *("molecule.atoms=Mn 0 0 0; Mn 0 0 3.4", "molecule.unit=angstrom", "molecule.basis=6-31G"),
    *("molecule.frozen_core=18", "molecule.active=18", "state.multiplicity=11", "state.irrep=null"),
)

LARGE = {
    "h2o": FromJob("h2o", (), -76.2418601),
    "c2": FromJob("c2", (), -75.7319604),
    "n2": FromJob("n2_point", (), -109.2821727),
    "n2-stretched": FromJob("n2_point", ("molecule.atoms=N 0 0 0; N 0 0 4.2",), -108.9701316),
    "cr2": FromJob("cr2", (), -2086.444784, 1e-4),
    "n2-tz": FromJob("n2_point", ("molecule.basis=cc-pVTZ",), None),
    "h2o-atz": FromJob("h2o", ("molecule.basis=aug-cc-pVTZ",), None),
    "ethane": FromJob("benzene", (f"molecule.atoms={_ETHANE}", "molecule.frozen_core=2"), None),
    "benzene": FromJob("benzene", (), None),
    "benzene-localized": FromJob("benzene", ("orbitals=localized",), None),
}
_ETHENE = "C 0 0 0.667; C 0 0 -0.667; " + "; ".join(
    f"H 0 {y} {z}" for y in (0.923, -0.923) for z in (1.238, -1.238)
)
_BUTADIENE = (
    "C 0.6022 0.4106 0; C -0.6022 -0.4106 0; C 0.6022 1.7536 0; C -0.6022 -1.7536 0; "
    "H 1.5520 -0.1241 0; H -1.5520 0.1241 0; H 1.5241 2.3255 0; H -1.5241 -2.3255 0; "
    "H -0.3266 2.3188 0; H 0.3266 -2.3188 0"
)


def _singlet(atoms: str, basis: str, frozen: int) -> FromJob:
    changes = f"molecule.atoms={atoms}", f"molecule.basis={basis}", f"molecule.frozen_core={frozen}"
    return FromJob("benzene", (*changes, "state.irrep=null"), None)


EXTENDED = {
    "ethane": LARGE["ethane"],
    "ethene": _singlet(_ETHENE, "cc-pVDZ", 2),
    "butadiene": _singlet(_BUTADIENE, "6-31G", 4),
    "benzene-sto": FromJob("benzene", ("molecule.basis=STO-3G",), None),
    "benzene-321g": FromJob("benzene", ("molecule.basis=3-21G",), None),
    "ozone": _singlet("O 0 0 0; O 0 1.09 0.667; O 0 -1.09 0.667", "cc-pVDZ", 3),
}
"""No energy is published for these. Their early limits are held against their last."""
CLOSE_STATES = {
    "bn": _singlet("B 0 0 0; N 0 0 1.28", "cc-pVDZ", 2),
    "mgo": _singlet("Mg 0 0 0; O 0 0 1.75", "cc-pVDZ", 6),
    "cuh": _singlet("Cu 0 0 0; H 0 0 1.46", "6-31G", 9),
    "tio": _singlet("Ti 0 0 0; O 0 0 1.62", "6-31G", 10),
}
"""Their low states compete, in the orbitals of a closed shell."""
MOLECULES = {
    # Olsen et al.
    "h2o-1.5": Molecule(_water(1.5), "cc-pVDZ", -76.072348, 1e-6),
    "h2o-2.0": Molecule(_water(2.0), "cc-pVDZ", -75.951665, 1e-6),
    "h2o-2.5": Molecule(_water(2.5), "cc-pVDZ", -75.917991, 1e-6),
    # Wang, Li and Lu.
    "n2-1.5": Molecule("N 0 0 0; N 0 0 1.5", "cc-pVDZ", -108.6300476, 1e-6),
    "n2-2.7": Molecule("N 0 0 0; N 0 0 2.7", "cc-pVDZ", -109.1635998, 1e-6),
    "n2-3.3": Molecule("N 0 0 0; N 0 0 3.3", "cc-pVDZ", -109.0334619, 1e-6),
    # With their energies from PySCF.
    "be-tz": Molecule("Be 0 0 0", "aug-cc-pVTZ"),
    "lih-tz": Molecule("Li 0 0 0; H 0 0 3.0", "cc-pVTZ"),
    "he2-atz": Molecule("He 0 0 0; He 0 0 3.0", "aug-cc-pVTZ"),
    "bh-adz": Molecule("B 0 0 0; H 0 0 2.33", "aug-cc-pVDZ", frozen=1),
    "bh-stretched": Molecule("B 0 0 0; H 0 0 5.0", "cc-pVDZ"),
    "beh2": Molecule("Be 0 0 0; H 0 0 2.5; H 0 0 -2.5", "cc-pVDZ", frozen=1),
    "n-adz": Molecule("N 0 0 0", "aug-cc-pVDZ", spin=3, frozen=1),
    "ch2-triplet": Molecule("C 0 0 0; H 0 1.87 0.8; H 0 -1.87 0.8", "6-31G*", spin=2, frozen=1),
    "nh2": Molecule("N 0 0 0; H 0 1.52 1.2; H 0 -1.52 1.2", "6-31G", spin=1),
    "hf-stretched": Molecule("F 0 0 0; H 0 0 3.5", "6-311G", frozen=1),
    "c2-631g": Molecule("C 0 0 0; C 0 0 2.35", "6-31G", frozen=2),
}
STRONG = {
    "hubbard-10": Built("hubbard", (1, 10, 8.0, 10), "localized"),
    **{
        f"h{atoms}-{spacing}": Built("hydrogen", ("chain", atoms, spacing), has_symmetry=False)
        for atoms, spacing in ((8, 2.5), (10, 2.0), (10, 2.5), (10, 3.0))
    },
}
COPIES = {
    "4-h2o": Copies(_WATER, "6-31G", 1, 4),
    "3-h2o-dz": Copies(_WATER, "cc-pVDZ", 1, 3),
    "4-ne": Copies("Ne 0 0 0", "cc-pVDZ", 1, 4),
    "3-n2": Copies(_NITROGEN(1.1), "6-31G", 2, 3),
    "3-co": Copies("C 0 0 0; O 0 0 1.13", "6-31G", 2, 3),
    "5-hf": Copies("F 0 0 0; H 0 0 0.92", "6-31G", 1, 5),
    "4-bh": Copies("B 0 0 0; H 0 0 1.23", "cc-pVDZ", 1, 4),
    "2-c2": Copies("C 0 0 0; C 0 0 1.24", "6-31G", 2, 2),
    "2-f2": Copies("F 0 0 0; F 0 0 1.41", "6-31G", 2, 2),
}
FOR_FULL_CI = {
    "H10 at 2.0 Å, Löwdin": Built("hydrogen", ("chain", 10, 2.0), "localized"),
    "H10 at 2.0 Å, RHF": Built("hydrogen", ("chain", 10, 2.0)),
    "H11 at 2.8 Å, Löwdin": Built("hydrogen", ("chain", 11, 2.8), "localized"),
    "Hubbard 3 x 4, U = 8, 10 electrons": Built("hubbard", (3, 4, 8.0, 10), "localized"),
    "H12 at 2.2 Å, Löwdin": Built("hydrogen", ("chain", 12, 2.2), "localized"),
    "H12 at 1.0 Å, RHF": Built("hydrogen", ("chain", 12, 1.0)),
    "H2O, 6-31G": Built("molecule", (_WATER, "6-31g")),
    "N2 at 2.2 Å, (10, 14)": Built("molecule", (_NITROGEN(2.2), "6-31g", (10, 14))),
    "N2 at 1.1 Å, (10, 16)": Built("molecule", (_NITROGEN(1.1), "6-31g", (10, 16))),
    "H14 at 1.0 Å, RHF": Built("hydrogen", ("chain", 14, 1.0)),
    "C2 at 1.8 Å, (8, 24)": Built("molecule", ("C 0 0 0; C 0 0 1.8", "cc-pvdz", (8, 24))),
}
"""These are solved from their arrays, and have no file."""

SYSTEMS: dict[str, FromJob | Molecule | Built | Copies] = {
    **LARGE,
    **EXTENDED,
    **CLOSE_STATES,
    **MOLECULES,
    **STRONG,
    **COPIES,
    "mn2": FromJob("n2_point", _MANGANESE, None),
}
KNOWN = [
    *(name for name, system in LARGE.items() if system.published),
    *MOLECULES,
    *STRONG,
    *COPIES,
]


def integrals(name: str, work: Path) -> Path:
    """The FCIDUMP that every program is given."""
    path, energy = work / f"{name}.fcidump", work / f"{name}.energy"
    if not energy.exists():
        energy.write_text(repr(SYSTEMS[name].write(path)))
    return path


def fci_energy(name: str, work: Path) -> float:
    """Of a system that is KNOWN."""
    integrals(name, work)
    return float((work / f"{name}.energy").read_text())
