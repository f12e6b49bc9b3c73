"""Natural orbitals. They gather a wavefunction on fewer determinants."""

import math

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.tuning import OrbitalTrials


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


def keeps_determinant(h: BaseHamiltonian, matrices: Floats, occupied: Array) -> bool:
    """Whether the same places in the natural orbitals make much the same determinant. The two open
    shells of a singlet have equal occupations, and may turn into each other."""
    blocks = (
        r[np.ix_(own, own)] for r, own in zip(natural_rotations(h, matrices), occupied, strict=True)
    )
    return bool(
        math.prod(np.linalg.det(block) for block in blocks) ** 2 > OrbitalTrials.SAME_DETERMINANT
    )
