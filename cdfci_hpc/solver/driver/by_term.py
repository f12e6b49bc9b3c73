"""The search for states of one Lambda, which share their Abelian irrep with those of others.

It follows as many of that irrep's lowest roots as it takes to hold the wanted ones.
"""

import dataclasses
from collections.abc import Sequence

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.settings import MOST_STATES
from cdfci_hpc.solver.ci.angular import lambda_of
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem, TooFewStates
from cdfci_hpc.solver.tuning import Competition


def following(problem: Problem, count: int) -> Problem:
    return problem.for_state(dataclasses.replace(problem.state, count=count))


class SearchByTerm(Search):
    def __init__(self, problem: Problem, sectors: Sequence[Sector], wanted: int) -> None:
        """The problem's count is of the roots that are followed, and `wanted` may be less."""
        super().__init__(problem, sectors)
        self.wanted, self.lambdas = wanted, list[int]()
        """Of the roots that are followed, lowest first."""

    def _matching(self) -> list[int]:
        return [n for n, found in enumerate(self.lambdas) if found == self.problem.wanted_lambda]

    def roots(self) -> list[Root]:
        """Where too few match as yet, the highest others stand in."""
        roots, matching = self.followed(), self._matching()
        others = [n for n in reversed(range(len(roots))) if n not in matching]
        return [roots[n] for n in sorted([*matching, *others][: self.wanted])]

    def holds_wanted_states(self) -> bool:
        with self.problem.runtime.interrupts.deferred():
            self.lambdas = [lambda_of(root.psi, root.column)[0] for root in self.followed()]
        return len(self._matching()) >= self.wanted

    def warnings(self) -> list[str]:
        term = self.problem.state.irrep
        warning = f"the run ended before it had found the states of {term}; give it more time"
        return super().warnings() + [warning] * (len(self._matching()) < self.wanted)

    def _follow_more(self, missing: int) -> None:
        updates = self.standing().updates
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
        self.ledger.earlier_updates, self.lambdas = updates, []

    def advance(self, goal: Goal) -> str | None:
        """A target energy is not for the lowest root that is followed, and cannot be aimed at."""
        before = [(root, root.sector.history[-1:]) for root in self.followed()]
        goal = goal if self.count == 1 else dataclasses.replace(goal, energy=None)
        status, roots = super().advance(goal), self.followed()
        if status or before != [(root, root.sector.history[-1:]) for root in roots]:
            self.holds_wanted_states()
        is_settled = all(r.sector.errors[r.column] < Competition.SETTLED_LAMBDA for r in roots)
        missing = self.wanted - len(self._matching())
        if missing > 0 and (status == "converged" or (is_settled and not status)):
            self._follow_more(missing)
            return None
        return status


def new_search(problem: Problem, sectors: Sequence[Sector] = (), followed: int = 0) -> Search:
    if problem.wanted_lambda is None:
        return Search(problem, sectors)
    wanted = problem.state.count
    search = SearchByTerm(following(problem, followed or wanted), sectors, wanted)
    search.holds_wanted_states()
    return search
