"""The Hamiltonian in a window of the orbitals of a PySCF mean field, CASCI or CASSCF."""

import dataclasses
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyscf import symm

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.basis.described import described
from cdfci_hpc.hamiltonian.model import (
    MAX_ORBITALS,
    BaseHamiltonian,
    Line,
    Orbitals,
    assemble,
    check_counts,
)
from cdfci_hpc.hamiltonian.operations import of_molecule
from cdfci_hpc.hamiltonian.pairs import pair_count
from cdfci_hpc.hamiltonian.pyscf_terms import Terms, is_periodic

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
    if not mol.symmetry or is_periodic(mol):
        return None, None
    try:
        labels = symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, coefficients)
    except ValueError:
        return None, None
    group = ABELIAN_SUBGROUP.get(mol.groupname, mol.groupname)
    return (np.asarray(labels) % 10).tolist(), dict(symm.param.IRREP_ID_TABLE[group])


def _occupations(mf: Any) -> dict[str, int]:
    """Electrons per irrep."""
    found = Counter[str]()
    size = np.shape(mf.mo_occ)[-1]
    for orbitals, counts in zip(
        np.reshape(mf.mo_coeff, (np.ndim(mf.mo_occ), -1, size)),
        np.reshape(mf.mo_occ, (-1, size)),
        strict=True,
    ):
        labels, names = _labels(mf.mol, orbitals)
        name_of = {bits: name for name, bits in (names or {}).items()}
        for label, electrons in zip(labels or [], counts, strict=False):
            found[name_of[label]] += round(electrons)
    return dict(+found)


def _line(mol: Any, windows: Floats, names: Iterable[str]) -> Line | None:
    """Only about the z axis of the symmetry's own frame do the irreps' names go with the terms."""
    if getattr(mol, "topgroup", None) not in ("Dooh", "Coov") or not (names := list(names)):
        return None
    if ABELIAN_SUBGROUP.get(mol.groupname, mol.groupname) not in ("D2h", "C2v"):
        return None
    places = mol.atom_coords()
    axis = (places[-1] - places[0]) / np.linalg.norm(places[-1] - places[0])
    if abs(axis @ mol._symm_axes[2]) < 0.99:
        return None
    with mol.with_common_origin(places[0]):
        turn = np.tensordot(axis, mol.intor("int1e_cg_irxp"), 1)
    return Line(windows.mT @ turn @ windows, {name: name for name in names})


def _describe(mf: Any, cores: list[Floats], windows: Floats) -> Orbitals:
    mol, frozen = mf.mol, (np.array(cores[0]), np.array(cores[-1]))
    core = sum(orbitals @ orbitals.T for orbitals in frozen)
    if mol.natm == 0 or is_periodic(mol):
        return Orbitals(windows)
    with mol.with_common_origin((0, 0, 0)):
        moments = -mol.intor_symmetric("int1e_r")
    fixed = mol.atom_charges() @ mol.atom_coords() + np.einsum("xij,ij->x", moments, core)
    dipole = windows.mT[:, None] @ moments @ windows[:, None]
    occupations = {} if mf.mo_coeff is None else _occupations(mf)
    return Orbitals(windows, dipole, fixed, occupations, frozen, described(mol))


def _by_spin(owner: Any, coefficients: Any) -> list[Floats]:
    """One set of orbitals, or two."""
    if coefficients is None or not hasattr(owner, "get_hcore"):
        raise InputError("from_pyscf needs an RHF, ROHF, UHF, CASCI or CASSCF that has been run")
    if hasattr(owner, "kpts") and np.ndim(owner.get_hcore()) != 2:
        raise InputError("from_pyscf takes a cell at the Gamma point only; k-points are complex")
    if np.iscomplexobj(coefficients) or np.shape(coefficients)[-2] != _basis_size(owner):
        raise InputError(
            f"from_pyscf needs real orbitals of one spin each, which a {type(owner).__name__} "
            "lacks; run an RHF, ROHF or UHF"
        )
    return list(np.reshape(coefficients, (-1, *np.shape(coefficients)[-2:])))


def _basis_size(owner: Any) -> int:
    return int(owner.mol.nao if owner.mol.natm else np.shape(owner.get_hcore())[-1])


def _aligned(mol: Any, alpha: Floats, beta: Floats) -> tuple[Floats, bool]:
    """The beta orbitals reordered so that each has the irrep of its alpha twin, if they can be."""
    labels = [_labels(mol, window)[0] for window in (alpha, beta)]
    if labels[0] is None or labels[1] is None or sorted(labels[0]) != sorted(labels[1]):
        return beta, False
    order = np.empty(beta.shape[1], int)
    order[np.argsort(labels[0], kind="stable")] = np.argsort(labels[1], kind="stable")
    return beta[:, order], True


