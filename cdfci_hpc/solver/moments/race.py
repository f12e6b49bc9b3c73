"""The choice of a broken-symmetry start. It is saved and resumed like any other choice of orbitals.

Correlation reorders the UHF minima, so each of the lowest gets a short correlated run. The best one
with parallel moments then runs on for its limit, and the orbitals of the best other are optimised.
"""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.rotation import rotate, unrestricted
from cdfci_hpc.job.settings import OccupiedOrbitals, State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.driver.method import Root, Standing
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.moments import pairings
from cdfci_hpc.solver.moments.findings import Findings, Trial
from cdfci_hpc.solver.moments.sites import Sites, find_sites
from cdfci_hpc.solver.moments.uhf import MeanField, Minimum
from cdfci_hpc.solver.orbitals.choice import ChoicePhase, ChoiceProgress, OrbitalChoice
from cdfci_hpc.solver.orbitals.compact import compacted
from cdfci_hpc.solver.orbitals.freedom import Freedom
from cdfci_hpc.solver.orbitals.localized import localized
from cdfci_hpc.solver.orbitals.plan import least_gain
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.properties.describe import spin_of
from cdfci_hpc.solver.tuning import BrokenSymmetry, OrbitalTrials


def uhf_state(h: BaseHamiltonian) -> State:
    """That of the determinant with the first orbitals of each spin."""
    return State(determinant=OccupiedOrbitals(*(tuple(range(1, n + 1)) for n in h.nelec)))


def _within_window(minima: list[Minimum]) -> list[Minimum]:
    return [m for m in minima if m.energy < minima[0].energy + BrokenSymmetry.WINDOW]


