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
from cdfci_hpc.arrays import Array, unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Hamiltonian, distinct
from cdfci_hpc.job.settings import Determinant, State
from cdfci_hpc.solver.orbitals import optimized
from cdfci_hpc.solver.orbitals.candidates import Candidates, Kind
from cdfci_hpc.solver.orbitals.descent import Descent
from cdfci_hpc.solver.orbitals.natural import mean_density
from cdfci_hpc.solver.orbitals.plan import (
    TRIAL_SIZE,
    compared,
    expected_growth,
    least_gain,
    plan_for,
)
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.state.angular import momentum_of
from cdfci_hpc.solver.sweep.estimate import WEAK
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.standing import Root, Standing

_FINEST_TRIAL = 1e-5
_SMALLEST_TRIAL, _SHARE_OF_SECTOR = 2000, 0.05
"""In nearly the whole sector, all orbitals would give the same energy."""
_SELECT_EVERY = 3
_COPIES_OF_INTEGRALS, _COPIES_FOR_LZ = 5, 24
"""Those given, those in the next orbitals, their tables, and two density matrices. Over complex
orbitals each is four times as large."""


class Stage(enum.StrEnum):
    GIVEN = "given"
    TRIAL = "trial"
    UNNAMED = "unnamed"
    OPTIMIZING = "optimizing"
    REFILLING = "refilling"


@dataclass(frozen=True)
class Progress:
    stage: Stage = Stage.GIVEN
    size: int = TRIAL_SIZE
    energies: dict[str, float | None] = field(default_factory=dict)
    """Of the trial in each kind of orbitals that is compared, once it has ended."""
    taken: int = 0
    steps: int = 0
    """Of the optimisation: those so far, and those that are left."""
    least_gain: float = 0.0
    """A step that gains less is the last."""
    is_alone: bool = False
    """One state is wanted, and no other that is allowed comes close."""
    is_lowest: bool | None = None
    """The same holds among all irreps. None until that is known."""
    is_frugal: bool = False
    """For a longer run, other kinds of orbitals would have been tried."""


def _leading(root: Root) -> Array:
    row = int(np.abs(root.psi.c[:, root.column]).argmax())
    key, norb = root.psi.keys(np.array([row])), root.psi.problem.hamiltonian.norb
    return unpack_keys(key, norb).reshape(2, norb)


def _is_alone(search: Search) -> bool:
    """Whether one weakly correlated state is left, with no doubt about those ruled out."""
    sector = search.sectors[0]
    if len(search.sectors) > 1 or sector.psi.states > 1 or search.warnings or not sector.levels:
        return False
    asked = search.problem.momentum
    is_as_asked = asked is None or momentum_of(sector.psi, 0) == (asked, True)
    return sector.levels[-1].leading[0] >= WEAK and is_as_asked


