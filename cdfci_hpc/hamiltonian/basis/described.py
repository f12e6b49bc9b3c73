"""A PySCF molecule as plain JSON, and back. PySCF's own form is read by evaluating it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.scf import hf

from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import coulomb

_SAME = 3e-6
"""Hartree. Diffuse functions leave noise of 1e-7, and relativity moves even hydrogen by 6e-6."""


def described(mol: Any) -> dict[str, Any]:
    metadata = {"atom": mol._atom, "basis": mol._basis, "ecp": mol._ecp, "cart": bool(mol.cart)}
    metadata |= {"charge": mol.charge, "spin": mol.spin}
    return dict(json.loads(json.dumps(metadata, default=lambda value: value.tolist())))


def rebuilt(metadata: Mapping[str, Any]) -> Any:
    atoms = [(str(name), [float(x) for x in place]) for name, place in metadata["atom"]]
    shells = {
        key: {name: list(rows) for name, rows in metadata[key].items()} for key in ("basis", "ecp")
    }
    given = {key: int(metadata[key]) for key in ("charge", "spin")} | shells
    return gto.M(atom=atoms, unit="bohr", cart=bool(metadata["cart"]), verbose=0, **given)


def has_same_integrals(h: BaseHamiltonian) -> bool:
    """Whether the stored atoms and basis give this Hamiltonian, in real orbitals. They lack a GTH
    pseudopotential, X2C, a field, and whatever else PySCF was told to add."""
    known = h.orbitals
    assert known is not None and known.molecule is not None and known.core is not None
    mol, orbitals = rebuilt(known.molecule), known.coefficients
    core = np.array([some @ some.T for some in known.core])
    j, k = hf.get_jk(mol, np.array([*core, orbitals[0] @ orbitals[0].T]))
    one, fields = hf.get_hcore(mol), j[0] + j[1] - k[:2]
    differences = (
        mol.energy_nuc() + (core * (one + fields / 2)).sum() - h.ecore,
        orbitals.mT @ (one + fields) @ orbitals - h.one_body,
        orbitals[0].T @ j[2] @ orbitals[0] - coulomb(h.two_body[0], np.eye(h.norb)),
    )
    return all(np.abs(difference).max() < _SAME for difference in differences)
