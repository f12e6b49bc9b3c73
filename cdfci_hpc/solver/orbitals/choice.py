"""The short runs that choose the orbitals. They are saved and resumed like any other.

    given → trial → (unnamed) → trial ⟲ → optimizing ⇄ refilling

The first three are runs of one size. `unnamed` asks whether a named state is also the lowest of any
irrep, since only then can symmetry be given up.
"""

import dataclasses
import enum
import math
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, distinct
from cdfci_hpc.job.settings import OccupiedOrbitals, State
from cdfci_hpc.solver.ci.angular import lambda_of
from cdfci_hpc.solver.ci.largest import leading_key
from cdfci_hpc.solver.driver.method import Root, Standing
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.orbitals import optimized
from cdfci_hpc.solver.orbitals.candidates import Kind, OrbitalCandidates
from cdfci_hpc.solver.orbitals.descent import Descent
from cdfci_hpc.solver.orbitals.natural import mean_density
from cdfci_hpc.solver.orbitals.plan import compared, expected_growth, least_gain, plan_for
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import OrbitalTrials

_COPIES_OF_INTEGRALS, _COPIES_FOR_LZ = 5, 24
"""Those given, those in the next orbitals, their tables, and two density matrices. Over complex
orbitals each is four times as large."""


class ChoicePhase(enum.StrEnum):
    GIVEN = "given"
    TRIAL = "trial"
    UNNAMED = "unnamed"
    OPTIMIZING = "optimizing"
    REFILLING = "refilling"


@dataclass(frozen=True)
class ChoiceProgress:
    size: int
    phase: ChoicePhase = ChoicePhase.GIVEN
    energies: dict[str, float | None] = field(default_factory=dict)
    """Of the trial in each kind of orbitals that is compared, once it has ended."""
    taken: int = 0
    steps: int = 0
    """Of the optimisation: those so far, and those that are left."""
    least_gain: float = 0.0
    """A step that gains less is the last."""
    most_loss: float | None = None
    """One that loses more is taken back."""
    is_alone: bool = False
    """One state is wanted, and no other that is allowed comes close."""
    is_lowest: bool | None = None
    """The same holds among all irreps. None until that is known."""
    is_frugal: bool = False
    """For a longer run, other kinds of orbitals would have been tried."""


def optimizing(progress: ChoiceProgress, kind: str, roots: list[Root]) -> ChoiceProgress:
    """From a run that has ended in these states."""
    return dataclasses.replace(
        progress,
        phase=ChoicePhase.OPTIMIZING,
        least_gain=sum(least_gain(kind, root.sector.history, root.column) for root in roots),
        most_loss=sum(root.sector.expected_gain for root in roots) + OrbitalTrials.SETBACK,
    )


def _is_alone(search: Search) -> bool:
    """Whether one state with a leading determinant is left, with no doubt about those ruled out."""
    sector = search.sectors[0]
    has_competitors = len(search.sectors) > 1 or sector.psi.states > 1 or search.ledger.warnings
    if has_competitors or not sector.history:
        return False
    asked = search.problem.wanted_lambda
    is_as_asked = asked is None or lambda_of(sector.psi, 0) == (asked, True)
    return sector.history[-1].correlation(0) < Correlation.STRONG and is_as_asked


def trial_state(
    asked: State, progress: ChoiceProgress, candidates: OrbitalCandidates | None
) -> State:
    """A state that is alone need not be looked for again."""
    if not progress.is_alone or candidates is None:
        return asked
    alpha, beta = (tuple((np.flatnonzero(row) + 1).tolist()) for row in candidates.occupied)
    return dataclasses.replace(asked, determinant=OccupiedOrbitals(alpha, beta))


class ShortRuns:
    """A method that ends once it has `chosen` the orbitals. Until then it shows its present run."""

    search: Search
    chosen: BaseHamiltonian | None

    @property
    def problem(self) -> Problem:
        return self.search.problem

    def standing(self) -> Standing:
        return self.search.standing()

    def roots(self) -> list[Root]:
        return self.search.roots()

    def warnings(self) -> list[str]:
        return ["the run ended while it was choosing its orbitals"]

    def drop_work_in_flight(self) -> None:
        self.search.drop_work_in_flight()


