"""A job's molecule, through PySCF, to converged RHF or ROHF orbitals."""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import gto, scf
from pyscf.data import elements

from cdfci_hpc import machine
from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.hamiltonian.basis.load import load_basis
from cdfci_hpc.hamiltonian.mean_field import ABELIAN_SUBGROUP, check_orbital_window
from cdfci_hpc.job.active import ActiveChoice
from cdfci_hpc.job.geometry.atoms import Atom, nuclear_charge, without_label
from cdfci_hpc.job.schema import Molecule

_SCF_MODULES = 22_000_000
"""Bytes, in PySCF 2.15."""
_SCF_MATRICES = 60
"""Over the atomic orbitals: DIIS's history, the symmetry's basis, and the threads' Fock builds."""


def _tags(names: list[str]) -> dict[str, str]:
    """Where an element has several kinds of atom, all get numbers: PySCF would give a labelled atom
    the potential of its element."""
    plain = [without_label(name) for name in names]
    return {
        name: kind + (str(number + 1) if plain.count(kind) > 1 else "")
        for number, (name, kind) in enumerate(zip(names, plain, strict=True))
    }


def _scf_bytes(mol: Any) -> int:
    """With PySCF's modules that an SCF loads, and libcint's index tables for each four momenta."""
    functions = math.comb(max(map(mol.bas_angular, range(mol.nbas))) + 3, 3)
    modules = 0 if "pyscf.__all__" in sys.modules else _SCF_MODULES
    return int(modules + 12 * functions**4 + 8 * _SCF_MATRICES * mol.nao**2)


def _electrons(spec: Molecule, atoms: tuple[Atom, ...], potentials: dict[str, Any]) -> int:
    in_potentials = sum(potentials[name][0] for name, _ in atoms if name in potentials)
    return int(sum(nuclear_charge(name) for name, _ in atoms) - in_potentials - spec.charge)


def electron_count(spec: Molecule, atoms: tuple[Atom, ...]) -> int:
    potentials = load_basis(spec.basis, spec.ecp or {}, (name for name, _ in atoms))[1]
    return _electrons(spec, atoms, potentials)


def frozen_orbitals(spec: Molecule, mol: Any) -> int:
    """`auto` is PySCF's chemical core, as far as it leaves an electron."""
    if spec.frozen_core is not None:
        return spec.frozen_core
    return int(min(elements.chemcore(mol), min(mol.nelec), (mol.nelectron - 1) // 2))


def new_mean_field(mol: Any, spec: Molecule) -> Any:
    mf = scf.RHF(mol).set(chkfile=None)
    return mf.sfx2c1e() if spec.relativity else mf


def _build(spec: Molecule, atoms: tuple[Atom, ...], multiplicity: int | None, memory: int) -> Any:
    shells, potentials = load_basis(spec.basis, spec.ecp or {}, (name for name, _ in atoms))
    electrons = _electrons(spec, atoms, potentials)
    unpaired = electrons % 2 if multiplicity is None else multiplicity - 1
    if electrons < 1:
        raise InputError(f"molecule.charge: {spec.charge} leaves no electrons")
    if unpaired > electrons or (electrons - unpaired) % 2:
        raise InputError(
            f"state.multiplicity: {multiplicity} is impossible for {electrons} electrons"
        )
    tags = _tags(list(shells))
    mol = gto.Mole(
        atom=[(tags[name], position) for name, position in atoms],
        unit="bohr",
        basis={tags[name]: value for name, value in shells.items()},
        ecp={tags[name]: value for name, value in potentials.items()},
        cart=spec.cartesian,
        verbose=0,
    )
    mol.charge, mol.spin, mol.max_memory = spec.charge, unpaired, memory / 2e6
    mol.build(dump_input=False, parse_arg=False)  # the symmetry of a large one takes gigabytes
    if max(mol.nelec) > mol.nao:
        raise InputError(f"molecule.basis: {mol.nao} orbitals cannot hold {electrons} electrons")
    size = spec.active if isinstance(spec.active, int) else None
    frozen = frozen_orbitals(spec, mol)
    if isinstance(spec.active, ActiveChoice):  # which is checked once it is made
        size = max(mol.nelec) - frozen
    check_orbital_window(mol.nao, mol.nelec, frozen, size, "molecule.")
    if spec.relativity and potentials:
        raise InputError("molecule.relativity: x2c needs an all-electron basis for every atom")
    machine.check_room(_scf_bytes(mol), memory, "the SCF")
    return with_symmetry(mol)


def with_symmetry(mol: Any) -> Any:
    """That of its largest Abelian group."""
    try:
        mol.build(dump_input=False, parse_arg=False, symmetry=True)
        if mol.groupname in ABELIAN_SUBGROUP:
            mol.build(
                dump_input=False, parse_arg=False, symmetry_subgroup=ABELIAN_SUBGROUP[mol.groupname]
            )
    except (RuntimeError, IndexError):
        # On the edge of PySCF's tolerance. The integrals still show what symmetry there is.
        mol.build(dump_input=False, parse_arg=False, symmetry=False)
    return mol


def _occupations(mol: Any, wanted: dict[str, int]) -> dict[str, int]:
    known = {name.lower(): name for name in mol.irrep_name or []}
    for name in wanted:
        if name.lower() not in known:
            raise InputError(
                f"molecule.occupations: no irrep {name}; there are {', '.join(known.values())}"
            )
    return {known[name.lower()]: count for name, count in wanted.items()}


def _attempts(mol: Any, spec: Molecule, occupations: dict[str, int]) -> Iterator[Any]:
    """Plain DIIS first; then a level shift, and second-order steps, from several guesses."""
    for guess in ("minao", "atom", "1e"):
        for shift in (0.0, 0.3):
            mf = new_mean_field(mol, spec).set(
                init_guess=guess, level_shift=shift, conv_tol=1e-11, max_cycle=80
            )
            if occupations:
                mf.irrep_nelec = occupations
            try:
                yield mf.run()
                yield mf.newton().run(mf.mo_coeff, mf.mo_occ, conv_tol=1e-10).undo_soscf()
            except np.linalg.LinAlgError:
                continue
            except (ValueError, RuntimeError) as error:
                if occupations:
                    raise InputError(
                        f"molecule.occupations: {str(error).splitlines()[0]}"
                    ) from None


def run_scf(spec: Molecule, atoms: tuple[Atom, ...], multiplicity: int | None, memory: int) -> Any:
    """The converged mean field, or the lowest one where that is good enough."""
    mol = _build(spec, atoms, multiplicity, memory)
    lowest = None
    for mf in _attempts(mol, spec, _occupations(mol, spec.occupations or {})):
        if mf.converged:
            return mf
        if np.isfinite(mf.e_tot) and (lowest is None or mf.e_tot < lowest.e_tot):
            lowest = mf
    if lowest is None or frozen_orbitals(spec, mol) or spec.active:
        raise CalculationError(
            "the SCF did not converge with DIIS, a level shift or second-order steps, and the "
            "energy would depend on its orbitals; molecule.occupations may help"
        )
    return lowest
