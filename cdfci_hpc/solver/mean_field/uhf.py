"""Unrestricted Hartree-Fock in orthonormal orbitals.

All densities are by spin. Unless Ms is given, the electrons fill the lowest spin orbitals of either
spin, so that a minimum has the Ms that its arrangement of local moments gives it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index, pair_orbitals
from cdfci_hpc.solver.tuning import BrokenSymmetry

Poll = Callable[[], None]
SAME_ENERGY = 2e-5
"""Hartree, within which two minima are taken to be images of each other."""


@dataclass(frozen=True, eq=False)
class Minimum:
    energy: float
    orbitals: Floats
    """By spin, with the occupied ones first."""
    nelec: tuple[int, int]

    @property
    def density(self) -> Floats:
        occupied = (c[:, :n] for c, n in zip(self.orbitals, self.nelec, strict=True))
        return np.array([c @ c.T for c in occupied])

    @property
    def unpaired(self) -> int:
        return self.nelec[0] - self.nelec[1]

    def is_image_of(self, other: "Minimum") -> bool:
        return self.nelec == other.nelec and abs(self.energy - other.energy) <= SAME_ENERGY

    def with_more_alpha(self) -> "Minimum":
        if self.unpaired >= 0:
            return self
        return Minimum(self.energy, self.orbitals[::-1].copy(), self.nelec[::-1])


def _fermi_occupations(energies: Floats, electrons: float, temperature: float) -> Floats:
    low, high = energies.min() - 40 * temperature, energies.max() + 40 * temperature
    for _ in range(50):
        middle = (low + high) / 2
        occupations = (1 - np.tanh((energies - middle) / (2 * temperature))) / 2
        low, high = (middle, high) if occupations.sum() < electrons else (low, middle)
    return np.asarray(occupations)


def _diis(earlier: list[tuple[Floats, Floats]]) -> Floats:
    """The mean of these Fock matrices whose gradient is least. PySCF's would cost its import."""
    matrices, gradients = map(np.array, zip(*earlier, strict=True))
    overlaps = gradients @ gradients.T
    overlaps += 1e-12 * overlaps.trace() * np.eye(len(overlaps))
    weights = np.linalg.solve(overlaps, np.ones(len(overlaps)))
    return np.tensordot(weights / weights.sum(), matrices, 1)


class MeanField:
    """Of restricted, real integrals. It holds one more copy of them, in the order of exchange."""

    def __init__(self, h: BaseHamiltonian, poll: Poll) -> None:
        self.h, self.poll, self._index = h, poll, pair_index(h.norb, packed=True)
        p, q = self._pairs = pair_orbitals(h.norb, True)
        eri, index, self._exchange = h.two_body[0], self._index, np.empty(h.two_body[0].shape)
        for row, (r, s) in enumerate(zip(p, q, strict=True)):
            block = eri[np.ix_(index[r], index[s])]
            self._exchange[row] = (block[p, q] + block[q, p]) / 2

    def coulomb(self, density: Floats) -> Floats:
        return np.asarray((self.h.two_body[0] @ self._packed(density))[self._index])

    def _packed(self, density: Floats) -> Floats:
        p, q = self._pairs
        return np.asarray(density[..., p, q] * (2 - (p == q)))

    def fock(self, density: Floats) -> Floats:
        """F_s = h + J[D_alpha + D_beta] - K[D_s]"""
        exchange = np.array([self._exchange @ own for own in self._packed(density)])
        field = self.coulomb(density.sum(axis=0)) - exchange[:, self._index]
        return np.asarray(self.h.one_body[0] + field)

    def thermal_density(self, temperature: float) -> Floats:
        """Of one spin, in a restricted mean field so warm that open shells are filled evenly."""
        pairs = sum(self.h.nelec) / 2
        density = np.eye(self.h.norb) * pairs / self.h.norb
        for _ in range(BrokenSymmetry.THERMAL_CYCLES):
            self.poll()
            energies, c = np.linalg.eigh(self.fock(np.array([density] * 2))[0])
            occupations = _fermi_occupations(energies, pairs, temperature)
            density += BrokenSymmetry.MIXED_IN * ((c * occupations) @ c.T - density)
        return density

    def _aufbau(self, fock: Floats, unpaired: int | None) -> Minimum:
        (energies, orbitals), electrons = np.linalg.eigh(fock), sum(self.h.nelec)
        lowest = np.argsort(energies.ravel(), kind="stable")[:electrons]
        alpha = (
            int((lowest < self.h.norb).sum()) if unpaired is None else (electrons + unpaired) // 2
        )
        return Minimum(np.inf, orbitals, (alpha, electrons - alpha))

    def _damped(self, density: Floats, unpaired: int | None) -> Minimum:
        """Optimal damping: each cycle goes to the lowest energy on the line towards the aufbau
        density. Plain cycles would throw the charge back and forth between unlike sites."""
        found = self._aufbau(fock := self.fock(density), unpaired)
        # A start need not have the right numbers of electrons, and one that is held must get them.
        if unpaired is not None:
            fock = self.fock(density := found.density)
        for _ in range(BrokenSymmetry.DAMPED_CYCLES):
            self.poll()
            found = self._aufbau(fock, unpaired)
            step, change = found.density - density, self.fock(found.density) - fock
            slope, curvature = np.vdot(fock, step), np.vdot(change, step)
            if slope > -BrokenSymmetry.DAMPED_SLOPE:
                break
            share = -slope / curvature if curvature > -slope else 1.0
            density, fock = density + share * step, fock + share * change
        return self._aufbau(fock - BrokenSymmetry.LEVEL_SHIFT * density, unpaired)

    def relaxed(self, density: Floats, unpaired: int | None = None) -> Minimum:
        """The nearest minimum, with so many more alpha than beta electrons if that is given.
        Damping keeps the first cycles downhill, and DIIS with a level shift ends them."""
        h, earlier = self.h, list[tuple[Floats, Floats]]()
        best = found = self._damped(density, unpaired)
        for _ in range(BrokenSymmetry.UHF_CYCLES):
            self.poll()
            fock = self.fock(density := found.density)
            energy = h.ecore + float(np.vdot(h.one_body[0] + fock, density)) / 2
            if energy < best.energy:
                best = Minimum(energy, found.orbitals, found.nelec)
            gradient = fock @ density - density @ fock
            if np.abs(gradient).max() < BrokenSymmetry.UHF_GRADIENT:
                break
            shifted = fock - BrokenSymmetry.LEVEL_SHIFT * density
            earlier = [*earlier[1 - BrokenSymmetry.DIIS_VECTORS :], (shifted, gradient.ravel())]
            found = self._aufbau(_diis(earlier), unpaired)
        return best.with_more_alpha()
