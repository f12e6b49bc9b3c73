"""The short runs that choose the orbitals. They are saved and resumed like any other.

    given → trial → (unnamed) → trial ⟲ → optimizing ⇄ refilling

The first three are runs of one size. `unnamed` asks whether a named state is also the lowest of any
irrep, since only then can symmetry be given up.
"""

import dataclasses
import math
from dataclasses import dataclass, field

from cdfci_hpc import machine
from cdfci_hpc.arrays import unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.lattice import sites_of
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, distinct
from cdfci_hpc.job.settings import OccupiedOrbitals, State
from cdfci_hpc.solver.ci.largest import leading_key
from cdfci_hpc.solver.driver.method import Root, Standing
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.orbitals import optimized
from cdfci_hpc.solver.orbitals.candidates import Kind, OrbitalCandidates
from cdfci_hpc.solver.orbitals.descent import Descent
from cdfci_hpc.solver.orbitals.localized import is_extended
from cdfci_hpc.solver.orbitals.natural import keeps_determinant, mean_density
from cdfci_hpc.solver.orbitals.plan import compared, length_in_trials, plan_for
from cdfci_hpc.solver.orbitals.progress import (
    ChoicePhase,
    ChoiceProgress,
    has_one_state,
    optimizing,
    trial_state,
)
from cdfci_hpc.solver.orbitals.waves import free_lattice, in_basis
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import Competition, OrbitalTrials

