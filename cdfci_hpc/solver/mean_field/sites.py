"""The sites that carry local moments, from the integrals alone.

All orbitals are localised together. Those on one atom repel each other nearly as much as they do
themselves, which groups them into atoms. An atom is a site if a moment on it survives in UHF.
Where a large basis leaves the orbitals of an atom too unlike for that, only the open shells of that
UHF solution are localised.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.rotation import rotate_pairs
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.mean_field.uhf import MeanField
from cdfci_hpc.solver.orbitals.localized import cholesky_factors, localize
from cdfci_hpc.solver.orbitals.sites import atoms_of, open_shells
from cdfci_hpc.solver.tuning import BrokenSymmetry


@dataclass(frozen=True)
class Sites:
    orbitals: list[Floats]
    """Those of each site, as columns over the given ones."""
    mean: Floats
    """A density of one spin, with no moments."""
    moments: Floats
    """By site, what an upward moment adds to the alpha density and takes from the beta one."""
    couplings: Floats
    """By pair of sites, in any unit: how much hopping favours opposite moments."""
    energy: float = np.inf
    """Of the UHF minimum in which they were found."""
    has_whole_shells: bool = True
    """Otherwise a site has only its open orbitals, and not the full or empty ones beside them."""

    def are_half_filled_by(self, unpaired: int) -> bool:
        return self.has_whole_shells and unpaired == sum(own.shape[1] for own in self.orbitals)

    @property
    def seem_half_filled(self) -> bool:
        """Every orbital of theirs has most of a moment."""
        least = (
            np.linalg.eigvalsh(x.T @ m @ x)[0]
            for x, m in zip(self.orbitals, self.moments, strict=True)
        )
        return self.has_whole_shells and bool(2 * min(least) > BrokenSymmetry.LEAST_MOMENT[0])

    def density(self, directions: Floats) -> Floats:
        polarisation = np.tensordot(directions, self.moments, 1)
        return np.array([self.mean + polarisation, self.mean - polarisation])

    def populations(self, density: Floats) -> Floats:
        """By site, the alpha and the beta electrons."""
        return np.array([(own * (density @ own)).sum(axis=(1, 2)) for own in self.orbitals])


def lowest_directions(couplings: Floats, tries: int) -> list[Floats]:
    """Distinct minima of the Ising energy s.J.s, lowest first, by flips from J's lowest modes and
    from seeded random directions."""
    size, found = len(couplings), dict[bytes, Floats]()
    modes, noise = np.linalg.eigh(couplings)[1].T[:tries], np.random.default_rng(0).normal
    for start in (*modes, *noise(size=(4 * tries, size))):
        s = np.where(start < 0, -1.0, 1.0)
        while (gains := s * (couplings @ s)).max() > 1e-12:
            s[gains.argmax()] *= -1
        found[(s * s[0]).tobytes()] = s * s[0]
    return sorted(found.values(), key=lambda s: round(float(s @ couplings @ s), 9))[:tries]


def _moment_on(orbitals: Floats, matrix: Floats, size: Callable[[Floats], Floats]) -> Floats:
    """The part of a matrix in these orbitals, with the `size` of each eigenvalue in its place."""
    values, vectors = np.linalg.eigh(orbitals.T @ matrix @ orbitals)
    return np.asarray((orbitals @ vectors * size(values)) @ (orbitals @ vectors).T)


def _by_hund(occupations: Floats) -> Floats:
    """The largest moment that each orbital can have."""
    return np.minimum(occupations, 1 - occupations)


def _bond_orders(atoms: list[Floats], mean: Floats) -> Floats:
    """The squares of the density's elements between each two."""
    orders = np.array([[((a.T @ mean @ b) ** 2).sum() for b in atoms] for a in atoms])
    return np.asarray(orders * (1 - np.eye(len(orders))))


def _atoms(eri: Floats, basis: Floats, members: Array, runtime: Runtime) -> list[Floats]:
    """Some of the orbitals of the integrals, localised and grouped, as columns over `basis`."""
    factors = cholesky_factors(eri, len(basis), members)
    local = localize(factors, np.zeros(len(members), int), runtime)[0]
    labels = atoms_of(local, factors)
    return [basis[:, members] @ local[:, labels == label] for label in np.unique(labels)]


def _with_moments(atoms: list[Floats], density: Floats, thermal: Floats) -> Sites:
    """Covalency leaves a ligand a small share of its metals' moments, which is no site."""
    moments = np.array([_moment_on(own, (density[0] - density[1]) / 2, np.abs) for own in atoms])
    unpaired = 2 * moments.trace(axis1=1, axis2=2)
    least = np.clip(BrokenSymmetry.OF_LARGEST_MOMENT * unpaired.max(), *BrokenSymmetry.LEAST_MOMENT)
    kept = [atoms[n] for n in np.flatnonzero(unpaired > least)]
    return Sites(kept, density.mean(axis=0), moments[unpaired > least], _bond_orders(kept, thermal))


def find_sites(field: MeanField, runtime: Runtime, ceiling: float = np.inf) -> Sites | None:
    """Of restricted, real integrals. None unless there are several, and UHF is below `ceiling`."""
    h, eri = field.h, field.h.two_body[0]
    atoms = _atoms(eri, np.eye(h.norb), np.arange(h.norb), runtime)
    charges = [np.outer(own[:, 0], own[:, 0]) for own in atoms]
    repulsion = max(np.vdot(field.coulomb(charge), charge) for charge in charges)
    if repulsion <= 0 or len(atoms) < 2:
        return None
    thermal = field.thermal_density(BrokenSymmetry.TEMPERATURE * repulsion)
    moments = np.array([_moment_on(own, thermal, _by_hund) for own in atoms])
    every = Sites(atoms, thermal, moments, _bond_orders(atoms, thermal))
    starts = lowest_directions(every.couplings, BrokenSymmetry.FIRST_STARTS)
    minima = (field.relaxed(every.density(directions)) for directions in starts)
    lowest = min(minima, key=lambda found: round(found.energy, 7))
    if lowest.energy > ceiling:
        return None
    density = lowest.density
    sites = _with_moments(atoms, density, thermal)
    unpaired = np.abs(np.linalg.eigvalsh(density[0] - density[1])).sum()
    if 2 * sites.moments.trace(axis1=1, axis2=2).sum() < BrokenSymmetry.ON_SITES * unpaired:
        occupations, natural = np.linalg.eigh(density.sum(axis=0))
        if len(members := open_shells(occupations)) < 2:
            return None
        eri = rotate_pairs(
            eri, natural, natural, [0] * h.norb, runtime.budget.threads, runtime.poll
        )
        sites = _with_moments(_atoms(eri, natural, members, runtime), density, thermal)
        sites = replace(sites, has_whole_shells=False)
    return replace(sites, energy=lowest.energy) if len(sites.orbitals) > 1 else None
