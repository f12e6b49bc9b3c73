"""Molecules whose FCI energy is known: from the literature, or from PySCF's own solver."""

import math
from dataclasses import dataclass
from pathlib import Path

from pyscf import fci, gto, mcscf, scf
from pyscf.tools import fcidump


@dataclass(frozen=True)
class Known:
    atoms: str
    """In bohr."""
    basis: str
    published: float | None = None
    precision: float = 1e-7
    spin: int = 0
    frozen: int = 0


def _water(stretch: float) -> str:
    """The geometries of Olsen et al., J. Chem. Phys. 104, 8007 (1996)."""
    length, half_angle = 1.84345 * stretch, math.radians(110.565 / 2)
    y, z = length * math.sin(half_angle), length * math.cos(half_angle)
    return f"O 0 0 0; H 0 {y} {z}; H 0 {-y} {z}"


MOLECULES = {
    # Olsen et al.
    "h2o-1.5": Known(_water(1.5), "cc-pVDZ", -76.072348, 1e-6),
    "h2o-2.0": Known(_water(2.0), "cc-pVDZ", -75.951665, 1e-6),
    "h2o-2.5": Known(_water(2.5), "cc-pVDZ", -75.917991, 1e-6),
    # Wang, Li and Lu.
    "n2-1.5": Known("N 0 0 0; N 0 0 1.5", "cc-pVDZ", -108.6300476, 1e-6),
    "n2-2.7": Known("N 0 0 0; N 0 0 2.7", "cc-pVDZ", -109.1635998, 1e-6),
    "n2-3.3": Known("N 0 0 0; N 0 0 3.3", "cc-pVDZ", -109.0334619, 1e-6),
    # PySCF.
    "be-tz": Known("Be 0 0 0", "aug-cc-pVTZ"),
    "lih-tz": Known("Li 0 0 0; H 0 0 3.0", "cc-pVTZ"),
    "he2-atz": Known("He 0 0 0; He 0 0 3.0", "aug-cc-pVTZ"),
    "bh-adz": Known("B 0 0 0; H 0 0 2.33", "aug-cc-pVDZ", frozen=1),
    "bh-stretched": Known("B 0 0 0; H 0 0 5.0", "cc-pVDZ"),
    "beh2": Known("Be 0 0 0; H 0 0 2.5; H 0 0 -2.5", "cc-pVDZ", frozen=1),
    "n-adz": Known("N 0 0 0", "aug-cc-pVDZ", spin=3, frozen=1),
    "ch2-triplet": Known("C 0 0 0; H 0 1.87 0.8; H 0 -1.87 0.8", "6-31G*", spin=2, frozen=1),
    "nh2": Known("N 0 0 0; H 0 1.52 1.2; H 0 -1.52 1.2", "6-31G", spin=1),
    "hf-stretched": Known("F 0 0 0; H 0 0 3.5", "6-311G", frozen=1),
    "c2-631g": Known("C 0 0 0; C 0 0 2.35", "6-31G", frozen=2),
}


def integrals_and_limit(name: str, work: Path) -> tuple[Path, float]:
    """Of the lowest state with the symmetry of the SCF's determinant."""
    known, path, limit = MOLECULES[name], work / f"{name}.fcidump", work / f"{name}.energy"
    if not limit.exists():
        mol = gto.M(atom=known.atoms, basis=known.basis, spin=known.spin, unit="bohr", verbose=0)
        mol.build(symmetry="D2h" if len(set(mol.elements)) == 1 else "C2v")
        space = (mol.nao - known.frozen, mol.nelectron - 2 * known.frozen)
        casci = mcscf.CASCI(scf.RHF(mol).run(), *space)
        casci.fcisolver = (fci.direct_spin1_symm if known.spin else fci.direct_spin0_symm).FCI(mol)
        casci.fcisolver.conv_tol, casci.canonicalization = 1e-8, False
        fcidump.from_mcscf(casci, str(path), molpro_orbsym=True)
        limit.write_text(repr(known.published or float(casci.kernel()[0])))
    return path, float(limit.read_text())
