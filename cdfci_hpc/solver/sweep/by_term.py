"""The search for states of one Lambda, which share their Abelian irrep with those of others.

It follows as many of that irrep's lowest states as it takes to hold the wanted ones.
"""

import dataclasses
from collections.abc import Sequence

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.settings import MOST_STATES
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem, TooFewStates
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.state.angular import momentum_of
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.sector import Sector
from cdfci_hpc.solver.sweep.standing import Root

_SETTLED = 0.03
"""Hartree. From this error on, states that lack the wanted Lambda are not expected to gain it."""


def following(problem: Problem, count: int) -> Problem:
    return problem.for_state(dataclasses.replace(problem.state, count=count))


class SearchByTerm(Search):
    def __init__(self, problem: Problem, sectors: Sequence[Sector] = (), wanted: int = 0) -> None:
        """The problem's count is of the states that are followed, and `wanted` may be less."""
        super().__init__(problem, sectors)
        self.wanted = wanted or problem.state.count
        self.momenta: list[int] = []
        """Of the states that are followed, lowest first."""

    def saved(self) -> Saved:
        own = super().saved()
        facts = {"followed": self.count, "momenta": self.momenta}
        return Saved(own.facts | facts, own.arrays, own.parts)

    def _matching(self) -> list[int]:
        return [n for n, found in enumerate(self.momenta) if found == self.problem.momentum]

    def followed(self) -> list[Root]:
        return super().roots()

    def roots(self) -> list[Root]:
        """Where too few match as yet, the highest others stand in."""
        roots, matching = self.followed(), self._matching()
        others = [n for n in reversed(range(len(roots))) if n not in matching]
        return [roots[n] for n in sorted([*matching, *others][: self.wanted])]

    def label(self) -> None:
        with self.problem.engine.undisturbed():
            self.momenta = [momentum_of(root.psi, root.column)[0] for root in self.followed()]

    def holds_wanted_states(self) -> bool:
        self.label()
        return len(self._matching()) >= self.wanted

    def open_doubts(self) -> list[str]:
        lacks = len(self._matching()) < self.wanted
        doubt = f"the run ended before it had found the states of {self.problem.state.irrep}"
        return super().open_doubts() + [doubt] * lacks

    def _follow_more(self, missing: int) -> None:
        steps = self.standing().steps
        try:
            if self.count + missing > MOST_STATES:
                raise TooFewStates(self.count + missing, self.count)
            problem = following(self.problem, self.count + missing)
        except TooFewStates:
            raise InputError(
                f"state: {self.wanted} of {self.problem.state.irrep} wanted, but there are only "
                f"{self.wanted - missing} among the lowest {self.count} of its Abelian irrep"
            ) from None
        self._begin(problem)
        self.earlier_steps, self.momenta = steps, []

    def advance(self, goal: Goal) -> str | None:
        """A target energy is not for the lowest state that is followed, and cannot be aimed at."""
        before = [(root, root.sector.levels[-1:]) for root in self.followed()]
        status = super().advance(
            goal if self.count == 1 else dataclasses.replace(goal, energy=None)
        )
        roots = self.followed()
        if status or before != [(root, root.sector.levels[-1:]) for root in roots]:
            self.label()
        is_settled = all(root.sector.errors[root.column] < _SETTLED for root in roots)
        missing = self.wanted - len(self._matching())
        if missing > 0 and (status == "converged" or (is_settled and not status)):
            self._follow_more(missing)
            return None
        return status


def new_search(problem: Problem, sectors: Sequence[Sector] = (), followed: int = 0) -> Search:
    if problem.momentum is None:
        return Search(problem, sectors)
    search = SearchByTerm(
        following(problem, followed or problem.state.count), sectors, problem.state.count
    )
    search.label()
    return search


def restored_search(problem: Problem, saved: Saved) -> Search:
    if "followed" not in saved.facts:
        return Search.restored(problem, saved)
    wanted, search = (
        problem.state.count,
        SearchByTerm.restored(following(problem, saved.facts["followed"]), saved),
    )
    search.wanted, search.momenta = wanted, list(saved.facts["momenta"])
    return search
