"""A PySCF object's Hamiltonian over atomic orbitals, checked against its own energy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import ao2mo, lib
from pyscf.scf import hf

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.pairs import pair_count

_AGREEMENT = 1e-6
"""Hartree. Screening moves a Fock build's energy by far less, and a physical term by more."""
_BUFFERS, _LARGEST_BUFFERS = 0.6, 2e9
"""Of the free memory, and in bytes. PySCF overruns what it is given by up to a third."""
_PER_CHUNK = 5000
"""Bytes that HDF5 takes to read each piece of the result from PySCF's scratch file."""
_FEWEST_ROWS = 160
"""That PySCF's buffers hold, whatever it is given."""


def is_periodic(mol: Any) -> bool:
    return hasattr(mol, "lattice_vectors")


def _by_spin(density: Floats) -> Floats:
    return np.asarray(density if density.ndim == 3 else [density / 2] * 2)


def transformed(mol: Any, stored: Any, orbitals: Sequence[Floats], memory: int | None) -> Floats:
    """(pq|rs) over four sets of orbitals, packed where two are the same, within the budget.

    `stored` are the integrals over atomic orbitals, if an SCF has them.
    """
    budget = machine.default_memory() if memory is None else memory
    nao, sizes = len(orbitals[0]), [some.shape[1] for some in orbitals]
    left, right = (
        pair_count(sizes[n], True) if orbitals[n] is orbitals[n + 1] else sizes[n] * sizes[n + 1]
        for n in (0, 2)
    )
    result, row = 8 * left * right, 8 * pair_count(nao, packed=True)
    machine.return_free_memory()
    free = min(budget - machine.resident_bytes(), machine.address_room()) - result
    if stored is not None and (left * row < _BUFFERS * free or not mol.natm or is_periodic(mol)):
        return np.asarray(ao2mo.general(stored, orbitals))
    widest = max(np.diff(mol.ao_loc_nr())) ** 2
    least = max(_FEWEST_ROWS, widest) * (3 * row + 8 * (left + right))
    least += _PER_CHUNK * left * right // (sizes[1] * sizes[3])
    machine.check_room(result + least, budget, "the transformation of the integrals")
    megabytes = min(_BUFFERS * (free - least), _LARGEST_BUFFERS) / 1e6
    return np.asarray(
        ao2mo.general(mol, orbitals, max_memory=megabytes, ioblk_size=max(megabytes / 8, 0.1))
    )


def with_two_active(
    mol: Any, stored: Any, orbitals: Floats, active: Floats, memory: int
) -> tuple[Floats, Floats]:
    """(pq|tu) and (pt|qu), where t and u are active."""
    count, size = orbitals.shape[1], active.shape[1]
    aapp = transformed(mol, stored, (active, active, orbitals, orbitals), memory)
    ppaa = lib.unpack_tril(lib.unpack_tril(aapp).reshape(len(aapp), -1).T)
    apap = transformed(mol, stored, (active, orbitals, active, orbitals), memory)
    papa = apap.reshape(size, count, size, count).transpose(1, 0, 3, 2).copy()
    return ppaa.reshape(count, count, size, size), papa


class Terms:
    """A molecule's integrals are exact, even if its SCF fitted them. A cell's are its own."""

    def __init__(self, mf: Any, owner: Any, memory: int | None = None) -> None:
        """`owner` is the mean field itself, or a CASCI or CASSCF on top of it."""
        for part in (mf, owner):
            if getattr(part, "with_solvent", None) is not None:
                raise InputError(
                    "from_pyscf: a solvent responds to the density, so no fixed Hamiltonian holds "
                    "it; give FCISolver to PySCF's solvated CASCI, or use mf.undo_solvent()"
                )
        self.mf, self.mol, self._memory = mf, mf.mol, memory
        self.one_body: Floats = np.asarray(owner.get_hcore())
        self.constant = float(owner.energy_nuc())
        self._stored = getattr(mf, "_eri", None)
        self._fitted = None if owner is mf else getattr(owner, "with_df", None)
        if self._stored is None and (is_periodic(self.mol) or self.mol.natm == 0):
            self._fitted = getattr(mf, "with_df", None)
        if is_periodic(self.mol) and mf.exxdiv and mf.mo_coeff is not None:
            # PySCF's correction for the divergence of exchange is a constant, as in its CCSD.
            densities = _by_spin(mf.make_rdm1())
            j, k = mf.get_jk(dm=densities)
            self.constant += (densities * (j.sum(axis=0) - k - self.fields(densities))).sum() / 2

    def fields(self, densities: Floats) -> Floats:
        """J[a + b] - K[spin] for densities by spin."""
        if self._fitted is not None:
            j, k = self._fitted.get_jk(densities, hermi=1)
        elif self._stored is not None:
            j, k = hf.dot_eri_dm(self._stored, densities, hermi=1)
        else:
            j, k = hf.get_jk(self.mol, densities)
        return np.asarray((j.sum(axis=0) - k).real)

    def energy(self, densities: Floats, fields: Floats) -> float:
        """E = constant + the sum over spins of tr D (h + (J - K) / 2)."""
        return self.constant + float((densities * (self.one_body + fields / 2)).sum())

    def two_body(self, left: Floats, right: Floats) -> Floats:
        """(pq|rs) over folded pairs, with p and q in `left`."""
        orbitals, norb = (left, left, right, right), left.shape[1]
        if self._fitted is not None:
            eri = self._fitted.ao2mo(orbitals, compact=True)
        else:
            eri = transformed(self.mol, self._stored, orbitals, self._memory)
        if eri.size != pair_count(norb, packed=True) ** 2:
            p, q = np.tril_indices(norb)
            eri = eri.reshape((norb,) * 4)[p, q][:, p, q]
        return np.ascontiguousarray(eri.real).reshape(pair_count(norb, packed=True), -1)

    def check(self) -> list[str]:
        """Refuses a mean field whose energy has a term that these lack. Returns any warnings."""
        mf, density = self.mf, np.asarray(self.mf.make_rdm1())
        by_spin = _by_spin(density)
        potential = mf.get_veff(self.mol, density)
        missing = float(mf.energy_tot(density, vhf=potential))
        dispersion = float(getattr(mf, "scf_summary", {}).get("dispersion", 0.0))
        is_fitted = self._fitted is not None or getattr(mf, "with_df", None) is not None
        if hasattr(mf, "xc") or (is_fitted and not is_periodic(self.mol)):
            # Its two-electron energy is not ours, and is not meant to be.
            missing -= mf.energy_elec(density, vhf=potential)[1]
            missing -= mf.energy_nuc() + (by_spin * self.one_body).sum()
        else:
            missing -= self.energy(by_spin, self.fields(by_spin))
        if abs(missing - dispersion) > _AGREEMENT:
            raise InputError(
                f"from_pyscf: this {type(mf).__name__} has a term of {missing:.2e} Ha "
                "that its one- and two-electron integrals do not hold; use from_arrays"
            )
        return ["the mean field's dispersion correction is left out"] * bool(dispersion)
