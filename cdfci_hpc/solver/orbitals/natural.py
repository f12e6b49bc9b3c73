"""Natural orbitals. They gather a wavefunction on fewer determinants."""

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.properties import density


def mean_density(h: BaseHamiltonian, roots: list[Root]) -> Floats:
    """By spin, and the same for both if the integrals are restricted. It is not normalised."""
    matrices = density.over_pairs([(root.psi, root.column) for root in roots], with_two=False)[0]
    return np.array([matrices.sum(axis=0)] * 2) if h.restricted else matrices


def natural_rotations(h: BaseHamiltonian, matrices: Floats) -> Floats:
    """By spin. Each orbital stays in its irrep and its place."""
    rotations, irreps = np.zeros_like(matrices), np.array(h.symmetry.irreps)
    for matrix, rotation in zip(matrices, rotations, strict=True):
        for irrep in set(h.symmetry.irreps):
            members = np.flatnonzero(irreps == irrep)
            by_occupation = members[np.argsort(-matrix.diagonal()[members], kind="stable")]
            vectors = np.linalg.eigh(matrix[np.ix_(members, members)])[1][:, ::-1]
            rotation[np.ix_(members, by_occupation)] = vectors
    return rotations
