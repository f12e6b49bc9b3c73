"""The orbitals of an independent run."""

import dataclasses

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, distinct
from cdfci_hpc.hamiltonian.rotation import rotate, unrestricted
from cdfci_hpc.hamiltonian.symmetry import parities
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci.largest import largest_rows
from cdfci_hpc.solver.ci.selected.space import SelectedSpace
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.orbitals.natural import natural_rotations
from cdfci_hpc.solver.orbitals.sites import on_sites, open_shells
from cdfci_hpc.solver.problem.problem import WORKING_ROOM, Problem
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.tuning import IndependentRun

_COPIES_OF_INTEGRALS = 3
"""In the natural orbitals, in the localised ones, and their tables."""


def mean_density_of_largest(problem: Problem, roots: list[Root]) -> Floats:
    """By spin."""
    h, runtime = problem.hamiltonian, problem.runtime
    total = np.zeros((2, h.norb, h.norb))
    for root in roots:
        keys, values = largest_rows(root.psi, root.column, IndependentRun.FOR_DENSITY)
        problem.tables(root.psi.penalty)
        with runtime.alone(), runtime.interrupts.deferred():
            psi = root.psi
            space = SelectedSpace(problem, psi.irrep, psi.spin_flip, keys, psi.penalty)
            part = SelectedWavefunction(space)
            part.c = space.scatter(keys, values[:, None] / np.linalg.norm(values))
            one = density.over_pairs([(part, 0)], with_two=False)[0]
        total += (one + one.mT) / (2 * len(roots))
    return total


@dataclasses.dataclass(frozen=True)
class Basis:
    kind: Kind
    rotations: Floats
    """By spin, from the calculation's orbitals."""
    occupations: Floats
    """Of the natural orbitals, alpha and then beta."""
    kept: list[int] | None = None
    """The products of generators that are still symmetries, if not all."""

    @staticmethod
    def of(kind: Kind, h: BaseHamiltonian, matrices: Floats, runtime: Runtime) -> "Basis | None":
        """Natural or localised, from a density matrix by spin. None if there are no such."""
        matrices = np.array([matrices.mean(axis=0)] * 2) if h.restricted else matrices
        natural = runtime.comm.bcast(natural_rotations(h, matrices))
        by_spin = runtime.comm.bcast((natural.mT @ matrices @ natural).diagonal(axis1=1, axis2=2))
        if kind is Kind.NATURAL:
            return Basis(kind, natural, by_spin.ravel())
        occupations = by_spin.sum(axis=0)
        if not (h.restricted and h.packed) or len(open_shells(occupations)) < 2:
            return None
        with runtime.interrupts.deferred():
            local, kept = on_sites(rotate(h, natural, runtime.budget.threads), occupations, runtime)
        return runtime.comm.bcast(Basis(kind, natural @ local, by_spin.ravel(), kept))

    def hamiltonian(self, h: BaseHamiltonian, threads: int) -> BaseHamiltonian:
        if self.kind is Kind.BROKEN:
            alpha, beta = (round(own.sum()) for own in self.occupations.reshape(2, -1))
            h = dataclasses.replace(unrestricted(h), nelec=(alpha, beta))
        elif self.kept is not None:
            h = dataclasses.replace(h, symmetry=h.symmetry.subgroup(self.kept, None))
        return rotate(dataclasses.replace(h, axis=None), self.rotations, threads)

    def irrep(self, irrep: int) -> int:
        return irrep if self.kept is None else int(parities(np.array(irrep), self.kept))


def has_room(problem: Problem, kind: Kind) -> bool:
    """Unrestricted orbitals have three blocks of integrals."""
    needed = sum(block.nbytes for block in distinct(problem.hamiltonian.two_body))
    needed *= _COPIES_OF_INTEGRALS * (3 if kind is Kind.BROKEN else 1)
    machine.release_garbage()
    runtime = problem.runtime
    return not runtime.comm.any(needed + 2 * WORKING_ROOM > runtime.budget.free_memory())
