"""How the energy of some states changes when the orbitals rotate and their coefficients do not."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index, row_blocks
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.orbitals.descent import Derivatives
from cdfci_hpc.solver.problem.start import Diagonal
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.tuning import OrbitalSteps


def _two_body_fock(h: BaseHamiltonian, eri: Floats, pairs: Floats, threads: int) -> Floats:
    """F[x, p] = sum of (xq|rs) Gamma[p, q, r, s], where both matrices have rs as their row."""
    index = pair_index(h.norb, h.packed)
    share = np.where(np.eye(h.norb), 1, 0.5) if h.packed else 1.0

    def part(rows: slice) -> Floats:
        integrals, gamma = (np.take(matrix[rows], index.T, axis=1) for matrix in (eri, pairs))
        gamma *= share
        return np.asarray(integrals.reshape(-1, h.norb).T @ gamma.reshape(-1, h.norb))

    with ThreadPoolExecutor(threads) as pool:
        return np.asarray(sum(pool.map(part, row_blocks(len(eri)))))


def derivatives(h: BaseHamiltonian, roots: list[Root]) -> Derivatives:
    """Of the mean energy. With the generalised Fock matrix F, occupations n and energies e:

    gradient[p, q] = 2 (F[p, q] - F[q, p])
    curvature[p, q] = 2 (n[p] e[q] + n[q] e[p] - F[p, p] - F[q, q])
    """
    one, two = density.over_pairs([(root.psi, root.column) for root in roots])
    threads = roots[0].psi.runtime.budget.threads
    occupations = one.diagonal(axis1=1, axis2=2) / len(roots)
    if h.restricted:
        fock = [h.one_body[0] @ one.sum(axis=0) + _two_body_fock(h, h.two_body[0], two[0], threads)]
    else:
        opposite = [(h.two_body[1].T, two[1].T), (h.two_body[1], two[1])]
        fock = [
            h.one_body[spin] @ one[spin]
            + _two_body_fock(h, h.two_body[2 * spin], two[2 * spin], threads)
            + _two_body_fock(h, *opposite[spin], threads)
            for spin in (0, 1)
        ]
    diagonal = Diagonal(h)
    energies = (diagonal.interaction @ occupations.ravel() + diagonal.one_body).reshape(2, -1)
    moved = occupations[:, :, None] * energies[:, None]
    moved = moved.sum(axis=0, keepdims=True) if h.restricted else moved
    matrices = np.array(fock) / len(roots)
    moved = moved - matrices.diagonal(axis1=1, axis2=2)[:, :, None]
    return Derivatives(
        2 * (matrices - matrices.mT),
        np.maximum(2 * np.abs(moved + moved.mT), OrbitalSteps.LEAST_CURVATURE),
    )
