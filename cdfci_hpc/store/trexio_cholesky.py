"""The Hamiltonian over a TREXIO file's orbitals, in the factorised form that AFQMC needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import trexio

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.cholesky import cholesky_vectors
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index

_ZERO = 1e-14


@dataclass(frozen=True)
class Factorised:
    one_body: list[Floats]
    """For restricted orbitals, or else by spin."""
    vectors: Floats
    """Over the pairs p >= q of each of those."""


def _factorised(one_body: list[Floats], blocks: list[Floats]) -> Factorised | None:
    aa, *others = blocks
    eri = np.block([[aa, others[0]], [others[0].T, others[1]]]) if others else aa
    vectors = cholesky_vectors(eri)
    return None if vectors is None else Factorised(one_body, vectors)


def of_hamiltonian(h: BaseHamiltonian) -> Factorised | None:
    """Only real orbitals have symmetric vectors."""
    spins = 1 if h.restricted else 2
    return _factorised([*h.one_body[:spins]], [*h.two_body[: 2 * spins - 1]]) if h.packed else None


def of_molecule(mol: Any, orbitals: list[Floats]) -> Factorised | None:
    """In any orbitals, the frozen ones too."""
    from pyscf import scf

    from cdfci_hpc.hamiltonian.pyscf_terms import transformed

    core = scf.hf.get_hcore(mol)
    # Otherwise they pass through a scratch file, for which there may be no room.
    fits = mol.nao**4 < machine.default_memory() / 4
    stored = mol.intor("int2e", aosym="s8") if fits else None
    pairs = [(a, b) for n, a in enumerate(orbitals) for b in orbitals[n:]]
    blocks = [transformed(mol, stored, (a, a, b, b), None) for a, b in pairs]
    del stored
    return _factorised([own.T @ core @ own for own in orbitals], blocks)


def write_vectors(file: Any, found: Factorised) -> None:
    """Both (p, q) and (q, p) are listed, since ipie's reader fills in neither."""
    norb, written = len(found.one_body[0]), 0
    index = pair_index(norb, True)
    vectors = found.vectors if len(found.vectors) else np.zeros((1, found.vectors.shape[1]))
    trexio.write_mo_2e_int_eri_cholesky_num(file, len(vectors))
    for spin, part in enumerate(np.split(vectors, len(found.one_body), axis=1)):
        for p in range(norb):
            n, q = np.nonzero(np.abs(row := part[:, index[p]]) > _ZERO)
            if not len(n) and not (p or spin):  # a reader needs the list to exist
                n = q = np.zeros(1, int)
            places = np.column_stack([np.full(len(q), p + spin * norb), q + spin * norb, n])
            if len(places):
                trexio.write_mo_2e_int_eri_cholesky(
                    file, written, len(places), places.astype(np.int32), row[n, q]
                )
            written += len(places)
