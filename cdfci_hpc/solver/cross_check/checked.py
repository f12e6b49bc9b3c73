"""A method whose `converged` must be confirmed where no determinant leads.

Selection can dwell in one family of configurations, or on one rung of a ladder of spins, and its
error estimate cannot see that. So the states are solved again. Short trials choose the second run's
orbitals. Then the less certain of the two runs goes on, until they agree or one is given up.
"""

import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.cross_check.basis import Basis, has_room, mean_density_of_largest
from cdfci_hpc.solver.cross_check.broken import bound_of, broken_basis, early_energy, guide_of
from cdfci_hpc.solver.cross_check.second_run import SecondRun
from cdfci_hpc.solver.cross_check.verdict import Opinion
from cdfci_hpc.solver.driver import switch
from cdfci_hpc.solver.driver.method import Method, Root, Standing
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.problem.goal import Goal, Guide
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.problem.spin import most_unpaired, multiplicity_of
from cdfci_hpc.solver.properties.describe import spin_of
from cdfci_hpc.solver.tuning import IndependentRun, Spin

_KINDS = Kind.BROKEN, Kind.NATURAL, Kind.LOCALIZED
"""In the order of their trials. The last is still held if it wins, as it mostly does."""
_NONE_LEADS = "no determinant leads, so the uncertainty may be far too small, and "
UNCONFIRMED = (
    f"{_NONE_LEADS}no independent run has confirmed it; run on until it has converged, if need be "
    "to a looser tolerance"
)
_NO_ROOM_FOR_TRIALS = (
    "resources.memory has no room for the short independent runs that look for a lower state; "
    "run again with more"
)
_LOCAL_ORBITALS = (
    "give orbitals that are localised on the atoms, or try `orbitals: broken_symmetry`"
)
_OTHER_ORBITALS: dict[str, str] = {
    Kind.BROKEN: "start afresh with `orbitals: auto`",
    Kind.NATURAL: "start afresh with `orbitals: natural`",
}


@dataclass(frozen=True)
class Contest:
    """How far the two runs have come towards one tolerance."""

    tolerance: float = 0.0
    trials: dict[str, float | None] = field(default_factory=dict)
    """By kind of orbitals: the energy of its trial, or None once it is given up."""
    first_share: float = 1.0
    second_share: float = 1.0
    """Of the tolerance: what each run is converging to."""
    unpaired: int | None = 0
    """Of the next run at a higher spin. 0 before the first, and None after the last."""
    refuted_at: int = 0
    """The size of the first run when that happened."""


def _short_of(status: str | None) -> str | None:
    return "stopped" if status == "converged" else status


def _correlation(root: Root) -> Correlation:
    if not root.sector.history:
        return Correlation.WEAK
    if root.correlation is Correlation.STRONG:
        return Correlation.STRONG
    return Correlation.WEAK if root.sector.is_weakly_correlated else Correlation.MODERATE


def _to_be_checked(method: Method) -> Correlation:
    """Moderate correlation calls for the trials, and strong correlation for a whole second run.
    A state of a full CI is beyond doubt, but its competitors may have been misjudged."""
    has_judged = isinstance(method, Search) and (
        method.ledger.has_judged_selection or not all(s.is_exact for s in method.sectors)
    )
    most = Correlation.MODERATE if has_judged else Correlation.WEAK
    roots = method.roots()
    return max(
        min(_correlation(r), most if r.sector.is_exact else Correlation.STRONG) for r in roots
    )


