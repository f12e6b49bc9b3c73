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
from cdfci_hpc.solver.cross_check.need import Need, need_of
from cdfci_hpc.solver.cross_check.second_run import Basis, Orbitals, SecondRun, has_room
from cdfci_hpc.solver.cross_check.verdict import Opinion
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.properties.describe import SPIN_SLACK, spin_of
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.standing import Method, Root, Standing

_TRIAL_SHARE, _TRIAL_SIZES = 8, (5000, 20_000)
"""A trial is so many times smaller than the first run, within these coefficients."""
_TRIAL_STEPS = 60
"""For each of those. Orbitals that need more are the wrong ones."""
_EARLY_SIZE = 200_000
"""The trials are made by this size at the latest, so that a long run is not refuted at its end."""
_GROWTH, _LEAST_ALLOWANCE = 10, 300_000
"""A second run, or a refuted first one, is given up at this many times the first one's size."""
_CERTAIN_ENOUGH = 0.25
"""Of the tolerance. If the second run is this certain, a disagreement is the first one's fault."""
_OUT_OF_REACH = 0.03
"""Hartree. Once a spin is this far above the wanted states, still higher ones are not tried."""
_TIGHTEST = 1 / 64
"""Of the tolerance. A run that is converged to this and still refuted is in another state."""
_NO_ROOM_FOR_TRIALS = (
    "resources.memory has no room for the short independent runs that look for a lower state"
)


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