@dataclass
class OrbitalChoice(ShortRuns):
    kind: str
    asked: State
    search: Search
    progress: ChoiceProgress
    descent: Descent = field(default_factory=Descent)
    candidates: OrbitalCandidates | None = None
    unnamed: Search | None = None
    chosen: BaseHamiltonian | None = None
    awaits_plan: bool = False
    """The trial in the given orbitals has just ended, so another kind of choice could take over."""

    @staticmethod
    def begun(problem: Problem, kind: str) -> "OrbitalChoice":
        if problem.state.determinant is not None:
            raise InputError("state.determinant names orbitals that `orbitals` would change")
        if kind == "localized" and not problem.hamiltonian.packed:
            raise InputError("orbitals: localized needs integrals over real orbitals")
        size, first = OrbitalTrials.SIZE, problem.seeds[0]
        if kind != "natural":
            share = OrbitalTrials.SHARE_OF_SECTOR * problem.dimension(first.irrep, first.spin_flip)
            size = min(size, max(OrbitalTrials.SMALLEST_SIZE, int(share)))
        return OrbitalChoice(kind, problem.state, Search(problem), ChoiceProgress(size))

    @property
    def start(self) -> OccupiedOrbitals | None:
        """For the run in the chosen orbitals. A tiny one is simply diagonalised."""
        if self.progress.size < OrbitalTrials.SMALLEST_SIZE / 2:
            return None
        return trial_state(self.asked, self.progress, self.candidates).determinant

    def _try(
        self, h: BaseHamiltonian, candidates: OrbitalCandidates, progress: ChoiceProgress
    ) -> None:
        """Begins a trial in these orbitals, or ends the choice if that would decide nothing."""
        if list(progress.energies) == [candidates.now] and not progress.steps:
            self.chosen = h
        else:
            state = trial_state(self.asked, progress, candidates)
            self.search = Search(Problem(h, state, self.problem.runtime))
        self.progress = dataclasses.replace(progress, phase=ChoicePhase.TRIAL)
        self.candidates, self.unnamed = candidates, None

    def _after_given(self, goal: Goal) -> None:
        h, roots, runtime = self.problem.hamiltonian, self.roots(), self.problem.runtime
        is_strong = any(root.correlation is Correlation.STRONG for root in roots)
        growth = max(expected_growth(root.sector.history, root.column, goal) for root in roots)
        copy = sum(block.nbytes for block in distinct(h.two_body))
        if self.kind == "optimized":
            needed = (_COPIES_OF_INTEGRALS - 1) * copy
            machine.check_room(needed, runtime.budget.memory, "the optimisation of the orbitals")
        most = math.inf if (1 + _COPIES_OF_INTEGRALS) * copy < runtime.budget.memory else 0.0
        growth = min(growth, most)
        plan = plan_for(self.kind, growth, is_strong, len(roots), h.packed)
        fullest = plan_for(self.kind, most, is_strong, len(roots), h.packed)
        is_alone = _is_alone(self.search)
        has_room_for_lz = _COPIES_FOR_LZ * copy < runtime.budget.memory
        h, candidates = OrbitalCandidates.natural(
            h,
            mean_density(h, roots),
            unpack_keys(leading_key(roots[0].psi, roots[0].column)[None], h.norb)[0],
            runtime,
            may_be_linear=Kind.LZ in plan.trials and is_alone and has_room_for_lz,
            compacts=plan.compacts,
        )
        progress = ChoiceProgress(
            size=max(root.psi.size for root in roots),
            energies=dict.fromkeys(compared(plan, growth, is_linear=candidates.axis is not None)),
            steps=plan.steps,
            is_alone=is_alone,
            is_lowest=None if is_alone and self.asked.irrep is not None else is_alone,
            is_frugal=plan.trials != fullest.trials,
        )
        self._try(h, candidates, progress)

    def _after_trial(self, progress: ChoiceProgress) -> None:
        assert self.candidates is not None
        now, h, runtime = self.candidates.now, self.problem.hamiltonian, self.problem.runtime
        energies = {
            kind: sum(self.standing().energies) if kind == now else energy
            for kind, energy in progress.energies.items()
            if kind != Kind.LZ or progress.is_lowest is not False
        }
        untried = [kind for kind, energy in energies.items() if energy is None]
        kind = untried[0] if untried else min(energies, key=lambda kind: energies[kind] or 0.0)
        progress = dataclasses.replace(progress, energies=energies if untried else {kind: None})
        if kind == now:
            self.progress, self.unnamed = optimizing(progress, self.kind, self.roots()), None
        elif progress.is_lowest is None:
            any_irrep = dataclasses.replace(self.asked, irrep=None)
            self.unnamed = Search(self.problem.for_state(any_irrep))
            self.progress = dataclasses.replace(progress, phase=ChoicePhase.UNNAMED)
        else:
            name = h.symmetry.name(self.roots()[0].psi.irrep)
            rotated = self.candidates.in_kind(h, Kind(kind), name, progress.is_lowest, runtime)
            self._try(*rotated, progress)

    def _optimize(self) -> None:
        progress, before = self.progress, sum(self.standing().energies)
        if not progress.steps:
            self.chosen = self.problem.hamiltonian
            return
        prunes = (progress.taken + 1) % OrbitalTrials.SELECT_EVERY == 0 and progress.steps > 1
        search, descent = optimized.stepped(self.search, self.descent, prunes)
        gained = before - sum(search.standing().energies)
        if -gained > (progress.most_loss or math.inf):  # it would lose the leading determinant
            steps = (progress.steps - 1) * bool(descent.secants)
            self.descent, self.progress = Descent(), dataclasses.replace(progress, steps=steps)
            return
        self.search, self.descent = search, descent
        is_settled = 0 <= gained < progress.least_gain and not prunes
        self.progress = dataclasses.replace(
            progress,
            phase=ChoicePhase.REFILLING if prunes else ChoicePhase.OPTIMIZING,
            taken=progress.taken + 1,
            steps=0 if is_settled else progress.steps - 1,
        )

    def _end_phase(self, goal: Goal) -> None:
        match self.progress.phase:
            case ChoicePhase.GIVEN:
                if self.awaits_plan:
                    self._after_given(goal)
                self.awaits_plan = not self.awaits_plan
            case ChoicePhase.TRIAL:
                self._after_trial(self.progress)
            case ChoicePhase.UNNAMED:
                assert self.unnamed is not None
                is_same = self.unnamed.roots()[0].psi.irrep == self.roots()[0].psi.irrep
                is_lowest = is_same and _is_alone(self.unnamed)
                self._after_trial(dataclasses.replace(self.progress, is_lowest=is_lowest))
            case ChoicePhase.REFILLING:
                self.progress = dataclasses.replace(self.progress, phase=ChoicePhase.OPTIMIZING)
            case ChoicePhase.OPTIMIZING:
                self._optimize()

    def _is_phase_over(self, goal: Goal) -> bool:
        """Otherwise this takes an action."""
        phase = self.progress.phase
        if phase is ChoicePhase.OPTIMIZING or self.awaits_plan:
            return True
        if self.unnamed and _is_alone(self.unnamed):
            return True
        if phase is ChoicePhase.REFILLING:
            return not optimized.refill(self.search, self.progress.size)
        is_skipped = self.candidates and self.candidates.now not in self.progress.energies
        if phase is ChoicePhase.TRIAL and is_skipped:
            return True
        finest = OrbitalTrials.FINEST_TOLERANCE
        tolerance = max(goal.tolerance, finest) if phase is ChoicePhase.GIVEN else finest / 1000
        return bool((self.unnamed or self.search).advance(Goal(tolerance, size=self.progress.size)))

    def advance(self, goal: Goal) -> str | None:
        if self._is_phase_over(goal):
            self._end_phase(goal)
            self.problem.runtime.note_progress()
        return "chosen" if self.chosen else None
