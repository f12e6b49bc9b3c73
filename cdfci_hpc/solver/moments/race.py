"""The choice of a broken-symmetry start. It is saved and resumed like any other choice of orbitals.

    measuring ⟲ → far end → growing → optimizing → measuring → growing ...

Correlation reorders the UHF minima, so in the first round each gets a short correlated run. The
best one at the far end of the ladder of spins then runs on for its limit. Each later round is
larger, and optimises the orbitals of those that may still win. The rounds go on while they cost a
small share of the whole run.
"""

import dataclasses
import enum
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.rotation import rotate, unrestricted
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci.selected.cost import bytes_per_coefficient
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.driver.trend import expected_growth
from cdfci_hpc.solver.error_estimate import History
from cdfci_hpc.solver.mean_field.start import compact_rotations, rotated_to, uhf_state
from cdfci_hpc.solver.moments.entrants import Entrants
from cdfci_hpc.solver.moments.findings import Findings, Outcome, Trial
from cdfci_hpc.solver.orbitals.choice import OrbitalChoice, ShortRuns
from cdfci_hpc.solver.orbitals.progress import ChoiceProgress, optimizing
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.properties.describe import spin_of
from cdfci_hpc.solver.tuning import BrokenSymmetry, Extrapolation, OrbitalTrials


class RacePhase(enum.Enum):
    MEASURING = enum.auto()
    FAR_END = enum.auto()
    GROWING = enum.auto()
    OPTIMIZING = enum.auto()


@dataclass(frozen=True)
class RaceRound:
    entrants: list[int]
    """The trials that are in it."""
    size: int = BrokenSymmetry.RACED_SIZE
    place: int = 0
    """Of the one whose turn it is."""
    phase: RacePhase = RacePhase.MEASURING
    final_size: float = 0.0
    """That the whole run is expected to reach."""

    @property
    def now(self) -> int:
        return self.entrants[self.place]

    def places(self, size: int) -> int:
        """That a round of this size can afford."""
        return int(self.final_size / (BrokenSymmetry.ROUND_COST * size))

    @property
    def is_first(self) -> bool:
        return self.size == BrokenSymmetry.RACED_SIZE


def _final_size(sector: SelectedSector, goal: Goal) -> float:
    """By the tolerance, the time, the memory or the space, whichever ends the run first."""
    psi, tolerance = sector.psi, BrokenSymmetry.BEFORE_PROJECTION * goal.tolerance
    needed = expected_growth(sector.history, 0, dataclasses.replace(goal, tolerance=tolerance))
    return min(
        psi.size * min(needed, sector.pace.affordable(goal.seconds, with_selection=True)),
        psi.runtime.budget.memory / bytes_per_coefficient(1),
        psi.problem.dimension(*sector.symmetry),
    )


def _slope(history: History) -> float:
    """The energy that has lately been gained for each unit of second-order energy. It is steep
    where electrons have yet to spread over sites, and such a minimum ends lower than it looks."""
    last = history[-1]
    before = next((m for m in reversed(history) if 2 * m.size < last.size), last)
    fall = max(before.second_order(0) - last.second_order(0), 1e-12)
    return float(np.clip((before.energy[0] - last.energy[0]) / fall, 1, Extrapolation.STEEPEST))


def _search_in(h: BaseHamiltonian, runtime: Runtime) -> Search:
    return Search(Problem(h, uhf_state(h), runtime))


def _entered(h: BaseHamiltonian, rotations: Floats, trial: Trial, runtime: Runtime) -> Search:
    h = rotated_to(h, rotations, (trial.nelec[0], trial.nelec[1]), runtime)
    if not trial.outcomes:
        h = rotate(h, compact_rotations(h, runtime), runtime.budget.threads, runtime.poll)
    return _search_in(h, runtime)


