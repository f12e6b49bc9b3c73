"""The integrals of a CASSCF cycle, within a memory budget. PySCF's own buffers take 2 GB."""

from typing import Any

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.pyscf_terms import with_two_active

_COPIES = 5
"""Of (pq|tu): that and (pt|qu), those of the cycle before, and one to unpack."""


class CycleIntegrals:
    """With the attributes of PySCF's: p is any orbital, a an active one and c one of the core."""

    def __init__(self, mc: Any, orbitals: Floats, memory: int) -> None:
        mol, stored, orbitals = mc.mol, mc._scf._eri, np.asarray(orbitals)
        core, active = orbitals[:, : mc.ncore], orbitals[:, mc.ncore : mc.ncore + mc.ncas].copy()
        densities = np.einsum("mc,nc->cmn", core, core)
        j, k = mc._scf.get_jk(mol, densities) if mc.ncore else (densities, densities)
        self.j_pc, self.k_pc = (((x @ orbitals) * orbitals).sum(axis=1).T for x in (j, k))
        self.vhf_c = orbitals.T @ (2 * j - k).sum(axis=0) @ orbitals
        self.ppaa, self.papa = with_two_active(mol, stored, orbitals, active, memory)


def keep_to_budget(mc: Any, memory: int) -> None:
    """Leaves PySCF's transformation in place where its worst case fits."""
    nao, own = mc.mol.nao, mc.ao2mo
    machine.check_room(8 * _COPIES * (nao * mc.ncas) ** 2, memory, "the integrals of the CASSCF")
    worst = 8 * nao**2 * (nao**2 // 2 + nao * (mc.ncore + mc.ncas))

    def integrals(orbitals: Floats | None = None) -> Any:
        if machine.resident_bytes() + 1.5 * worst < memory:
            return own(orbitals)
        return CycleIntegrals(mc, mc.mo_coeff if orbitals is None else orbitals, memory)

    mc.ao2mo = integrals
