"""The constants of a diatomic molecule, from its binding curve."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.job.geometry.atoms import atomic_number, nuclear_charge
from cdfci_hpc.store.scan import Entry
from cdfci_hpc.units import WAVENUMBERS_PER_HARTREE

_ELECTRON_MASSES_PER_DALTON = 1822.888486
_FEWEST_POINTS, _FITTED_POINTS, _DEGREE = 5, 9, 5
_REACH = 0.2
"""Of the bond length. Further out, a curve may have changed its state."""
_NUDGE = 1e-7
"""Hartree, for derivatives by an energy."""


@dataclass(frozen=True)
class Uncertain:
    value: float
    uncertainty: float

    def scaled(self, factor: float) -> "Uncertain":
        return Uncertain(factor * self.value, factor * self.uncertainty)

    def __format__(self, style: str) -> str:
        """The uncertainty is rounded up, so that it never reads as zero."""
        if not np.isfinite(self.uncertainty):
            return f"{self.value:{style}} +- ?"
        unit = 10.0 ** -int(style[1:-1])
        return f"{self.value:{style}} +- {np.ceil(self.uncertainty / unit) * unit:{style}}"


@dataclass(frozen=True)
class Constants:
    r_e: Uncertain
    """In bohr."""
    omega_e: Uncertain
    """In 1/cm, for the most common isotopes."""
    depth: Uncertain
    """In hartree, from the minimum to the longest bond that was scanned."""
    longest: float


def _energies(results: list[dict[str, Any]]) -> list[tuple[float, float]]:
    limits = (result["limit"] for result in results)
    return [(x["energy"], np.inf if x["uncertainty"] is None else x["uncertainty"]) for x in limits]


def _constants(r: Floats, e: Floats, lowest: int, near: Array, degree: int, mass: float) -> Floats:
    """r_e, omega_e and the depth, or NaN. A polynomial in 1/r follows the well's shape."""
    well: Any = np.polynomial.Polynomial.fit(1 / r[near], e[near] - e[-1], degree)
    minima = [
        x.real
        for x in well.deriv().roots()
        if abs(x.imag) < 1e-12
        and 1 / r[lowest + 1] < x.real < 1 / r[lowest - 1]
        and well.deriv(2)(x.real) > 0
    ]
    if not minima:
        return np.full(3, np.nan)
    x = min(minima, key=well)
    omega = np.sqrt(well.deriv(2)(x) * x**4 / (mass * _ELECTRON_MASSES_PER_DALTON))
    return np.array([1 / x, omega * WAVENUMBERS_PER_HARTREE, -well(x)])


def fit_constants(
    lengths: list[float], energies: list[tuple[float, float]], reduced_mass: float
) -> Constants | None:
    """None unless the points enclose a minimum. For each constant f,

    uncertainty^2 = sum over points of (df/dE * uncertainty of E)^2 + (f - f at another degree)^2
    """
    r, first = np.unique(lengths, return_index=True)
    e, errors = np.array(energies)[first].T
    if len(r) < 3 or not 0 < (lowest := int(e.argmin())) < len(r) - 1:
        return None
    near = np.argsort(np.abs(np.arange(len(r)) - lowest), kind="stable")[:_FITTED_POINTS]
    near = near[: max(_FEWEST_POINTS, np.count_nonzero(np.abs(r[near] / r[lowest] - 1) < _REACH))]
    degree = min(_DEGREE, len(near) - 1)
    values = _constants(r, e, lowest, near, degree, reduced_mass)
    if np.isnan(values).any():
        return None
    # Odd powers move the minimum and even ones its curvature, so it takes two others to show both.
    others = [n for n in (degree + 1, degree - 1, degree - 2) if 2 <= n < len(near)][:2]
    fits = [_constants(r, e, lowest, near, n, reduced_mass) for n in others]
    variance = np.max((values - fits) ** 2, axis=0) if fits else np.full(3, np.inf)
    for point in {*near, len(r) - 1}:
        nudged = e + _NUDGE * (np.arange(len(r)) == point)
        change = _constants(r, nudged, lowest, near, degree, reduced_mass) - values
        variance += (change / _NUDGE) ** 2 * errors[point] ** 2
    spreads = np.nan_to_num(np.sqrt(variance), nan=np.inf, posinf=np.inf)
    r_e, omega_e, depth = map(Uncertain, values.tolist(), spreads.tolist())
    return Constants(r_e, omega_e, depth, float(r[-1]))


def diatomic_constants(series: list[tuple[Entry, dict[str, Any]]]) -> Constants | None:
    results = [result for entry, result in series if entry.status in ("converged", "stopped")]
    molecules = [
        [atom for atom in result["problem"].get("molecule.atoms", []) if nuclear_charge(atom[0])]
        for result in results
    ]
    if {len(atoms) for atoms in molecules} != {2} or len({(a[0], b[0]) for a, b in molecules}) != 1:
        return None
    from pyscf.data.elements import COMMON_ISOTOPE_MASSES

    m1, m2 = (COMMON_ISOTOPE_MASSES[atomic_number(atom[0])] for atom in molecules[0])
    lengths = [float(np.linalg.norm(np.subtract(a[1:], b[1:]))) for a, b in molecules]
    return fit_constants(lengths, _energies(results), m1 * m2 / (m1 + m2))