_COPIES_OF_INTEGRALS, _COPIES_FOR_LZ = 5, 24
"""Those given, those in the next orbitals, their tables, and two density matrices. Over complex
orbitals each is four times as large."""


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
        return ["the run ended while it was choosing its orbitals; give it more time"]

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
        if kind == "auto" and (lattice := free_lattice(problem.hamiltonian, problem.runtime)):
            h = in_basis(problem.hamiltonian, lattice, lattice.waves(), problem.runtime)
            problem = Problem(h, problem.state, problem.runtime)
            if lattice.translations and problem.state.count == 1:  # it only has to rival a UHF
                irreps = [*dict.fromkeys(seed.irrep for seed in problem.seeds)]
                problem = Problem(
                    h, problem.state, problem.runtime, irreps={*irreps[: OrbitalTrials.WAVE_IRREPS]}
                )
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
        if list(progress.energies) == [candidates.now] and not (progress.steps or progress.repeats):
            self.chosen = h
        else:
            state = trial_state(self.asked, progress, candidates)
            self.search = Search(Problem(h, state, self.problem.runtime))
        self.progress = dataclasses.replace(progress, phase=ChoicePhase.TRIAL)
        self.candidates, self.unnamed = candidates, None

    def _after_given(self, goal: Goal) -> None:
        h, roots, runtime = self.problem.hamiltonian, self.roots(), self.problem.runtime
        is_strong = any(root.correlation is Correlation.STRONG for root in roots)
        occupied = unpack_keys(leading_key(roots[0].psi, roots[0].column)[None], h.norb)[0]
        extended = not is_strong and is_extended(h, occupied, runtime)
        copy = sum(block.nbytes for block in distinct(h.two_body))
        if self.kind == "optimized":
            needed = (_COPIES_OF_INTEGRALS - 1) * copy
            machine.check_room(needed, runtime.budget.memory, "the optimisation of the orbitals")
        most = math.inf if (1 + _COPIES_OF_INTEGRALS) * copy < runtime.budget.memory else 0.0
        length = min(length_in_trials(roots, goal), most)
        plan, fullest = (
            plan_for(self.kind, n, is_strong, len(roots), h.packed, extended)
            for n in (length, most)
        )
        density = mean_density(h, roots)
        is_alone = has_one_state(self.search) and keeps_determinant(h, density, occupied)
        is_alone = is_alone and sites_of(h) is None  # a lattice's trial has only some irreps
        has_room_for_lz = _COPIES_FOR_LZ * copy < runtime.budget.memory
        h, candidates = OrbitalCandidates.natural(
            h,
            density,
            occupied,
            runtime,
            may_be_linear=Kind.LZ in plan.trials and is_alone and has_room_for_lz,
            compacts=plan.compacts,
        )
        progress = ChoiceProgress(
            size=min(max(root.psi.size for root in roots), OrbitalTrials.SIZE),
            energies=dict.fromkeys(compared(plan, length, is_linear=candidates.axis is not None)),
            steps=plan.steps,
            is_alone=is_alone,
            is_lowest=None if is_alone and self.asked.irrep is not None else is_alone,
            is_frugal=plan.trials != fullest.trials,
            repeats=self._repeats(length),
            is_extended=extended,
            is_held_back=extended
            and Kind.LOCALIZED in plan.trials
            and len(roots) == 1
            and not has_one_state(self.search),
        )
        self._try(h, candidates, progress)

    def _repeats(self, length: float) -> int:
        """A short run of an impurity converges slowly, and its natural orbitals with it."""
        is_weak = all(root.sector.is_weakly_correlated for root in self.roots())
        if self.kind != "auto" or is_weak or sites_of(self.problem.hamiltonian) is None:
            return 0
        return int(min(length / OrbitalTrials.TRIALS_A_REPEAT, OrbitalTrials.MOST_REPEATS))

    def _natural_again(self) -> None:
        assert self.candidates is not None
        h, (root, *_), runtime = self.problem.hamiltonian, self.roots(), self.problem.runtime
        occupied = unpack_keys(leading_key(root.psi, root.column)[None], h.norb)[0]
        given = h, mean_density(h, self.roots()), occupied, runtime
        made = OrbitalCandidates.natural(*given, may_be_linear=False, compacts=False)
        self._try(*made, dataclasses.replace(self.progress, repeats=self.progress.repeats - 1))

    def _planned_again(self, goal: Goal) -> ChoiceProgress:
        """Better orbitals make the run shorter, and so further trials worth less."""
        progress, roots = self.progress, self.roots()
        if (
            self.kind != "auto"
            or self.candidates is None
            or not all(r.sector.history for r in roots)
        ):
            return progress
        length, is_linear = length_in_trials(roots, goal), self.candidates.axis is not None
        plan = plan_for(self.kind, length, False, len(roots), True, progress.is_extended)
        wanted = [self.candidates.now, *compared(plan, length, is_linear)]
        energies = {k: e for k, e in progress.energies.items() if e is not None or k in wanted}
        is_frugal = progress.is_frugal or energies != progress.energies
        steps = min(progress.steps, plan.steps)
        return dataclasses.replace(progress, energies=energies, steps=steps, is_frugal=is_frugal)

    def _settles_doubts(self, goal: Goal) -> bool:
        """The first trial goes on while a competing root stands between a long run and better
        orbitals. Such a run would have to rule it out anyway."""
        (root, *more), search = self.roots(), self.search
        if (
            more
            or self.kind == "natural"
            or root.correlation is Correlation.STRONG
            or has_one_state(search)
        ):
            return False
        size, length = self.progress.size, length_in_trials([root], goal)
        allowance = min(OrbitalTrials.FOR_DOUBTS * length * size, OrbitalTrials.MOST_FOR_DOUBTS)
        if (
            allowance < 2 * search.ledger.extra_allowance + Competition.ALLOWANCE / 2
            or search.ledger.warnings
        ):
            return False
        search.ledger.extra_allowance = allowance
        return True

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
            self.unnamed.ledger.extra_allowance = 2 * Competition.ALLOWANCE * progress.is_extended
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
            case ChoicePhase.GIVEN if not self.awaits_plan and self._settles_doubts(goal):
                pass
            case ChoicePhase.GIVEN:
                if self.awaits_plan:
                    self._after_given(goal)
                self.awaits_plan = not self.awaits_plan
            case ChoicePhase.TRIAL if self.progress.repeats:
                self._natural_again()
            case ChoicePhase.TRIAL:
                self._after_trial(self._planned_again(goal))
            case ChoicePhase.UNNAMED:
                assert self.unnamed is not None
                is_same = self.unnamed.roots()[0].psi.irrep == self.roots()[0].psi.irrep
                is_lowest = is_same and has_one_state(self.unnamed)
                is_held_back = is_same and not is_lowest and self.progress.is_extended
                self._after_trial(
                    dataclasses.replace(
                        self.progress, is_lowest=is_lowest, is_held_back=is_held_back
                    )
                )
            case ChoicePhase.REFILLING:
                self.progress = dataclasses.replace(self.progress, phase=ChoicePhase.OPTIMIZING)
            case ChoicePhase.OPTIMIZING:
                self._optimize()

    def _is_phase_over(self, goal: Goal) -> bool:
        """Otherwise this takes an action."""
        phase = self.progress.phase
        if phase is ChoicePhase.OPTIMIZING or self.awaits_plan:
            return True
        if self.unnamed and has_one_state(self.unnamed):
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
