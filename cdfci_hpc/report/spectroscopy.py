"""The constants of a diatomic molecule, from its binding curve."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cdfci_hpc.job.geometry.atoms import atomic_number, nuclear_charge
from cdfci_hpc.store.scan import Scan

_WAVENUMBERS_PER_HARTREE = 219474.6313632
_ELECTRON_MASSES_PER_DALTON = 1822.888486
_FEWEST_POINTS, _FITTED_POINTS, _DEGREE = 5, 9, 5
_REACH = 0.2
"""Of the bond length. Further out, a curve may have changed its state."""


@dataclass(frozen=True)
class Constants:
    r_e: float
    """In bohr."""
    omega_e: float
    """In 1/cm, for the most common isotopes."""
    depth: float
    """In hartree, from the minimum to the longest bond that was scanned."""
    longest: float


def best_energy(state: dict[str, Any]) -> float:
    return float(state["pt2"]["extrapolated"] if state["pt2"] else state["energy"])


def fit_constants(
    lengths: list[float], energies: list[float], reduced_mass: float
) -> Constants | None:
    """None unless the points enclose a minimum. A polynomial in 1/r follows the well's shape."""
    r, first = np.unique(lengths, return_index=True)
    e = np.array(energies)[first]
    if len(r) < 3 or not 0 < (lowest := int(e.argmin())) < len(r) - 1:
        return None
    near = np.argsort(np.abs(np.arange(len(r)) - lowest), kind="stable")[:_FITTED_POINTS]
    near = near[: max(_FEWEST_POINTS, np.count_nonzero(np.abs(r[near] / r[lowest] - 1) < _REACH))]
    well: Any = np.polynomial.Polynomial.fit(1 / r[near], e[near], min(_DEGREE, len(near) - 1))
    minima = [
        x.real
        for x in well.deriv().roots()
        if abs(x.imag) < 1e-12
        and 1 / r[lowest + 1] < x.real < 1 / r[lowest - 1]
        and well.deriv(2)(x.real) > 0
    ]
    if not minima:
        return None
    x = min(minima, key=well)
    stiffness = well.deriv(2)(x) * x**4
    omega = (
        np.sqrt(stiffness / (reduced_mass * _ELECTRON_MASSES_PER_DALTON)) * _WAVENUMBERS_PER_HARTREE
    )
    return Constants(float(1 / x), float(omega), float(e[-1] - well(x)), float(r[-1]))


def diatomic_constants(scan: Scan) -> Constants | None:
    results = [e.result for e in scan.entries if e.result and e.status in ("converged", "stopped")]
    molecules = [
        [atom for atom in result["problem"].get("molecule.atoms", []) if nuclear_charge(atom[0])]
        for result in results
    ]
    if {len(atoms) for atoms in molecules} != {2} or len({(a[0], b[0]) for a, b in molecules}) != 1:
        return None
    from pyscf.data.elements import COMMON_ISOTOPE_MASSES

    m1, m2 = (COMMON_ISOTOPE_MASSES[atomic_number(atom[0])] for atom in molecules[0])
    lengths = [float(np.linalg.norm(np.subtract(a[1:], b[1:]))) for a, b in molecules]
    return fit_constants(
        lengths, [best_energy(r["states"][0]) for r in results], m1 * m2 / (m1 + m2)
    )