class CrossChecked:
    def __init__(
        self, first: Method, irreps: Collection[int] | None = None, saved: Saved | None = None
    ) -> None:
        """`irreps` are those that a start confines the states to."""
        self.first, problem = first, first.problem
        allowed = {seed.irrep for seed in problem.seeds}
        self._irreps = allowed if irreps is None else allowed & set(irreps)
        self._contest, self._steps = Contest(), 0
        self._second: SecondRun | None = None
        self.opinion: Opinion | None = None
        self._first_status: str | None = None
        self._need, self._lacks_memory = Need.NONE, False
        if own := saved.parts.get("cross_check") if saved else None:
            facts = own.facts
            self._contest, self._steps = Contest(**facts["contest"]), facts["steps"]
            self._need = Need(facts["need"])
            self.opinion = facts["opinion"] and Opinion.from_facts(facts["opinion"])
            if "run" in own.parts:
                self._second = SecondRun.restored(self._problem, self._irreps, own.parts["run"])

    def saved(self) -> Saved:
        facts: dict[str, Any] = {
            "contest": dataclasses.asdict(self._contest),
            "steps": self._steps,
            "need": int(self._need),
            "opinion": self.opinion and dataclasses.asdict(self.opinion),
        }
        own = Saved(facts).with_parts(run=self._second.saved() if self._second else None)
        return self.first.saved().with_parts(cross_check=own)

    @property
    def problem(self) -> Problem:
        return self.first.problem

    @property
    def _problem(self) -> Problem:
        """For the states that are wanted. A search by term follows more."""
        count = len(self.first.standing().energies)
        return self.problem.for_state(dataclasses.replace(self.problem.state, count=count))

    @property
    def warnings(self) -> list[str]:
        return self.first.warnings

    def roots(self) -> list[Root]:
        return self.first.roots()

    def drop_work_in_hand(self) -> None:
        self.first.drop_work_in_hand()
        if self._second is not None:
            self._second.search.drop_work_in_hand()

    def allowing_for_check(self, own: Standing) -> Standing:
        return self.opinion.applied_to(own, self._contest.tolerance) if self.opinion else own

    def standing(self) -> Standing:
        own = self.allowing_for_check(self.first.standing())
        if self._second is None:
            return dataclasses.replace(own, steps=own.steps + self._steps)
        other = self._second.search.standing()
        return dataclasses.replace(
            own,
            steps=own.steps + self._steps + other.steps,
            stored_bytes=lambda: own.stored_bytes() + other.stored_bytes(),
        )

    def _note(self, **changes: Any) -> None:
        self._contest = dataclasses.replace(self._contest, **changes)
        self.problem.engine.advances += 1

    @property
    def _size(self) -> int:
        if isinstance(self.first, Search):
            return max(sector.psi.size for sector in self.first.sectors)
        return self.first.standing().determinants

    @property
    def _shortfall(self) -> float:
        opinion, tolerance = self.opinion, self._contest.tolerance
        return opinion.shortfall(self.first.standing(), tolerance) if opinion else 0.0

    def _drop_second(self) -> None:
        if self._second is not None:
            self._steps += self._second.search.standing().steps
        self._second = None

    def _give_up(self, kind: str) -> None:
        self._drop_second()
        self._note(trials=self._contest.trials | {kind: None}, second_share=1.0)

    def _second_in(self, kind: str, unpaired: int | None = None) -> SecondRun | None:
        """The one in hand, or a new one. None if there is no room, or no such orbitals."""
        held = self._second
        if held is not None and (held.basis.kind, held.unpaired) == (kind, unpaired):
            return held
        basis = held.basis if held is not None and held.basis.kind == kind else None
        del held
        self._drop_second()
        self.first.drop_work_in_hand()
        self._lacks_memory = not has_room(self.problem)
        if self._lacks_memory:
            return None
        if (basis := basis or Basis.of(Orbitals(kind), self._problem, self.roots())) is None:
            self._give_up(kind)
            return None
        with self.problem.engine.undisturbed():
            self._second = SecondRun(self._problem, self._irreps, basis, unpaired)
        return self._second

    def _hear(self, opinion: Opinion) -> None:
        if self.opinion is None or opinion.overrules(self.opinion, self._contest.tolerance):
            self.opinion = opinion

    def _move_trial(self, kind: str, goal: Goal) -> None:
        if (run := self._second_in(kind)) is None:
            return
        size = min(max(self._size // _TRIAL_SHARE, _TRIAL_SIZES[0]), _TRIAL_SIZES[1])
        is_spent = run.search.standing().steps > _TRIAL_STEPS * size
        if not is_spent and not run.search.advance(Goal(goal.tolerance, size=size)):
            return
        if (opinion := run.opinion(is_converged=False)) is None:
            self._give_up(kind)
            return
        self._hear(opinion)
        run.search.allow_growth()
        self._note(trials=self._contest.trials | {kind: sum(opinion.energies)})

    def _next_spin(self, unpaired: int, is_within_reach: bool = True) -> None:
        electrons, norb = sum(self.problem.nelec), self.problem.hamiltonian.norb
        is_possible = is_within_reach and unpaired + 2 <= min(electrons, 2 * norb - electrons)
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
        held = int(math.sqrt(1 + 4 * (square + SPIN_SLACK))) - 1
        self._next_spin(held - (held - lowest) % 2)

    def _move_higher_spin(self, kind: str, unpaired: int, goal: Goal) -> None:
        """It is converged only as far as it takes to tell it from the highest wanted state."""
        own = self.first.standing()
        ceiling = own.limits[-1].energy
        try:
            if (run := self._second_in(kind, unpaired)) is None:
                return
            now = run.search.standing()
            gap = now.energies[0] - now.errors[0] - ceiling
            tolerance = max(_CERTAIN_ENOUGH * goal.tolerance, gap / 2)
            most = max(_GROWTH * self._size, _LEAST_ALLOWANCE)
            status = run.search.advance(Goal(tolerance, size=most))
        except InputError:  # this spin has no state of the wanted symmetry
            self._next_spin(unpaired)
            return
        if status is None:
            return
        found = run.opinion(status == "converged")
        if found and found.limits[0].lowest < ceiling - goal.tolerance:
            self._hear(found.among(own))
        self._next_spin(unpaired, run.search.standing().energies[0] < ceiling + _OUT_OF_REACH)

    def _move_second(self, kind: str, goal: Goal) -> None:
        if (run := self._second_in(kind)) is None:
            return
        most = max(_GROWTH * self._size, _LEAST_ALLOWANCE)
        tolerance = self._contest.second_share * goal.tolerance
        own = dataclasses.replace(
            goal, tolerance=tolerance, energy=None, paper_epsilon=None, pt2=True, pt2_epsilon=None
        )
        status = run.search.advance(dataclasses.replace(own, size=most, may_be_whole=False))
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
            self._note(second_share=self._contest.second_share / 2)

    def _is_stuck(self, opinion: Opinion) -> bool:
        share, own = self._contest.second_share, self.first.standing()
        is_above = opinion is not self.opinion or opinion.is_above(own, self._contest.tolerance)
        return share <= (_CERTAIN_ENOUGH / 2 if is_above else _TIGHTEST)

    def _is_second_behind(self, tolerance: float) -> bool:
        """Whether it is the second run that has to move for the two to agree."""
        opinion = self.opinion
        if opinion is None or not opinion.is_converged:
            return True
        if opinion.is_above(self.first.standing(), tolerance):
            return True
        enough = tolerance * (1 if self._shortfall else _CERTAIN_ENOUGH)
        return max(limit.uncertainty for limit in opinion.limits) > enough

    def _check(self, goal: Goal) -> bool:
        """Makes a move of a trial or of the second run, if one is called for."""
        trials = self._contest.trials
        if self._lacks_memory:
            return False
        if untried := [kind for kind in Orbitals if kind not in trials]:
            self._move_trial(untried[0], goal)
            return True
        left = {kind: energy for kind, energy in trials.items() if energy is not None}
        if not left:
            return False
        kind, has_ended = min(left, key=lambda kind: round(left[kind], 9)), bool(self._first_status)
        is_wanted = self._shortfall or (has_ended and self._need is Need.CONFIRMATION)
        if is_wanted and not self._is_confirmed() and self._is_second_behind(goal.tolerance):
            self._move_second(kind, goal)
        elif not has_ended or (unpaired := self._contest.unpaired) is None:
            return False
        elif unpaired:
            self._move_higher_spin(kind, unpaired, goal)
        else:
            self._begin_higher_spins()
        return True

    def _is_confirmed(self) -> bool:
        own, tolerance = self.first.standing(), self._contest.tolerance
        return self.opinion is not None and self.opinion.agrees(own, tolerance)

    def _is_disputed(self) -> bool:
        """By a run that is certain enough for the fault to be the first one's."""
        is_heard = not self._is_second_behind(self._contest.tolerance)
        return not self._is_confirmed() and (bool(self._shortfall) or is_heard)

    def _move_first(self, goal: Goal) -> str | None:
        contest, steps = self._contest, self._second and self.first.standing().steps
        if self._shortfall and not contest.refuted_at:
            self._note(refuted_at=self._size)
        most = max(_GROWTH * self._contest.refuted_at, _LEAST_ALLOWANCE)
        if self._shortfall and self._size > most and not self.roots()[0].sector.is_whole:
            return "stopped"
        tighter = dataclasses.replace(goal, tolerance=contest.first_share * goal.tolerance)
        self._first_status = self.first.advance(tighter)
        if self._second and self.first.standing().steps != steps:
            self._drop_second()  # its memory is the first run's now
        may_look_early = goal.energy is None and isinstance(self.first, Search)
        if self._first_status or (may_look_early and self._size >= _EARLY_SIZE):
            self._need = need_of(self.first)
        return None

    def _when_first_has_ended(self, goal: Goal) -> str | None:
        status, share = self._first_status, self._contest.first_share
        if status != "converged" and share == 1:
            return status
        if (self._need or self._shortfall) and self._check(goal):
            return None
        if self._lacks_memory and self._need is Need.CONFIRMATION:
            return "memory_limit"
        if self._is_confirmed():
            return "converged"
        if not self._is_disputed():
            return status if self._need < Need.CONFIRMATION else _short_of(status)
        if status != "converged" or share <= _TIGHTEST:
            return _short_of(status)
        self._note(first_share=share / 2)
        self._first_status = None
        return None

    def advance(self, goal: Goal) -> str | None:
        if goal.tolerance != self._contest.tolerance:
            self._contest, self._first_status = Contest(goal.tolerance), None
        if self._first_status is not None:
            if status := self._when_first_has_ended(goal):
                self._first_status = None
                self._drop_second()
            return status
        if self._need and self._check(goal):
            return None
        return self._move_first(goal)

    def open_doubts(self) -> list[str]:
        return self.first.open_doubts() + self._doubts()

    def _remedy(self, opinion: Opinion) -> str:
        lowest = self.roots()[0]
        is_spin_free = opinion.multiplicity and not self.problem.state.multiplicity
        if is_spin_free and spin_of(lowest.psi, lowest.column)[1] != opinion.multiplicity:
            return f"set state.multiplicity: {opinion.multiplicity}"
        if opinion.orbitals == Orbitals.NATURAL:
            return "start afresh with `orbitals: natural`"
        return "give the integrals in orbitals that are localised on the atoms"

    def _doubts(self) -> list[str]:
        if self.opinion is not None and (shortfall := self._shortfall):
            return [
                f"an independent run in {self.opinion.orbitals} orbitals is {1e3 * shortfall:.3g} "
                "mHa lower, and gives the limit. The energy and the properties are those of a "
                f"wavefunction that misses this state; {self._remedy(self.opinion)}"
            ]
        if self._is_confirmed():
            return []
        if need_of(self.first) < Need.CONFIRMATION:
            return [_NO_ROOM_FOR_TRIALS] * self._lacks_memory
        own, tolerance = self.first.standing(), self._contest.tolerance
        if self.opinion is not None and self.opinion.gives_limit(own, 0, tolerance):
            return [
                f"the limit is that of an independent run in {self.opinion.orbitals} orbitals, "
                f"which this one has yet to confirm; run on, or {self._remedy(self.opinion)}"
            ]
        doubt = "no determinant leads, so the uncertainty may be far too small, and "
        if self._lacks_memory:
            return [doubt + "resources.memory has no room for an independent run to confirm it"]
        return [doubt + "no independent run has confirmed it"]