def _in_window(
    terms: Terms, cores: list[Floats], windows: list[Floats], nelec: tuple[int, int]
) -> BaseHamiltonian:
    """The frozen and the active orbitals are given once, or for each spin."""
    core = np.array([orbitals @ orbitals.T for orbitals in (cores[0], cores[-1])])
    fields = terms.fields(core) if core.any() else np.zeros_like(core)
    labels, names = _labels(terms.mol, windows[0])
    if len(windows) == 2:
        windows[1], is_aligned = _aligned(terms.mol, *windows)
        labels, names = (labels, names) if is_aligned else (None, None)
    blocks = [(0, 0), (0, 1), (1, 1)][: 2 * len(windows) - 1]
    made = assemble(
        [w.T @ (terms.one_body + field) @ w for w, field in zip(windows, fields, strict=False)],
        [terms.two_body(windows[left], windows[right]) for left, right in blocks],
        nelec,
        terms.energy(core, fields),
        labels,
        names,
    )
    orbitals = _describe(terms.mf, cores, np.array([windows[0], windows[-1]]))
    if not made.restricted and not core.any():  # unlike cores would add to <S^2> themselves
        overlap = windows[0].T @ terms.mf.get_ovlp() @ windows[1]
        orbitals = dataclasses.replace(orbitals, overlap=overlap)
    line = _line(terms.mol, orbitals.coefficients, made.symmetry.names)
    operations = None
    if made.restricted and orbitals.molecule is not None:
        operations = of_molecule(
            terms.mol, terms.one_body, terms.mf.get_ovlp(), cores[0], windows[0]
        )
    return dataclasses.replace(made, orbitals=orbitals, line=line, operations=operations)


def _window_notes(mf: Any, edges: tuple[int, int]) -> list[str]:
    levels = np.reshape(mf.mo_energy, (np.ndim(mf.mo_occ), -1))
    levels = np.take_along_axis(levels, _occupied_first(mf), axis=1)
    inside, outside = levels[:, slice(*edges)], np.delete(levels, slice(*edges), axis=1)
    gaps = np.abs(inside[:, :, None] - outside[:, None])
    is_parted = gaps.min(initial=1.0) < 1e-6
    note = "the edge of the frozen core or the active space parts degenerate orbitals; move it"
    return [note] * int(is_parted)


def _occupied_first(mf: Any) -> Any:
    return np.argsort(-np.reshape(mf.mo_occ, (np.ndim(mf.mo_occ), -1)), axis=1, kind="stable")


def from_mean_field(
    owner: Any,
    frozen: int,
    active: int | None,
    coefficients: Floats | None = None,
    memory: int | None = None,
    is_own: bool = False,
) -> BaseHamiltonian:
    """In the given orbitals, or else the object's own with the occupied ones first.

    A CASCI or CASSCF brings its own window, unless another is given. An SCF that `is_own`, made
    from a job, has no terms that need to be looked for.
    """
    is_cas = hasattr(owner, "nelecas")
    spins = _by_spin(owner, getattr(owner, "mo_coeff", None))
    mf = owner._scf if is_cas else owner
    terms = Terms(mf, owner, memory)
    notes = [] if mf.mo_coeff is None or is_own else terms.check()
    if is_cas:
        ncore = np.broadcast_to(owner.ncore, 2).tolist()
        nelec = (owner.nelecas[0] + ncore[0], owner.nelecas[1] + ncore[1])
    else:
        alpha, beta = getattr(mf, "nelec", None) or mf.mol.nelec
        nelec = (alpha, beta)
        spins = [c[:, order] for c, order in zip(spins, _occupied_first(mf), strict=True)]
    spins = spins if coefficients is None else [np.asarray(coefficients)]
    if is_cas and not frozen and active is None:
        norb = owner.ncas
        check_counts(norb, owner.nelecas)
    else:
        ncore, norb = [frozen] * 2, check_orbital_window(spins[0].shape[1], nelec, frozen, active)
    needed = 8 * (2 * len(spins) - 1) * pair_count(norb, packed=True) ** 2
    machine.check_room(needed, memory, "the integrals")
    made = _in_window(
        terms,
        [c[:, :n] for c, n in zip(spins, ncore, strict=False)],
        [c[:, n : n + norb] for c, n in zip(spins, ncore, strict=False)],
        (int(nelec[0] - ncore[0]), int(nelec[1] - ncore[1])),
    )
    is_window = norb < spins[0].shape[1]
    is_optimised = coefficients is not None or hasattr(owner, "mc1step")
    if not is_optimised and mf.mo_coeff is not None and not mf.converged:
        effect = "can slow the run but not change a full CI energy"
        if is_window:
            effect = (
                "changes the frozen core and the active space, and so the energy; converge it first"
            )
        notes.append(f"the SCF did not converge, which {effect}")
    if not is_cas and coefficients is None:
        notes += _window_notes(mf, (frozen, frozen + norb))
    if is_window and not is_cas and coefficients is None:
        assert made.orbitals is not None
        known = dataclasses.replace(made.orbitals, window_spin=1 + abs(int(nelec[0] - nelec[1])))
        made = dataclasses.replace(made, orbitals=known)
    return dataclasses.replace(made, notes=(*made.notes, *notes))