class CrossChecked:
    def __init__(self, first: Method, irreps: Collection[int] | None = None) -> None:
        """`irreps` are those that a start confines the states to."""
        allowed = {seed.irrep for seed in first.problem.seeds}
        self.first, self.irreps = first, allowed if irreps is None else allowed & set(irreps)
        self.contest, self.correlation = Contest(), Correlation.WEAK
        self.second: SecondRun | None = None
        self.opinion: Opinion | None = None
        self.guide: Guide | None = None
        """From the trial with a broken symmetry."""
        self.earlier_updates = 0
        """Of the second runs that have been dropped."""
        self._first_status: str | None = None
        self._lacks_memory = self._may_switch = False

    @property
    def problem(self) -> Problem:
        return self.first.problem

    @property
    def wanted_problem(self) -> Problem:
        """For the states that are wanted. A search by term follows more."""
        count = len(self.first.standing().energies)
        return self.problem.for_state(dataclasses.replace(self.problem.state, count=count))

    def roots(self) -> list[Root]:
        return self.first.roots()

    def drop_work_in_flight(self) -> None:
        self.first.drop_work_in_flight()
        if self.second is not None:
            self.second.search.drop_work_in_flight()

    def allowing_for_check(self, own: Standing) -> Standing:
        return self.opinion.applied_to(own, self.contest.tolerance) if self.opinion else own

    def standing(self) -> Standing:
        own = self.allowing_for_check(self.first.standing())
        if self.second is None:
            return dataclasses.replace(own, updates=own.updates + self.earlier_updates)
        other = self.second.search.standing()
        return dataclasses.replace(
            own,
            updates=own.updates + self.earlier_updates + other.updates,
            stored_bytes=lambda: own.stored_bytes() + other.stored_bytes(),
        )

    def _note(self, **changes: Any) -> None:
        self.contest = dataclasses.replace(self.contest, **changes)
        self.problem.runtime.note_progress()

    @property
    def _size(self) -> int:
        if isinstance(self.first, Search):
            return max(sector.psi.size for sector in self.first.sectors)
        return self.first.standing().determinants

    @property
    def _shortfall(self) -> float:
        opinion, tolerance = self.opinion, self.contest.tolerance
        return opinion.shortfall(self.first.standing(), tolerance) if opinion else 0.0

    @property
    def _has_broken_opinion(self) -> bool:
        return self.opinion is not None and self.opinion.orbitals == Kind.BROKEN

    @property
    def is_better_on_sites(self) -> bool:
        """Whether a trial has shown that these orbitals fail to hold the local moments."""
        is_local = self.opinion is not None and self.opinion.orbitals == Kind.LOCALIZED
        return self._has_broken_opinion or (is_local and bool(self._shortfall))

    @property
    def confirming(self) -> SecondRun | None:
        """The second run, while it goes on from its trial to confirm a first that has ended."""
        run = self.second
        if run is None or run.unpaired is not None or self._first_status is None:
            return None
        return run if run.basis.kind in self.contest.trials else None

    @property
    def has_yet_to_begin_confirming(self) -> bool:
        """Should the correlation call for that."""
        is_possible = any(self.contest.trials.get(kind, 0.0) is not None for kind in _KINDS[1:])
        is_heard = self.opinion is not None and self.opinion.is_converged
        return is_possible and not is_heard and self.confirming is None

    def second_goal(self, goal: Goal) -> Goal:
        return dataclasses.replace(
            goal,
            tolerance=min(self.contest.second_share, IndependentRun.AIM) * goal.tolerance,
            energy=None,
            paper_epsilon=None,
            pt2=True,
            pt2_epsilon=None,
            may_switch=False,
        )

    def _drop_second(self) -> None:
        if self.second is not None:
            self.earlier_updates += self.second.search.standing().updates
        self.second = None

    def _give_up(self, kind: str) -> None:
        self._drop_second()
        self._note(trials=self.contest.trials | {kind: None}, second_share=1.0)

    def _basis(self, kind: Kind) -> Basis | None:
        problem, roots = self.wanted_problem, self.roots()
        if kind is Kind.BROKEN:
            sector, goal = (
                roots[0].sector,
                Goal(self.contest.tolerance, may_switch=self._may_switch),
            )
            needs_guide = roots[0].correlation is Correlation.STRONG and not switch.is_cheap(sector)
            needs_guide = needs_guide and sector.may_switch(goal)
            return broken_basis(problem, math.inf if needs_guide else early_energy(roots[0]))
        matrices = mean_density_of_largest(problem, roots)
        return Basis.of(kind, problem.hamiltonian, matrices, problem.runtime)

    def _second_in(self, kind: str, unpaired: int | None = None) -> SecondRun | None:
        """The one in flight, or a new one. None if there is no room, or no such orbitals."""
        held = self.second
        if held is not None and (held.basis.kind, held.unpaired) == (kind, unpaired):
            return held
        basis = held.basis if held is not None and held.basis.kind == kind else None
        del held
        self._drop_second()
        self.first.drop_work_in_flight()
        if not (is_roomy := has_room(self.problem, Kind(kind))) and kind != Kind.BROKEN:
            self._lacks_memory = True
            return None
        if not is_roomy or (basis := basis or self._basis(Kind(kind))) is None:
            self._give_up(kind)
            return None
        with self.problem.runtime.interrupts.deferred():
            self.second = SecondRun.begun(self.wanted_problem, self.irreps, basis, unpaired)
        return self.second

    def _hear(self, opinion: Opinion) -> None:
        if self.opinion is None or opinion.overrules(self.opinion, self.contest.tolerance):
            self.opinion = opinion

    @property
    def _has_every_irrep(self) -> bool:
        """A broken symmetry mixes them all."""
        state = self.problem.state
        is_free = state.irrep is None and state.determinant is None
        is_free &= self.irreps == {seed.irrep for seed in self.problem.seeds}
        return is_free or self.problem.hamiltonian.symmetry.order == 1

    def _end_broken_trial(self, run: SecondRun) -> None:
        """It can refute, but it confirms nothing, and so is not run on."""
        with self.problem.runtime.interrupts.deferred():
            self.guide, own = guide_of(run), self.first.standing()
        opinion = bound_of(run, own) if self._has_every_irrep else None
        if opinion and opinion.energies[0] < own.energies[0]:
            self._hear(opinion)
        self._give_up(Kind.BROKEN)

    def _wants_guide(self, goal: Goal) -> bool:
        """For a full CI that is about to begin, and is not over in seconds anyway."""
        if Kind.BROKEN in self.contest.trials or not isinstance(self.first, Search):
            return False
        sectors = [s for s in self.first.sectors if s.can_grow and not switch.is_cheap(s)]
        sectors = [s for s in sectors if s.history and not s.is_weakly_correlated]
        return any(not s.is_midway and s.should_switch(goal, 0.0) for s in sectors)

    def _advance_trial(self, kind: str, goal: Goal) -> None:
        if (run := self._second_in(kind)) is None:
            return
        least, most = IndependentRun.TRIAL_SIZES
        size = min(max(self._size // IndependentRun.TRIAL_RATIO, least), most)
        is_spent = run.search.standing().updates > IndependentRun.TRIAL_UPDATES * size
        if not is_spent and not run.search.advance(Goal(goal.tolerance, size=size)):
            return
        if kind == Kind.BROKEN:
            self._end_broken_trial(run)
            return
        if (opinion := run.opinion(is_converged=False)) is None:
            self._give_up(kind)
            return
        self._hear(opinion)
        run.search.allow_growth()
        self._note(trials=self.contest.trials | {kind: sum(opinion.energies)})

    def _next_spin(self, unpaired: int, is_within_reach: bool = True) -> None:
        most = most_unpaired(self.problem.hamiltonian.norb, self.problem.nelec)
        is_possible = is_within_reach and unpaired + 2 <= most
        self._note(unpaired=unpaired + 2 if is_possible else None)

    def _begin_higher_spins(self) -> None:
        """At a low Ms a high spin takes many determinants, none of which looks promising. At its
        own Ms it has a leading one. So with no spin named, the higher ones are tried in turn."""
        problem = self.problem
        if problem.state.multiplicity or not problem.hamiltonian.restricted:
            self._note(unpaired=None)
            return
        square = max(spin_of(root.psi, root.column)[0] for root in self.roots())
        lowest = abs(problem.nelec[0] - problem.nelec[1])
        held = int(multiplicity_of(square + Spin.NAMED)) - 1
        self._next_spin(held - (held - lowest) % 2)

    def _advance_higher_spin(self, kind: str, unpaired: int, goal: Goal) -> None:
        """It is converged only as far as it takes to tell it from the highest wanted state."""
        own = self.first.standing()
        ceiling = own.limits[-1].energy
        try:
            if (run := self._second_in(kind, unpaired)) is None:
                return
            now = run.search.standing()
            gap = now.energies[0] - now.errors[0] - ceiling
            tolerance = max(IndependentRun.CERTAIN * goal.tolerance, gap / 2)
            most = max(IndependentRun.GROWTH * self._size, IndependentRun.LEAST_SIZE)
            status = run.search.advance(Goal(tolerance, size=most))
        except InputError:  # this spin has no state of the wanted symmetry
            self._next_spin(unpaired)
            return
        if status is None:
            return
        found = run.opinion(status == "converged")
        if found and found.limits[0].lowest < ceiling - goal.tolerance:
            self._hear(found.among(own))
        reach = ceiling + IndependentRun.OUT_OF_REACH
        self._next_spin(unpaired, run.search.standing().energies[0] < reach)

    def _advance_second(self, kind: str, goal: Goal) -> None:
        if (run := self._second_in(kind)) is None:
            return
        most = max(IndependentRun.GROWTH * self._size, IndependentRun.LEAST_SIZE)
        status = run.search.advance(dataclasses.replace(self.second_goal(goal), size=most))
        if status is None:
            return
        if opinion := run.opinion(status == "converged"):
            self._hear(opinion)
        largest = max(root.psi.size for root in run.search.roots())
        if status == "memory_limit" and 2 * largest < most:
            self._lacks_memory = True
        elif opinion is None or not opinion.is_converged or self._is_stuck(opinion):
            self._give_up(kind)
        else:
            self._note(second_share=self.contest.second_share / 2)

    def _is_stuck(self, opinion: Opinion) -> bool:
        share, own = self.contest.second_share, self.first.standing()
        is_above = opinion is not self.opinion or opinion.is_above(own, self.contest.tolerance)
        return share <= (IndependentRun.CERTAIN / 2 if is_above else IndependentRun.TIGHTEST)

    def _is_second_behind(self, tolerance: float) -> bool:
        """Whether it is the second run that has to advance for the two to agree."""
        opinion = self.opinion
        if opinion is None or not opinion.is_converged:
            return True
        if opinion.is_above(self.first.standing(), tolerance):
            return True
        enough = tolerance * (1 if self._shortfall else IndependentRun.CERTAIN)
        return max(limit.uncertainty for limit in opinion.limits) > enough

    def _check(self, goal: Goal) -> bool:
        """Takes an action of a trial or of the second run, if one is called for."""
        trials = self.contest.trials
        if self._lacks_memory:
            return False
        kinds = _KINDS if self._has_every_irrep else _KINDS[1:]
        if untried := [kind for kind in kinds if kind not in trials]:
            self._advance_trial(untried[0], goal)
            return True
        left = {kind: energy for kind, energy in trials.items() if energy is not None}
        if not left:
            return False
        kind, has_ended = min(left, key=lambda kind: round(left[kind], 9)), bool(self._first_status)
        is_refuted = self._shortfall and not self._has_broken_opinion
        is_wanted = is_refuted or (has_ended and self.correlation is Correlation.STRONG)
        if is_wanted and not self._is_confirmed() and self._is_second_behind(goal.tolerance):
            self._advance_second(kind, goal)
        elif not has_ended or (unpaired := self.contest.unpaired) is None:
            return False
        elif unpaired:
            self._advance_higher_spin(kind, unpaired, goal)
        else:
            self._begin_higher_spins()
        return True

    def _is_confirmed(self) -> bool:
        own, tolerance = self.first.standing(), self.contest.tolerance
        return self.opinion is not None and self.opinion.agrees(own, tolerance)

    def _is_disputed(self) -> bool:
        """By a run that is certain enough for the fault to be the first one's."""
        is_heard = not self._is_second_behind(self.contest.tolerance)
        return not self._is_confirmed() and (bool(self._shortfall) or is_heard)

    def _advance_first(self, goal: Goal) -> str | None:
        contest, updates = self.contest, self.second and self.first.standing().updates
        if self._shortfall and not contest.refuted_at:
            self._note(refuted_at=self._size)
        most = max(IndependentRun.GROWTH * self.contest.refuted_at, IndependentRun.LEAST_SIZE)
        tolerance, sector = contest.first_share * goal.tolerance, self.roots()[0].sector
        tighter = dataclasses.replace(goal, tolerance=tolerance, guide=self.guide)
        if (
            self._shortfall
            and self._size > most
            and sector.can_grow
            and not sector.may_switch(goal)
        ):
            return "stopped"
        if self._wants_guide(tighter):
            self._advance_trial(Kind.BROKEN, goal)
            return None
        self._first_status = self.first.advance(tighter)
        if self.second and self.first.standing().updates != updates:
            self._drop_second()  # its memory is the first run's now
        may_look_early = goal.energy is None and isinstance(self.first, Search)
        if self._first_status or (may_look_early and self._size >= IndependentRun.LATEST_SIZE):
            self.correlation = _to_be_checked(self.first)
        return None

    def _when_first_has_ended(self, goal: Goal) -> str | None:
        status, share = self._first_status, self.contest.first_share
        if status != "converged" and share == 1:
            return status
        if (self.correlation or self._shortfall) and self._check(goal):
            return None
        if self._lacks_memory and self.correlation is Correlation.STRONG:
            return "memory_limit"
        if self._is_confirmed():
            return "converged"
        if not self._is_disputed():
            return status if self.correlation < Correlation.STRONG else _short_of(status)
        if status != "converged" or share <= IndependentRun.TIGHTEST:
            return _short_of(status)
        self._note(first_share=share / 2)
        self._first_status = None
        return None

    def advance(self, goal: Goal) -> str | None:
        self._may_switch = goal.may_switch
        if goal.tolerance != self.contest.tolerance:
            self.contest, self._first_status = Contest(goal.tolerance), None
        if self._first_status is not None:
            if status := self._when_first_has_ended(goal):
                self._first_status = None
                self._drop_second()
            return status
        if self.correlation and self._check(goal):
            return None
        return self._advance_first(goal)

    def warnings(self) -> list[str]:
        return self.first.warnings() + self._own_warnings()

    def _remedy(self, opinion: Opinion) -> str:
        """A named spin is solved at its own Ms, where it may have a leading determinant."""
        lowest, (alpha, beta) = self.roots()[0], self.problem.nelec
        other_orbitals = _OTHER_ORBITALS.get(opinion.orbitals, _LOCAL_ORBITALS)
        if not opinion.multiplicity or self.problem.state.multiplicity:
            return other_orbitals
        naming = f"set state.multiplicity: {opinion.multiplicity}"
        if spin_of(lowest.psi, lowest.column)[1] != opinion.multiplicity:
            return naming
        is_at_own_ms = opinion.multiplicity == abs(alpha - beta) + 1
        return other_orbitals if is_at_own_ms else f"{naming}, or {other_orbitals}"

    def _own_warnings(self) -> list[str]:
        if self.opinion is not None and (shortfall := self._shortfall):
            return [
                f"an independent run in {self.opinion.orbitals} orbitals is {1e3 * shortfall:.3g} "
                "mHa lower, and gives the limit. The energy and the properties are those of a "
                f"wavefunction that misses this state; {self._remedy(self.opinion)}"
            ]
        if self.opinion is not None and self.opinion.outdoes(self.first.standing(), 0):
            return [
                "a short run from a broken symmetry is lower than this one, and gives the limit; "
                + self._remedy(self.opinion)
            ]
        if self._is_confirmed():
            return []
        if _to_be_checked(self.first) < Correlation.STRONG:
            return [_NO_ROOM_FOR_TRIALS] * self._lacks_memory
        own, tolerance = self.first.standing(), self.contest.tolerance
        if self.opinion is not None and self.opinion.gives_limit(own, 0, tolerance):
            return [
                f"the limit is that of an independent run in {self.opinion.orbitals} orbitals, "
                f"which this one has yet to confirm; run on, or {self._remedy(self.opinion)}"
            ]
        if self._lacks_memory:
            lack = "resources.memory has no room for an independent run to confirm it; give it more"
            return [_NONE_LEADS + lack]
        return [UNCONFIRMED]