class OrbitalChoice:
    def __init__(self, problem: Problem, kind: str, saved: Saved | None) -> None:
        h = problem.hamiltonian
        if problem.state.determinant is not None:
            raise InputError("state.determinant names orbitals that `orbitals` would change")
        if kind == "localized" and not h.folded:
            raise InputError("orbitals: localized needs integrals over real orbitals")
        self.kind, self.asked = kind, problem.state
        self.warnings = ["the run ended while it was choosing its orbitals"]
        self.chosen: Hamiltonian | None = None
        self.descent, self.progress = Descent(), Progress()
        self.candidates: Candidates | None = None
        self.unnamed: Search | None = None
        if saved is not None:
            self._restore(problem, saved)
            return
        if kind != "natural":
            sector = problem.dimension(problem.seeds[0].irrep, problem.seeds[0].parity)
            size = min(TRIAL_SIZE, max(_SMALLEST_TRIAL, int(_SHARE_OF_SECTOR * sector)))
            self.progress = Progress(size=size)
        self.search = Search(problem)

    def _restore(self, problem: Problem, saved: Saved) -> None:
        own = saved.parts["orbital_choice"]
        self.progress = dataclasses.replace(Progress(**own.facts), stage=Stage(own.facts["stage"]))
        self.descent = Descent.restored(own.parts["descent"])
        if "candidates" in own.parts:
            self.candidates = Candidates.restored(own.parts["candidates"])
        if self.progress.stage not in (Stage.OPTIMIZING, Stage.REFILLING):
            problem = problem.for_state(self._trial_state(self.progress, self.candidates))
        self.search = Search.restored(problem, saved)
        if "unnamed" in own.parts:
            self.unnamed = Search.restored(self._unnamed_problem(), own.parts["unnamed"])

    def saved(self) -> Saved:
        own = Saved(dataclasses.asdict(self.progress)).with_parts(
            descent=self.descent.saved(),
            candidates=self.candidates.saved() if self.candidates else None,
            unnamed=self.unnamed.saved() if self.unnamed else None,
        )
        return self.search.saved().with_parts(orbital_choice=own)

    @property
    def problem(self) -> Problem:
        return self.search.problem

    @property
    def start(self) -> Determinant | None:
        """For the run in the chosen orbitals. A tiny one is simply diagonalised."""
        is_tiny = self.progress.size < _SMALLEST_TRIAL / 2
        return None if is_tiny else self._trial_state(self.progress, self.candidates).determinant

    def _trial_state(self, progress: Progress, candidates: Candidates | None) -> State:
        """A state that is alone need not be looked for again."""
        if not progress.is_alone or candidates is None:
            return self.asked
        alpha, beta = (tuple((np.flatnonzero(row) + 1).tolist()) for row in candidates.occupied)
        return dataclasses.replace(self.asked, determinant=Determinant(alpha, beta))

    def _unnamed_problem(self) -> Problem:
        return self.problem.for_state(dataclasses.replace(self.asked, irrep=None))

    def _try(self, h: Hamiltonian, candidates: Candidates, progress: Progress) -> None:
        """Begins a trial in these orbitals, or ends the choice if that would decide nothing."""
        if list(progress.energies) == [candidates.now] and not progress.steps:
            self.chosen = h
        else:
            state = self._trial_state(progress, candidates)
            self.search = Search(Problem(h, state, self.problem.engine))
        self.progress = dataclasses.replace(progress, stage=Stage.TRIAL)
        self.candidates, self.unnamed = candidates, None

    def _after_given(self, goal: Goal) -> None:
        h, roots, engine = self.problem.hamiltonian, self.roots(), self.problem.engine
        weight = min(root.sector.levels[-1].leading[root.column] for root in roots)
        growth = max(expected_growth(root.sector.levels, root.column, goal) for root in roots)
        copy = sum(block.nbytes for block in distinct(h.two_body))
        if self.kind == "optimized":
            needed = (_COPIES_OF_INTEGRALS - 1) * copy
            machine.check_room(needed, engine.memory, "the optimisation of the orbitals")
        most = math.inf if (1 + _COPIES_OF_INTEGRALS) * copy < engine.memory else 0.0
        growth = min(growth, most)
        plan = plan_for(self.kind, growth, weight, len(roots), h.folded)
        fullest = plan_for(self.kind, most, weight, len(roots), h.folded)
        is_alone = _is_alone(self.search)
        may_be_linear = (
            Kind.LZ in plan.trials and is_alone and _COPIES_FOR_LZ * copy < engine.memory
        )
        h, candidates = Candidates.natural(
            h,
            mean_density(h, roots),
            _leading(roots[0]),
            engine,
            may_be_linear=may_be_linear,
            compacts=plan.compacts,
        )
        progress = Progress(
            size=max(root.psi.size for root in roots),
            energies=dict.fromkeys(compared(plan, growth, is_linear=candidates.axis is not None)),
            steps=plan.steps,
            is_alone=is_alone,
            is_lowest=None if is_alone and self.asked.irrep is not None else is_alone,
            is_frugal=plan.trials != fullest.trials,
        )
        self._try(h, candidates, progress)

    def _after_trial(self, progress: Progress) -> None:
        assert self.candidates is not None
        now, h, engine = self.candidates.now, self.problem.hamiltonian, self.problem.engine
        energies = {
            kind: sum(self.standing().energies) if kind == now else energy
            for kind, energy in progress.energies.items()
            if kind != Kind.LZ or progress.is_lowest is not False
        }
        # Those that are still to be tried come first, and then the best.
        kind = min(
            energies,
            key=lambda kind: -math.inf if energies[kind] is None else energies[kind] or 0.0,
        )
        progress = dataclasses.replace(
            progress, energies=energies if energies[kind] is None else {kind: None}
        )
        if kind == now:
            least = sum(
                least_gain(self.kind, root.sector.levels, root.column) for root in self.roots()
            )
            self.progress = dataclasses.replace(progress, stage=Stage.OPTIMIZING, least_gain=least)
            self.unnamed = None
        elif progress.is_lowest is None:
            self.unnamed = Search(self._unnamed_problem())
            self.progress = dataclasses.replace(progress, stage=Stage.UNNAMED)
        else:
            name = h.symmetry.name(self.roots()[0].psi.irrep)
            self._try(
                *self.candidates.in_kind(h, Kind(kind), name, progress.is_lowest, engine), progress
            )

    def _optimize(self) -> None:
        progress, before = self.progress, sum(self.standing().energies)
        if not progress.steps:
            self.chosen = self.problem.hamiltonian
            return
        trims = progress.taken % _SELECT_EVERY == _SELECT_EVERY - 1 and progress.steps > 1
        self.search, self.descent = optimized.turned(self.search, self.descent, trims)
        is_settled = 0 <= before - sum(self.standing().energies) < progress.least_gain and not trims
        self.progress = dataclasses.replace(
            progress,
            stage=Stage.REFILLING if trims else Stage.OPTIMIZING,
            taken=progress.taken + 1,
            steps=0 if is_settled else progress.steps - 1,
        )

    def _end_stage(self, goal: Goal) -> None:
        match self.progress.stage:
            case Stage.GIVEN:
                self._after_given(goal)
            case Stage.TRIAL:
                self._after_trial(self.progress)
            case Stage.UNNAMED:
                assert self.unnamed is not None
                is_same = self.unnamed.roots()[0].psi.irrep == self.roots()[0].psi.irrep
                is_lowest = is_same and _is_alone(self.unnamed)
                self._after_trial(dataclasses.replace(self.progress, is_lowest=is_lowest))
            case Stage.REFILLING:
                self.progress = dataclasses.replace(self.progress, stage=Stage.OPTIMIZING)
            case Stage.OPTIMIZING:
                self._optimize()

    def _is_stage_over(self, goal: Goal) -> bool:
        """Otherwise this makes a move."""
        stage = self.progress.stage
        if stage is Stage.OPTIMIZING or (self.unnamed is not None and _is_alone(self.unnamed)):
            return True
        if stage is Stage.REFILLING:
            return not optimized.refill(self.search, self.progress.size)
        if (
            stage is Stage.TRIAL
            and self.candidates
            and self.candidates.now not in self.progress.energies
        ):
            return True
        tolerance = (
            max(goal.tolerance, _FINEST_TRIAL) if stage is Stage.GIVEN else _FINEST_TRIAL / 1000
        )
        return bool((self.unnamed or self.search).advance(Goal(tolerance, size=self.progress.size)))

    def advance(self, goal: Goal) -> str | None:
        if self._is_stage_over(goal):
            self._end_stage(goal)
            self.problem.engine.advances += 1
        return "chosen" if self.chosen else None

    def standing(self) -> Standing:
        return self.search.standing()

    def roots(self) -> list[Root]:
        return self.search.roots()

    def open_doubts(self) -> list[str]:
        return []

    def drop_work_in_hand(self) -> None:
        self.search.drop_work_in_hand()
