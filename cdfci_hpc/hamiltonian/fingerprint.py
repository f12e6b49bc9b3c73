"""Numbers that tell whether two Hamiltonians are the same.

A repeated SCF may give other signs, or turn degenerate orbitals into each other. So most of these
numbers are the same in any orbitals.
"""

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, distinct
from cdfci_hpc.hamiltonian.pairs import coulomb, pair_index, row_blocks

_MOST_PAIRS = 1000
"""For the cube of the integrals."""


def traces(h: BaseHamiltonian) -> list[float]:
    """All that format 2 stored. Beside a Hubbard interaction they see h's trace and norm alone."""
    index, found = pair_index(h.norb, h.packed), [h.ecore]
    counts = np.bincount(index.ravel())
    for one, eri in zip(
        (*h.one_body, h.one_body[0]), (*h.two_body[::2], h.two_body[1]), strict=True
    ):
        field = eri[:, index.diagonal()].sum(axis=1)[index]
        squares = np.einsum("ij,ij,j->i", eri, eri, counts) @ counts
        found += [np.trace(one), float(np.linalg.norm(one)), np.vdot(one, field), np.sqrt(squares)]
    return [float(value) for value in found]


def _weighted_sum(values: Floats, first: int = 0) -> float:
    """With weights that have no pattern."""
    return float(np.cos(np.arange(first, first + values.size) ** 1.5) @ values.ravel())


def spectra(h: BaseHamiltonian) -> list[float]:
    """From the eigenvalues of h, and of h + J(D) for densities D that are functions of h."""
    found, counts = [], np.bincount(pair_index(h.norb, h.packed).ravel())
    for one, eri in zip(h.one_body, h.two_body[::2], strict=True):
        levels, vectors = np.linalg.eigh(one)
        scaled = levels / max(np.abs(levels).max(), 1e-300)
        densities = np.array([vectors * scaled**power @ vectors.T for power in range(4)])
        fields = np.linalg.eigvalsh(one + coulomb(eri, densities) / h.norb)
        found += [_weighted_sum(levels), *map(_weighted_sum, fields)]
        if len(eri) <= _MOST_PAIRS:
            unfolded = eri * counts
            size = max(float(np.linalg.norm(unfolded)), 1.0)
            found.append(float(np.vdot(unfolded @ unfolded, unfolded.T) / size**2))
    return found


def is_in_sites(h: BaseHamiltonian) -> bool:
    """Lattices can have equal spectra and still differ, and no SCF has turned their orbitals."""
    return bool(np.count_nonzero(h.two_body[0]) <= 3 * h.norb**2)


def magnitudes(h: BaseHamiltonian) -> list[float]:
    """These change with the orbitals, but not with their signs."""
    return [
        sum(
            _weighted_sum(np.abs(block[rows]), rows.start * len(block))
            for rows in row_blocks(len(block))
        )
        / len(block)
        for block in (*distinct(h.one_body), *distinct(h.two_body))
    ]
