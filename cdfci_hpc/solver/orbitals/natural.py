"""Natural orbitals from a short run. They gather a wavefunction on fewer determinants."""

import numpy as np

from cdfci_hpc.hamiltonian.model import Hamiltonian, rotate
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.solver.goal import Goal
from cdfci_hpc.solver.problem import Problem
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.runtime.engine import Engine
from cdfci_hpc.solver.sweep.search import Search

_SHORT_RUN = 40_000
"""Determinants."""


def in_natural_orbitals(h: Hamiltonian, settings: Settings, engine: Engine) -> Hamiltonian:
    """Averaged over the wanted states. Each orbital stays in its irrep and its place."""
    search = Search(Problem(h, settings.state, engine))
    goal = Goal(max(settings.solver.tolerance, 1e-5))
    while not search.advance(goal):
        engine.poll()
        leader = search.roots()[0].sweep
        if search.standing().determinants >= _SHORT_RUN and leader.outside is not None:
            break
    matrices = sum(density.one_particle(root.sweep.psi, root.column) for root in search.roots())
    matrices = np.array([np.sum(matrices, axis=0)] * 2 if h.restricted else matrices)
    rotations, irreps = np.zeros_like(matrices), np.array(h.symmetry.irreps)
    for matrix, rotation in zip(matrices, rotations, strict=True):
        for irrep in set(h.symmetry.irreps):
            members = np.flatnonzero(irreps == irrep)
            by_occupation = members[np.argsort(-matrix.diagonal()[members], kind="stable")]
            vectors = np.linalg.eigh(matrix[np.ix_(members, members)])[1][:, ::-1]
            rotation[np.ix_(members, by_occupation)] = vectors
    return rotate(h, engine.team.agree(rotations))
