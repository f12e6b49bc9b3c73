"""The short run that chooses the orbitals. It is saved and resumed like any other."""

from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Hamiltonian, rotate
from cdfci_hpc.solver.orbitals.natural import natural_rotations
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.standing import Root, Standing

_SHORT_RUN = 40_000
"""Determinants."""


class OrbitalChoice:
    def __init__(self, problem: Problem, saved: Saved | None) -> None:
        if problem.state.determinant is not None:
            raise InputError("state.determinant names orbitals that `orbitals` would change")
        self.search = Search.restored(problem, saved) if saved else Search(problem)
        self.warnings = ["the run ended while it was choosing its orbitals"]
        self.chosen: Hamiltonian | None = None

    @property
    def problem(self) -> Problem:
        return self.search.problem

    def advance(self, goal: Goal) -> str | None:
        search, h = self.search, self.problem.hamiltonian
        is_long_enough = (
            search.standing().determinants >= _SHORT_RUN
            and search.roots()[0].sector.schedule.is_surveyed
        )
        if not is_long_enough and not search.advance(Goal(max(goal.tolerance, 1e-5))):
            return None
        self.chosen = rotate(h, natural_rotations(h, search.roots()))
        return "chosen"

    def standing(self) -> Standing:
        return self.search.standing()

    def roots(self) -> list[Root]:
        return self.search.roots()

    def open_doubts(self) -> list[str]:
        return []

    def drop_work_in_hand(self) -> None:
        self.search.drop_work_in_hand()

    def saved(self) -> Saved:
        return self.search.saved().with_parts(orbital_choice=Saved())