def _entrants(
    mean_field: MeanField, sites: Sites, least: int, is_named: bool
) -> list[tuple[Minimum, bool]]:
    """The minima that are raced, each with whether its moments are parallel. A few of each pairing
    take part, so that none is ruled out before correlation. Empty if none has the wanted Ms.

    A minimum must have at least `least` more alpha than beta electrons, and no more if the spin is
    named. With fewer, its energy would be no upper bound on the wanted one.
    """
    parallel = pairings.high_spin_minima(mean_field, sites)
    most, few = parallel[0].unpaired, BrokenSymmetry.RACED_PLACEMENTS
    high = [(m, True) for m in _within_window([m for m in parallel if m.unpaired == most])[:few]]
    if least >= most:
        return high * (least == most)
    broken = []
    for own in pairings.broken_minima(mean_field, sites):
        for unpaired in [least] if is_named else range(least, most, 2):
            broken += [m for m in own if m.unpaired == unpaired][:few]
    broken = _within_window(pairings.distinct(broken))
    # The least Ms stands for every spin, so it gets half of the places whatever its energy.
    kept = [m for m in broken if m.unpaired == least][: BrokenSymmetry.MOST_RACED // 2]
    kept += [m for m in broken if m not in kept][: BrokenSymmetry.MOST_RACED - len(kept)]
    return [(m, False) for m in kept] + high * bool(kept)


@dataclass
class Race:
    findings: Findings
    rotations: list[Floats]
    """For each trial, its orbitals by spin over the given ones."""
    projectors: Floats
    """For each site, the projector on its orbitals, over the given ones."""
    search: Search = field(init=False)
    now: int = 0
    """The trial whose orbitals the search is in."""
    optimizer: OrbitalChoice | None = None

    @staticmethod
    def begun(problem: Problem, ceiling: float = math.inf) -> "Race | None":
        """None unless local moments give a UHF energy below the ceiling, and have a minimum with
        the wanted Ms."""
        h, state, runtime, (alpha, beta) = (
            problem.hamiltonian,
            problem.state,
            problem.runtime,
            problem.nelec,
        )
        sites = find_sites(mean_field := MeanField(h, runtime.poll), runtime, ceiling)
        least, is_named = abs(alpha - beta), state.multiplicity is not None
        if sites is None or not (entrants := _entrants(mean_field, sites, least, is_named)):
            return None
        del mean_field
        trials = [
            Trial(list(m.nelec), is_parallel, m.energy, sites.populations(m.density).tolist())
            for m, is_parallel in entrants
        ]
        orbitals = sum(own.shape[1] for own in sites.orbitals)
        is_half_filled = sites.has_whole_shells and entrants[-1][0].unpaired == orbitals
        findings = Findings(trials, 1 + least, is_named, is_half_filled)
        projectors = np.array([own @ own.T for own in sites.orbitals])
        race = Race(findings, [minimum.orbitals for minimum, _ in entrants], projectors)
        race._enter(unrestricted(h), np.array([np.eye(h.norb)] * 2), 0, runtime)
        return race

    def _enter(self, h: BaseHamiltonian, held: Floats, number: int, runtime: Runtime) -> None:
        """Begins a run in a trial's orbitals. `held` are those of h."""
        trial, threads, orbitals = (
            self.findings.trials[number],
            runtime.budget.threads,
            self.rotations[number],
        )
        h = rotate(h, held.mT @ orbitals, threads, runtime.poll)
        h = dataclasses.replace(h, nelec=(trial.nelec[0], trial.nelec[1]))
        if trial.estimate is None:
            occupied = np.arange(h.norb) < np.array(trial.nelec)[:, None]
            local = localized(h, occupied, True, runtime)[0]
            local = compacted(h, occupied, local, Freedom.of(h, occupied), runtime.poll)
            h, orbitals = rotate(h, local, threads, runtime.poll), orbitals @ local
        search = Search(Problem(h, uhf_state(h), runtime))
        self.search, self.now, self.rotations[number] = search, number, orbitals

    def _go_to(self, number: int) -> None:
        problem = self.problem
        self._enter(problem.hamiltonian, self.rotations[self.now], number, problem.runtime)

    @property
    def problem(self) -> Problem:
        return (self.optimizer or self.search).problem

    @property
    def chosen(self) -> BaseHamiltonian | None:
        return self.optimizer.chosen if self.optimizer else None

    def _record_trial(self) -> None:
        (root,), orbitals = self.roots(), self.rotations[self.now]
        last, square = root.sector.history[-1], spin_of(root.psi, root.column)[0]
        one = orbitals @ density.one_particle(root.psi, root.column) @ orbitals.mT
        trials = list(self.findings.trials)
        trials[self.now] = dataclasses.replace(
            trials[self.now],
            populations=np.einsum("apq,spq->as", self.projectors, one).tolist(),
            estimate=self.problem.offset + last.energy[0] - last.second_order(0),
            second_order=last.second_order(0),
            spin_square=square,
        )
        self.findings = dataclasses.replace(self.findings, trials=trials)

    def _advance_high_spin(self, goal: Goal) -> None:
        """Unless it is the lowest, only a share of its error enters the limit."""
        tolerance = self.findings.for_coupling(goal.tolerance)
        tolerance = min(
            tolerance, goal.tolerance / 2 if self.findings.ladder_width < 0 else math.inf
        )
        size = BrokenSymmetry.HIGH_SPIN_SIZE
        if self.search.advance(Goal(tolerance, pt2=True, size=size, states=1)):
            limit = self.standing().limits[0]
            self.findings = dataclasses.replace(self.findings, high_spin=limit)

    def _begin_optimizing(self, goal: Goal) -> None:
        (root,) = self.roots()
        steps = BrokenSymmetry.MOST_STEPS * bool(root.sector.errors[0] > goal.tolerance)
        gain = least_gain("auto", root.sector.history, 0)
        progress = ChoiceProgress(root.psi.size, ChoicePhase.OPTIMIZING, {}, 0, steps, gain)
        self.optimizer = OrbitalChoice("optimized", self.problem.state, self.search, progress)

    def _next_trial(self) -> int:
        findings = self.findings
        if untried := [n for n, trial in enumerate(findings.trials) if trial.estimate is None]:
            return untried[0]
        return findings.best_parallel if findings.needs_high_spin else findings.winner

    def advance(self, goal: Goal) -> str | None:
        if self.optimizer is not None:
            status = self.optimizer.advance(goal)
            self.search = self.optimizer.search
            return status
        is_raced = self.findings.trials[self.now].estimate is not None
        size = BrokenSymmetry.OPTIMIZED_SIZE if is_raced else BrokenSymmetry.RACED_SIZE
        if (number := self._next_trial()) != self.now:
            self._go_to(number)
        elif is_raced and self.findings.needs_high_spin:
            self._advance_high_spin(goal)
        elif not self.search.advance(Goal(OrbitalTrials.FINEST_TOLERANCE, size=size)):
            return None
        elif is_raced:
            self._begin_optimizing(goal)
        else:
            self._record_trial()
            self.search.allow_growth()
        self.problem.runtime.note_progress()
        return None

    def standing(self) -> Standing:
        return self.search.standing()

    def roots(self) -> list[Root]:
        return self.search.roots()

    def warnings(self) -> list[str]:
        return ["the run ended while it was choosing its orbitals"]

    def drop_work_in_flight(self) -> None:
        self.search.drop_work_in_flight()
