"""A linear molecule's axis, from the orbital symmetries that PySCF passes to its solver."""

import dataclasses
from typing import Any

import numpy as np
from pyscf import symm

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.line import generator
from cdfci_hpc.hamiltonian.mean_field import ABELIAN_SUBGROUP
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, Line
from cdfci_hpc.hamiltonian.terms import LETTERS, parse

GROUPS = ("Dooh", "Coov")


def is_about_z(mol: Any) -> bool:
    """Whether a linear molecule's Abelian irreps are those that go with its terms."""
    places = mol.atom_coords()
    axis = (places[-1] - places[0]) / np.linalg.norm(places[-1] - places[0])
    groups = mol.topgroup, ABELIAN_SUBGROUP[mol.topgroup]
    return mol.groupname in groups and bool(abs(axis @ mol._symm_axes[2]) > 0.99)


def angular_momentum(irrep: int) -> int:
    """|Lz| of one of PySCF's irreps of Dooh or Coov."""
    return irrep // 10 * 2 + (irrep % 10 in (2, 3, 6, 7))


def term_of(group: str, irrep: int) -> str:
    if group == "Coov" and irrep < 2:
        return LETTERS[0] + "+-"[irrep]
    return str(symm.irrep_id2name(group, irrep))


def _by_labels(h: BaseHamiltonian, orbsym: Array) -> Floats | None:
    """The n-th x orbital of an irrep turns into the n-th y orbital. PySCF's CASSCF keeps them so.
    Their signs make the one-electron integrals of both alike."""
    lz, one = np.zeros((h.norb,) * 2), h.one_body[0]
    for irrep in set(orbsym.tolist()):
        first, second = np.flatnonzero(orbsym == irrep), np.flatnonzero(orbsym == irrep ^ 1)
        if (momentum := angular_momentum(irrep)) and len(first) != len(second):
            return None
        if momentum and irrep % 10 in (0, 2, 5, 7):
            signs = np.where(one[first[0], first] * one[second[0], second] < -1e-10, -1, 1)
            lz[second, first] = momentum * signs
    return lz - lz.T


def with_axis(h: BaseHamiltonian, group: str, orbsym: Array, wfnsym: Any) -> BaseHamiltonian | None:
    """None if the active space parts an x orbital from its y, and so has no Lambda."""
    lz = generator(h)
    if lz is None and (lz := _by_labels(h, orbsym)) is None:
        if angular_momentum(wfnsym) > 1:
            raise InputError(
                "wfnsym beyond Pi needs an active space with both x and y of each pair"
            )
        return None
    table = symm.param.IRREP_ID_TABLE[ABELIAN_SUBGROUP[group]]
    line = Line(np.array([lz] * 2), {str(bits): name for name, bits in table.items()})
    return dataclasses.replace(h, line=line)


def irrep_number(group: str, name: str) -> int:
    """PySCF's, from its name or from a term such as Delta_g."""
    if group in GROUPS and (term := parse(name)):
        return int(symm.param.IRREP_ID_TABLE[ABELIAN_SUBGROUP[group]][term[0]] + term[1] // 2 * 10)
    return int(symm.irrep_name2id(group, name))
