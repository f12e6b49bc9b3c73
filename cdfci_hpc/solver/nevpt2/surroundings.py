"""The inactive and the virtual orbitals around an active space, and their integrals with it."""

import functools
from typing import Any

import numpy as np
from pyscf.scf import addons
from scipy import linalg

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.pairs import pair_count
from cdfci_hpc.hamiltonian.pyscf_terms import transformed, with_two_active

_PARTING, _SYMMETRIC = 1e-3, 1e-7
"""Hartree: between the irreps, if the Fock matrix couples them by less than the second."""


_DEPENDENT = 1e-7
"""An eigenvalue of the overlap."""


def _canonical(mol: Any, overlap: Floats, fock: Floats, orbitals: Floats) -> Floats:
    """Strong contraction changes with a rotation of degenerate orbitals, so each gets one irrep."""
    fock, labels = orbitals.T @ fock @ orbitals, np.zeros((orbitals.shape[1],) * 2)
    for number, functions in enumerate(mol.symm_orb if mol.symmetry else ()):
        shared = functions.T @ overlap @ orbitals
        labels += number * shared.T @ np.linalg.solve(functions.T @ overlap @ functions, shared)
    is_symmetric = np.abs(fock @ labels - labels @ fock).max(initial=0) < _SYMMETRIC
    return np.asarray(orbitals @ np.linalg.eigh(fock + is_symmetric * _PARTING * labels)[1])


class Surroundings:
    """Canonical for one state's density. PySCF's NEVPT2 classes take it for their CASCI."""

    def __init__(self, mf: Any, core: Floats, active: Floats, density: Floats, memory: int) -> None:
        mol, overlap, hcore = mf.mol, mf.get_ovlp(), mf.get_hcore()
        self.ncore, self.ncas, self._memory, self._mol = core.shape[1], len(density), memory, mol
        needed = 8 * mol.nao**2 * (3 * self.ncas**2 + self.ncore * (self.ncas + self.ncore))
        machine.check_room(needed, memory, "the integrals of NEVPT2")
        room = memory - machine.resident_bytes() - needed
        has_room = 4 * pair_count(mol.nao, packed=True) ** 2 < room / 3
        self._stored = mol.intor("int2e", aosym="s8") if has_room else None
        mf = mf.copy().set(_eri=self._stored, max_memory=0)
        j, k = mf.get_jk(mol, np.array([2 * core @ core.T, active @ density @ active.T]))
        fields = j - k / 2
        basis = addons.canonical_orth_(overlap, _DEPENDENT)
        virtual = basis @ linalg.null_space(np.hstack([core, active]).T @ overlap @ basis)
        fock = hcore + fields.sum(axis=0)
        core, virtual = (_canonical(mol, overlap, fock, own) for own in (core, virtual))
        self.mo_coeff = np.hstack([core, active, virtual])
        self.mo_energy = np.einsum("mp,mp->p", self.mo_coeff, fock @ self.mo_coeff)
        self._core_fock = self.mo_coeff.T @ (hcore + fields[0]) @ self.mo_coeff

    @property
    def ranges(self) -> tuple[slice, slice, slice]:
        end = self.ncore + self.ncas
        return slice(self.ncore), slice(self.ncore, end), slice(end, None)

    @functools.cached_property
    def integrals(self) -> dict[str, Floats]:
        """In PySCF's names: p is any orbital, c inactive, a active and v virtual."""
        core, active, virtual = (self.mo_coeff[:, own].copy() for own in self.ranges)
        ppaa, papa = with_two_active(self._mol, self._stored, self.mo_coeff, active, self._memory)

        def block(*sets: Floats) -> Floats:
            shape = [own.shape[1] for own in sets]
            if not all(shape):
                return np.zeros(shape)
            return transformed(self._mol, self._stored, sets, self._memory).reshape(shape)

        pacv = block(core, virtual, self.mo_coeff, active).transpose(2, 3, 0, 1)
        cvcv = block(core, virtual, core, virtual).reshape((core.shape[1] * virtual.shape[1],) * 2)
        self._stored = None
        return {"h1eff": self._core_fock, "ppaa": ppaa, "papa": papa, "pacv": pacv, "cvcv": cvcv}
