"""Inactive and active orbitals from a Molden file or from PySCF's checkpoint."""

import contextlib
import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from pyscf import gto
from pyscf.tools import molden

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.active.spans import Field, Window

_WHOLE = 1e-5
"""From 0 or 2: an occupation as Molden files print it."""
_SAME_PLACE = 0.05
"""Bohr."""
_KEPT = 0.8
"""Of each orbital's weight, in the job's basis and symmetry."""


class Read(NamedTuple):
    mol: Any
    orbitals: Floats
    occupations: Floats
    active: list[int]


def _from_checkpoint(path: Path) -> Read:
    """PySCF's own reader would evaluate the text of the molecule."""
    with h5py.File(path, "r") as file:
        stored, own = json.loads(file["mol"][()]), file["mcscf" if "mcscf" in file else "scf"]
        orbitals, occupations = own["mo_coeff"][()], own["mo_occ"][()]
        first, size = (int(own[key][()]) if key in own else 0 for key in ("ncore", "ncas"))
    basis = {
        name: [
            [int(s[0]), *np.array([r for r in s if isinstance(r, list)], float).tolist()]
            for s in shells
        ]
        for name, shells in stored["_basis"].items()
    }
    atoms = [(str(name), [float(x) for x in place]) for name, place in stored["_atom"]]
    given = {"unit": "bohr", "cart": bool(stored.get("cart")), "spin": None, "verbose": 0}
    mol = gto.M(atom=atoms, basis=basis, parse_arg=False, **given)
    return Read(mol, orbitals, occupations, list(range(first, first + size)))


def _from_molden(path: Path) -> Read:
    with contextlib.redirect_stderr(io.StringIO()):  # where it names each unknown section
        mol, _, orbitals, occupations = molden.load(str(path))[:4]
    occupations = np.asarray(occupations, float)
    is_open = np.abs(occupations - 1) < 1 - _WHOLE
    return Read(mol, np.asarray(orbitals, float), occupations, np.flatnonzero(is_open).tolist())


def _read(path: Path, mol: Any) -> Read:
    try:
        found = (_from_checkpoint if h5py.is_hdf5(path) else _from_molden)(path)
        if found.orbitals.shape != (found.mol.nao, *found.occupations.shape):
            raise ValueError
    except Exception:  # PySCF's parser raises whatever the text leads it into
        raise InputError(
            f"molecule.active: {path} is no Molden file or PySCF checkpoint with one set of "
            "restricted orbitals"
        ) from None
    elements = [[own.atom_pure_symbol(n) for n in range(own.natm)] for own in (mol, found.mol)]
    is_same = elements[0] == elements[1]
    if not is_same or np.abs(mol.atom_coords() - found.mol.atom_coords()).max() > _SAME_PLACE:
        raise InputError(
            f"molecule.active: {path} has other atoms or coordinates; give the job the same"
        )
    return found


def from_file(field: Field, path: Path, numbers: list[int] | None) -> Window:
    """By default the active orbitals are those of the file's CASSCF. The others that hold more
    than one electron are inactive."""
    mol = field.mf.mol
    found = _read(path, mol)
    active, count = [n - 1 for n in numbers] if numbers else found.active, len(found.occupations)
    if not active or max(active) >= count:
        raise InputError(
            f"molecule.active: say which of the {count} orbitals of {path} are active, as in "
            "{file: ..., orbitals: [4, 5]}"
        )
    inactive = [n for n in range(count) if found.occupations[n] > 1 and n not in active]
    moved = found.mol.set_geom_(mol.atom_coords(), unit="bohr", symmetry=False, inplace=False)
    moved.cart, own = found.mol.cart, mol.copy()
    if own.cart != moved.cart:
        raise InputError(
            f"molecule.active: {path} needs molecule.cartesian: {str(moved.cart).lower()}"
        )
    vectors = field.orbitals.T @ gto.intor_cross("int1e_ovlp", own, moved) @ found.orbitals
    rest, parts = field.all, []
    for columns in (inactive, active):
        projector = vectors[:, columns] @ vectors[:, columns].T
        rest = rest.ascending(-projector)
        parts.append(rest[: len(columns)])
        rest = rest[len(columns) :]
        weights = parts[-1].expected(projector)
        if len(weights) < len(columns) or np.abs(weights - 1).max(initial=0) > 1 - _KEPT:
            raise InputError(
                f"molecule.active: the orbitals of {path} do not fit the job's basis and symmetry"
            )
    density = vectors * found.occupations @ vectors.T - 1e-4 * np.tanh(field.fock)
    arranged = parts[0].ascending(field.fock) + parts[1].ascending(-density)
    mf = field.with_orbitals(arranged + rest.ascending(field.fock))
    return Window(mf, len(inactive), len(active))
