"""Orbitals that minimise the mean energy of the wanted states, on a fixed number of determinants.

Each step leaves the states that it is given as they were, so one that is stopped is simply lost.
"""

import dataclasses

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.hamiltonian.rotation import exponential, rotate
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver.schedule import Add, Schedule
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.orbitals.descent import Descent
from cdfci_hpc.solver.orbitals.freedom import Freedom
from cdfci_hpc.solver.orbitals.gradient import derivatives
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import OrbitalTrials


def _wanted(search: Search) -> dict[Sector, int]:
    """How many of its lowest states each sector has to keep."""
    roots = search.roots()
    return {
        root.sector: 1 + max(other.column for other in roots if other.sector is root.sector)
        for root in roots
    }


def _carried(sector: Sector, states: int, problem: Problem, rows: Array | slice) -> SelectedSector:
    old = sector.psi
    keys, c = old.space.keys()[rows], old.c[rows, :states]
    psi = SelectedWavefunction.spanned_by(problem, old.irrep, old.spin_flip, keys, c, old.penalty)
    carried = SelectedSector(psi, Schedule(threshold_bin=sector.schedule.threshold_bin))
    carried.polish(OrbitalTrials.RELAXED, OrbitalTrials.ITERATIONS)
    return carried


def _heaviest(sector: Sector, states: int) -> Array:
    weights = (sector.psi.c[:, :states] ** 2).sum(axis=1)
    kept = max(states, int(OrbitalTrials.KEPT * len(weights)))
    return np.sort(np.argsort(-weights, kind="stable")[:kept])


def _relaxed(search: Search, problem: Problem, prunes: bool = False) -> Search:
    sectors = [
        _carried(sector, states, problem, _heaviest(sector, states) if prunes else slice(None))
        for sector, states in _wanted(search).items()
    ]
    return Search(problem, sectors)


def stepped(search: Search, descent: Descent, prunes: bool) -> tuple[Search, Descent]:
    """One step of the orbitals within their symmetry, and the states relaxed in them.

    With `prunes` the least determinants are dropped, for `refill` to replace by better ones.
    """
    problem, h, runtime = search.problem, search.problem.hamiltonian, search.problem.runtime
    freedom = Freedom.of(h)
    now = derivatives(h, (_relaxed(search, problem) if descent.last is None else search).roots())
    now = dataclasses.replace(now, gradient=freedom.part_of(now.gradient))
    descent, step = descent.learning(now.gradient).stepping(now)
    rotations = freedom.part_of(exponential(freedom.part_of(step)))[[0, -1]]
    after = problem.in_orbitals(rotate(h, rotations, runtime.budget.threads, runtime.poll), prunes)
    # Gradients on different determinants make no secant.
    return _relaxed(search, after, prunes), Descent(descent.secants) if prunes else descent


def refill(search: Search, size: int) -> bool:
    """Makes one action of a selection and a growth to this size. False if none is left."""
    goal = Goal(OrbitalTrials.RELAXED, size=size)
    for sector in search.sectors:
        assert isinstance(sector, SelectedSector)
        if not sector.history or sector.is_midway or isinstance(sector.next_action(goal), Add):
            sector.advance(goal)
            return True
    return False