@dataclass
class Race(ShortRuns):
    findings: Findings
    rotations: list[Floats]
    """For each trial, its orbitals by spin over the given ones."""
    projectors: Floats
    """For each site, the projector on its orbitals, over the given ones."""
    duals: Floats
    """Take the coefficients of a Hamiltonian's orbitals to those over the given ones."""
    round: RaceRound
    search: Search
    optimizer: OrbitalChoice | None = None
    chosen: BaseHamiltonian | None = None

    @staticmethod
    def begun(problem: Problem, entrants: Entrants) -> "Race":
        h, findings = unrestricted(problem.hamiltonian), entrants.findings
        assert h.orbitals is not None
        rotations = [minimum.orbitals for minimum in entrants.minima]
        return Race(
            findings,
            rotations,
            projectors=np.array([own @ own.T for own in entrants.sites.orbitals]),
            duals=np.asarray(np.linalg.pinv(h.orbitals.coefficients), float),
            round=RaceRound([*range(len(rotations))]),
            search=_entered(h, rotations[0], findings.trials[0], problem.runtime),
        )

    @property
    def _orbitals(self) -> Floats:
        """Those that the search is in, over the given ones. The SVD takes out the rounding."""
        own = self.problem.hamiltonian.orbitals
        assert own is not None
        left, _, right = np.linalg.svd(self.duals @ own.coefficients)
        return np.asarray(left @ right)

    def _go_on(self, findings: Findings, to: RaceRound) -> None:
        """Begins a run for the trial whose turn it then is. If this is stopped, nothing changes."""
        h, runtime, held = self.problem.hamiltonian, self.problem.runtime, self._orbitals
        if to.now == self.round.now:
            search = _search_in(h, runtime)
        else:
            search = _entered(h, held.mT @ self.rotations[to.now], findings.trials[to.now], runtime)
        self.rotations[self.round.now] = held
        self.findings, self.round, self.search, self.optimizer = findings, to, search, None

    def _measured(self) -> Findings:
        (root,), orbitals, trials = self.roots(), self._orbitals, list(self.findings.trials)
        last, trial = root.sector.history[-1], trials[self.round.now]
        slope = (
            _slope(root.sector.history) if self.round.size > BrokenSymmetry.OPTIMIZED_SIZE else 1
        )
        estimate = self.problem.offset + last.energy[0] - slope * last.second_order(0)
        outcome = Outcome(estimate, last.second_order(0), spin_of(root.psi, root.column)[0])
        one = orbitals @ density.one_particle(root.psi, root.column) @ orbitals.mT
        trials[self.round.now] = dataclasses.replace(
            trial,
            populations=np.einsum("apq,spq->as", self.projectors, one).tolist(),
            outcomes=[*trial.outcomes, outcome],
        )
        return dataclasses.replace(self.findings, trials=trials)

    def _next_round(self, findings: Findings) -> None:
        """Or the end, in the winner's orbitals."""
        now = self.round
        size = BrokenSymmetry.OPTIMIZED_SIZE if now.is_first else BrokenSymmetry.GROWTH * now.size
        places = now.places(size)
        entrants = findings.finalists[: min(max(places, 1), BrokenSymmetry.FINALISTS)]
        self._go_on(findings, RaceRound(entrants, size, 0, RacePhase.GROWING, now.final_size))
        if not places and not now.is_first:
            self.chosen = self.problem.hamiltonian

    def _next_turn(self, goal: Goal) -> None:
        findings, now, sector = self._measured(), self.round, self.roots()[0].sector
        assert isinstance(sector, SelectedSector)
        if not now.final_size:
            now = dataclasses.replace(now, final_size=_final_size(sector, goal))
            kept = findings.affordable(max(now.places(now.size), BrokenSymmetry.RACED[0]))
            now = dataclasses.replace(now, entrants=kept)
        if now.place + 1 < len(now.entrants):
            phase = RacePhase.MEASURING if now.is_first else RacePhase.GROWING
            self._go_on(findings, dataclasses.replace(now, place=now.place + 1, phase=phase))
        elif now.is_first and findings.has_two_ends:
            far_end = findings.best_broken if findings.is_run_parallel else findings.best_parallel
            place = now.entrants.index(far_end)
            self._go_on(findings, dataclasses.replace(now, place=place, phase=RacePhase.FAR_END))
        else:
            self.round = now
            self._next_round(findings)

    def _advance_far_end(self, goal: Goal) -> None:
        """Only a share of its error enters the limit."""
        findings, share = self.findings, BrokenSymmetry.FAR_END_SHARE
        size = max(BrokenSymmetry.FAR_END_SIZE, share * self.round.final_size)
        own = Goal(findings.for_coupling(goal.tolerance), pt2=True, size=size, states=1)
        if self.search.advance(own):
            (root,), limit = self.roots(), self.standing().limits[0]
            square = spin_of(root.psi, root.column)[0]
            self._next_round(dataclasses.replace(findings, far_end=limit, far_square=square))

    def _begin_optimizing(self, goal: Goal) -> None:
        (root,) = self.roots()
        is_first = self.round.size == BrokenSymmetry.OPTIMIZED_SIZE
        steps = BrokenSymmetry.FIRST_STEPS if is_first else BrokenSymmetry.LATER_STEPS
        steps *= bool(root.sector.errors[0] > goal.tolerance)
        kind = "optimized" if self.round.places(self.round.size) else "auto"
        progress = optimizing(ChoiceProgress(root.psi.size, steps=steps), kind, [root])
        self.optimizer = OrbitalChoice("optimized", self.problem.state, self.search, progress)
        self.round = dataclasses.replace(self.round, phase=RacePhase.OPTIMIZING)

    def _advance_optimizer(self, optimizer: OrbitalChoice, goal: Goal) -> None:
        has_ended, self.search = optimizer.advance(goal), optimizer.search
        if has_ended and len(self.round.entrants) > 1:
            self._go_on(self.findings, dataclasses.replace(self.round, phase=RacePhase.MEASURING))
        elif has_ended:  # with nothing to compare
            self._next_round(self.findings)

    def advance(self, goal: Goal) -> str | None:
        if self.optimizer is not None:
            self._advance_optimizer(self.optimizer, goal)
        elif self.round.phase is RacePhase.FAR_END:
            self._advance_far_end(goal)
        elif not self.search.advance(Goal(OrbitalTrials.FINEST_TOLERANCE, size=self.round.size)):
            return None
        elif self.round.phase is RacePhase.GROWING:
            self._begin_optimizing(goal)
        else:
            self._next_turn(goal)
        self.problem.runtime.note_progress()
        return "chosen" if self.chosen else None
