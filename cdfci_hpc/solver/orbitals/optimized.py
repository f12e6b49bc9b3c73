"""Orbitals that minimise the mean energy of the wanted states, on a fixed number of determinants.

Each step leaves the states that it is given as they were, so one that is stopped is simply lost.
"""

import dataclasses

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.hamiltonian.rotation import rotate
from cdfci_hpc.solver.orbitals.descent import Descent, exponential
from cdfci_hpc.solver.orbitals.freedom import Freedom
from cdfci_hpc.solver.orbitals.gradient import derivatives
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.sweep.schedule import Grow, Schedule
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.sector import Sector
from cdfci_hpc.solver.sweep.selected import SelectedSector

_RELAXED, _MOST_STEPS = 1e-7, 3
_KEPT = 0.7
"""Of the determinants, when they are selected again."""


def _wanted(search: Search) -> dict[Sector, int]:
    """How many of its lowest states each sector has to keep."""
    roots = search.roots()
    return {
        root.sector: 1 + max(other.column for other in roots if other.sector is root.sector)
        for root in roots
    }


def _carried(sector: Sector, states: int, problem: Problem, rows: Array | slice) -> SelectedSector:
    old = sector.psi
    keys, c = old.keys()[rows], old.c[rows, :states]
    psi = SelectedWavefunction.spanned_by(problem, old.irrep, old.parity, keys, c, old.penalty)
    carried = SelectedSector(psi, Schedule(cut=sector.schedule.cut))
    carried.polish(_RELAXED, _MOST_STEPS)
    return carried


def _heaviest(sector: Sector, states: int) -> Array:
    weights = (sector.psi.c[:, :states] ** 2).sum(axis=1)
    return np.sort(np.argsort(-weights, kind="stable")[: max(states, int(_KEPT * len(weights)))])


def _relaxed(search: Search, problem: Problem, trims: bool = False) -> Search:
    sectors = [
        _carried(sector, states, problem, _heaviest(sector, states) if trims else slice(None))
        for sector, states in _wanted(search).items()
    ]
    return Search(problem, sectors)


def turned(search: Search, descent: Descent, trims: bool) -> tuple[Search, Descent]:
    """One step of the orbitals within their symmetry, and the states relaxed in them.

    With `trims` the least determinants are dropped, for `refill` to put better ones in their place.
    """
    problem, h, engine = search.problem, search.problem.hamiltonian, search.problem.engine
    freedom = Freedom.of(h)
    now = derivatives(h, (_relaxed(search, problem) if descent.last is None else search).roots())
    now = dataclasses.replace(now, gradient=freedom.part_of(now.gradient))
    descent, step = descent.learning(now.gradient).stepping(now)
    rotations = freedom.part_of(exponential(freedom.part_of(step)))[[0, -1]]
    after = problem.in_orbitals(rotate(h, rotations, engine.threads, engine.poll), trims)
    # Gradients on different determinants make no secant.
    return _relaxed(search, after, trims), Descent(descent.secants) if trims else descent


def refill(search: Search, size: int) -> bool:
    """Makes one move of a survey and a growth to this size. False if none is left."""
    goal = Goal(_RELAXED, size=size)
    for sector in search.sectors:
        assert isinstance(sector, SelectedSector)
        if (
            not sector.levels
            or sector.schedule.is_midway
            or isinstance(sector.next_move(goal), Grow)
        ):
            sector.advance(goal)
            return True
    return False
