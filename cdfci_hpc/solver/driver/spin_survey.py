"""A short race between the spins, each at its own Ms, where a high spin has a leading determinant.

It only rules low spins out, and only below a state with a leading determinant. Moments that oppose
each other never give one: flipping a single spin already lowers their energy. Whatever
it leaves in doubt is for the calculation itself to decide.
"""

import dataclasses
import time

from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.driver.competition import Outlook, Ranking
from cdfci_hpc.solver.driver.search import Search, start_sector
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.problem import start
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.problem.spin import most_unpaired
from cdfci_hpc.solver.tuning import Competition, SpinRace


def close_multiplicities(h: BaseHamiltonian) -> list[int]:
    """Those above the Hamiltonian's own whose lowest determinant is not far above its lowest."""
    (alpha, beta), diagonal = h.nelec, start.Diagonal(h)
    most = min(most_unpaired(h.norb, h.nelec) + 1, SpinRace.HIGHEST)
    spins = range(alpha - beta + 1, most + 1, 2)
    lowest = [start.descend(diagonal, (alpha + n, beta - n)) for n in range(len(spins))]
    energies = [diagonal.energies(occupied)[0] for occupied in lowest]
    ceiling = min(energies, default=0.0) + SpinRace.CLOSE_DETERMINANT
    return [n for n, energy in zip(spins[1:], energies[1:], strict=True) if energy < ceiling]


def _multiplicity(sector: Sector) -> int:
    alpha, beta = sector.psi.problem.nelec
    return alpha - beta + 1


def _rivals(ranking: Ranking) -> list[Outlook]:
    """The multiplets of an atom are so crowded that their estimated errors are many times E2."""

    def is_far(other: Outlook) -> bool:
        history, gap = other.sector.history, other.likely - ranking.wanted[0].likely
        reach = SpinRace.FAR_GAP + SpinRace.FAR_SLOPE * history[-1].second_order(other.column)
        return len(history) > 1 and gap > reach

    def is_spare(other: Outlook) -> bool:
        return other.column > 0 and other.sector.history[-1].size > SpinRace.ORDERED_SIZE

    return [other for other in ranking.competitors() if not (is_far(other) or is_spare(other))]


class SpinSurvey(Search):
    def _purify(self, ranking: Ranking, goal: Goal) -> bool:
        return False

    @property
    def _may_run_trials(self) -> bool:
        return True

    def _most_pressing(self, ranking: Ranking, is_finished: bool) -> Outlook | None:
        """A higher spin only has to keep up, since a young root overshoots and may lead by that."""
        (leader,) = ranking.wanted
        own = _multiplicity(leader.sector)
        others = [
            o
            for o in _rivals(ranking)
            if _multiplicity(o.sector) < own
            or (
                _multiplicity(o.sector) > own
                and o.likely < leader.likely + o.error / 4
                and o.error > leader.error / 2
            )
        ]
        return min(others, key=lambda outlook: outlook.lowest, default=None)

    @property
    def winner(self) -> int | None:
        """The leading multiplicity, once all lower ones are ruled out."""
        if not self._is_ranked:
            return None
        (leader,) = (ranking := self._ranking()).wanted
        own = _multiplicity(leader.sector)
        is_clear = all(_multiplicity(other.sector) >= own for other in _rivals(ranking))
        return (
            own
            if is_clear and leader.sector.history[-1].leading[leader.column] > SpinRace.LEADING
            else None
        )

    @property
    def is_over(self) -> bool:
        """Also where the spins are too close, or too strongly correlated, for a short race."""
        if not self._is_ranked:
            return False
        (leader,) = (ranking := self._ranking()).wanted
        if leader.sector.history[-1].size < Competition.GUARDED_SIZE:
            return False
        other = self._most_pressing(ranking, False)
        is_tied = other is not None and other.error < SpinRace.FINEST
        is_spent = self.standing().updates > SpinRace.UPDATES
        is_coupled = leader.is_strong and leader.sector.psi.size > SpinRace.STRONG_SIZE
        return other is None or is_coupled or is_tied or is_spent


def least_multiplicity(
    h: BaseHamiltonian, state: State, spins: range, runtime: Runtime, deadline: float
) -> int:
    """One of these multiplicities, below which the lowest state does not lie. The last stands for
    all higher ones too, and a penalty keeps those out of the others."""
    problems = [Problem(h, dataclasses.replace(state, multiplicity=n), runtime) for n in spins]
    sectors = [
        start_sector(problem, seed, SpinRace.PENALTY * (problem is not problems[-1]))
        for problem in reversed(problems)
        for seed in problem.seeds
    ]
    survey, status = SpinSurvey(problems[-1], sectors), None
    while not (status or survey.is_over or time.monotonic() > deadline):
        status = survey.advance(Goal(SpinRace.TIE))
    return survey.winner or spins[0]
