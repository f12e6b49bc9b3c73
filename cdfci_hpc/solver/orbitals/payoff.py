"""What `auto` would gain a run that is in the given orbitals, by one short trial."""

import dataclasses
import math

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.orbitals.candidates import Kind, OrbitalCandidates
from cdfci_hpc.solver.orbitals.localized import is_extended
from cdfci_hpc.solver.orbitals.progress import as_determinant
from cdfci_hpc.solver.orbitals.waves import free_lattice, in_basis
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import OrbitalTrials


def trial_problem(
    h: BaseHamiltonian, state: State, density: Floats, occupied: Array | None, runtime: Runtime
) -> Problem | None:
    """In the orbitals that `auto` is likely to take. `occupied` is the determinant that leads."""
    if lattice := free_lattice(h, runtime):
        return Problem(in_basis(h, lattice, lattice.waves(), runtime), state, runtime)
    if occupied is None:
        return None
    is_lowest = state.irrep is None or np.array_equal(*occupied)
    localizes = is_lowest and is_extended(h, occupied, runtime)
    given = h, density, occupied, runtime
    h, candidates = OrbitalCandidates.natural(*given, may_be_linear=False, compacts=not localizes)
    if localizes:
        h = candidates.in_kind(h, Kind.LOCALIZED, None, True, runtime)[0]
    state = dataclasses.replace(state, irrep=None, determinant=as_determinant(occupied))
    return Problem(h, state, runtime)


def determinants_saved(problem: Problem, energy: float, determinants: int) -> float:
    """By what factor fewer than these a run of this problem needs for the energy. At least 1."""
    search, most = Search(problem), determinants / OrbitalTrials.WORTH_SAYING
    goal = Goal(OrbitalTrials.FINEST_TOLERANCE / 1000, energy - problem.offset, size=most)
    while search.standing().energies[0] > energy:
        if search.advance(goal):
            return 1.0
    now, history = search.standing(), search.roots()[0].sector.history
    points = [(m.energy[0] + problem.offset, m.determinants) for m in reversed(history)]
    energies, sizes = zip(*sorted([(now.energies[0], now.determinants), *points]), strict=True)
    return max(determinants / math.exp(np.interp(energy, energies, np.log(sizes))), 1.0)
