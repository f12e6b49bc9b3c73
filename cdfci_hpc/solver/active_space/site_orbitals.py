"""Orbitals on the sites of local moments, in which `FCISolver` works where PySCF's would miss the
state. PySCF sees nothing of them: its integrals are rotated in, and density matrices back out."""

import dataclasses
import math

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.rotation import rotate
from cdfci_hpc.hamiltonian.symmetry import Symmetry
from cdfci_hpc.solver.cross_check.basis import Basis
from cdfci_hpc.solver.cross_check.broken import broken_basis
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.problem.problem import Problem


def _without_symmetry(h: BaseHamiltonian) -> BaseHamiltonian:
    return dataclasses.replace(h, symmetry=Symmetry((0,) * h.norb, 0, {}), line=None)


def site_orbitals(problem: Problem) -> Floats | None:
    """As columns. They are the natural orbitals of a UHF minimum, with open shells localised."""
    if (uhf := broken_basis(problem, math.inf)) is None:
        return None
    density = uhf.rotations * uhf.occupations.reshape(2, 1, -1) @ uhf.rotations.mT
    h = _without_symmetry(problem.hamiltonian)
    basis = Basis.of(Kind.LOCALIZED, h, density, problem.runtime)
    return basis.rotations[0] if basis else None


def in_orbitals(problem: Problem, orbitals: Floats | None) -> Problem:
    if orbitals is None:
        return problem
    h, runtime = _without_symmetry(problem.hamiltonian), problem.runtime
    return Problem(
        rotate(h, np.array([orbitals] * 2), runtime.budget.threads), problem.state, runtime
    )


def rotated_back(matrices: Floats, orbitals: Floats | None) -> Floats:
    """Density matrices, with their spins first."""
    for _ in range(matrices.ndim - 1) if orbitals is not None else ():
        matrices = np.tensordot(matrices, np.asarray(orbitals), (1, 1))
    return matrices
