"""The Hamiltonian in a window of a PySCF mean field's orbitals."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np
from pyscf import ao2mo, symm

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import MAX_ORBITALS, Hamiltonian, Orbitals, assemble
from cdfci_hpc.hamiltonian.pairs import pair_count

ABELIAN_SUBGROUP = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}


def check_orbital_window(
    orbitals: int, nelec: tuple[int, int], frozen: int, active: int | None, section: str = ""
) -> int:
    """Returns the number of active orbitals."""
    if not 0 <= frozen <= min(nelec) or sum(nelec) == 2 * frozen:
        raise InputError(
            f"{section}frozen_core: {frozen} orbitals cannot be frozen with {sum(nelec)} electrons"
        )
    size = orbitals - frozen if active is None else active
    least, most = max(nelec) - frozen, min(orbitals - frozen, MAX_ORBITALS)
    if not least <= size <= most:
        raise InputError(
            f"{section}active: {size} orbitals would be correlated; choose from {least} to {most}"
        )
    return size


def _labels(mol: Any, coefficients: Floats) -> tuple[list[int] | None, dict[str, int] | None]:
    """In PySCF's numbering the last digit is the irrep in the largest Abelian subgroup."""
    if not mol.symmetry:
        return None, None
    try:
        labels = symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, coefficients)
    except ValueError:
        return None, None
    group = ABELIAN_SUBGROUP.get(mol.groupname, mol.groupname)
    return (np.asarray(labels) % 10).tolist(), dict(symm.param.IRREP_ID_TABLE[group])


def _describe(mol: Any, core: Floats, active: Floats, occupations: dict[str, int]) -> Orbitals:
    if mol.natm == 0:
        return Orbitals(np.array([active, active]))
    with mol.with_common_origin((0, 0, 0)):
        moments = -mol.intor_symmetric("int1e_r")
    fixed = mol.atom_charges() @ mol.atom_coords() + 2 * np.einsum(
        "xij,ik,jk->x", moments, core, core
    )
    dipole = active.T @ moments @ active
    return Orbitals(np.array([active, active]), np.array([dipole, dipole]), fixed, occupations)


def from_mean_field(
    mf: Any,
    frozen: int,
    active: int | None,
    coefficients: Floats | None = None,
    memory: int | None = None,
) -> Hamiltonian:
    """In the given orbitals, or else the mean field's own with the occupied ones first."""
    own = getattr(mf, "mo_coeff", None)
    if own is None or np.ndim(own) != 2 or np.iscomplexobj(own) or len(own) != len(mf.get_hcore()):
        raise InputError("from_pyscf needs an RHF or ROHF that has been run, with real orbitals")
    mol, order = mf.mol, np.argsort(-mf.mo_occ, kind="stable")
    own = np.asarray(own)[:, order]
    coefficients = own if coefficients is None else np.asarray(coefficients)
    nelec = tuple(getattr(mf, "nelec", None) or mol.nelec)
    norb = check_orbital_window(coefficients.shape[1], nelec, frozen, active)
    machine.check_room(8 * pair_count(norb, folded=True) ** 2, memory, "the integrals")
    core, window = coefficients[:, :frozen], coefficients[:, frozen : frozen + norb]

    one_body, ecore = mf.get_hcore(), mf.energy_nuc()
    stored = getattr(mf, "_eri", None)
    if frozen:
        from pyscf.scf import hf

        # Not the mean field's own J and K, which may be density-fitted.
        density = 2 * core @ core.T
        j, k = (
            hf.get_jk(mol, density) if stored is None else hf.dot_eri_dm(stored, density, hermi=1)
        )
        ecore += np.vdot(density, one_body + (j - k / 2) / 2)
        one_body = one_body + j - k / 2
    eri = ao2mo.restore(4, ao2mo.full(mol if stored is None else stored, window), norb)
    labels, names = _labels(mol, window)
    made = assemble(
        [np.ascontiguousarray(window.T @ one_body @ window)],
        [np.ascontiguousarray(eri)],
        (nelec[0] - frozen, nelec[1] - frozen),
        ecore,
        labels,
        names,
    )

    occupations = Counter[str]()
    for label, electrons in zip(_labels(mol, own)[0] or [], mf.mo_occ[order], strict=False):
        occupations.update(
            {name: round(electrons) for name, bits in (names or {}).items() if bits == label}
        )
    notes = list(made.notes)
    if not mf.converged:
        notes.append(
            "the SCF did not converge, which can slow the run but not change a full CI energy"
        )
    levels = np.asarray(mf.mo_energy)[order]
    if coefficients is own and any(
        0 < e < len(levels) and abs(levels[e] - levels[e - 1]) < 1e-6
        for e in (frozen, frozen + norb)
    ):
        notes.append("the edge of the frozen core or the active space parts degenerate orbitals")
    return dataclasses.replace(
        made, orbitals=_describe(mol, core, window, dict(+occupations)), notes=tuple(notes)
    )
