"""The short runs that choose the orbitals. They are saved and resumed like any other.

    given → natural → (unnamed) → localized → optimizing ⇄ refilling

The first four are runs of one size, in the orbitals that they are named for. `unnamed` asks whether
a named state is also the lowest of any irrep, since only then can symmetry be given up.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array, Floats, unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Hamiltonian, distinct, rotate
from cdfci_hpc.hamiltonian.symmetry import Symmetry
from cdfci_hpc.job.settings import Determinant, State
from cdfci_hpc.solver.orbitals import optimized
from cdfci_hpc.solver.orbitals.descent import Descent
from cdfci_hpc.solver.orbitals.localized import localized
from cdfci_hpc.solver.orbitals.natural import natural_rotations
from cdfci_hpc.solver.orbitals.plan import TRIAL_SIZE, expected_growth, plan_for
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.sweep.estimate import WEAK
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.standing import Root, Standing

_FINEST_TRIAL = 1e-5
_SMALLEST_TRIAL, _SHARE_OF_SECTOR = 2000, 0.05
"""In nearly the whole sector, all orbitals would give the same energy."""
_SELECT_EVERY = 3
_COPIES_OF_INTEGRALS = 4
"""Beside the first: those in the next orbitals, their tables, and two density matrices."""


@dataclass(frozen=True)
class Progress:
    stage: str = "given"
    size: int = TRIAL_SIZE
    trials: tuple[str, ...] = ()
    steps: int = 0
    """Of the optimisation, that are left."""
    occupied: list[list[bool]] | None = None
    """The leading determinant, by spin."""
    is_alone: bool = False
    """One state is wanted, and no other that is allowed comes close."""
    natural_energy: float = math.inf
    natural_symmetry: Symmetry | None = None


def _leading(root: Root) -> Array:
    row = int(np.abs(root.psi.c[:, root.column]).argmax())
    key, norb = root.psi.space.keys(row, row + 1), root.psi.problem.hamiltonian.norb
    return unpack_keys(key, norb).reshape(2, norb)


def _is_alone(search: Search) -> bool:
    """Whether one weakly correlated state is left, with no doubt about those ruled out."""
    sector = search.sectors[0]
    if len(search.sectors) > 1 or sector.psi.states > 1 or search.warnings or not sector.levels:
        return False
    return sector.levels[-1].leading[0] >= WEAK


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
        self.localization: Floats | None = None
        """From the natural orbitals, to which it leads back if they prove better."""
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
        if symmetry := own.facts["natural_symmetry"]:
            symmetry = Symmetry(**symmetry | {"irreps": tuple(symmetry["irreps"])})
        self.progress = Progress(**own.facts | {"natural_symmetry": symmetry})
        self.descent = Descent.restored(own.parts["descent"])
        self.localization = own.array("localization") if own.arrays else None
        if self.progress.stage not in ("optimizing", "refilling"):
            problem = problem.for_state(self._trial_state(self.progress))
        self.search = Search.restored(problem, saved)
        if "unnamed" in own.parts:
            self.unnamed = Search.restored(self._unnamed_problem(), own.parts["unnamed"])

    def saved(self) -> Saved:
        arrays = {} if self.localization is None else {"localization": self.localization}
        own = Saved(dataclasses.asdict(self.progress), {**arrays}).with_parts(
            descent=self.descent.saved(), unnamed=self.unnamed.saved() if self.unnamed else None
        )
        return self.search.saved().with_parts(orbital_choice=own)

    @property
    def problem(self) -> Problem:
        return self.search.problem

    @property
    def start(self) -> Determinant | None:
        """For the run in the chosen orbitals. A tiny one is simply diagonalised."""
        is_tiny = self.progress.size < _SMALLEST_TRIAL / 2
        return None if is_tiny else self._trial_state(self.progress).determinant

    def _trial_state(self, progress: Progress) -> State:
        """A state that is alone need not be looked for again."""
        if not progress.is_alone or progress.occupied is None:
            return self.asked
        alpha, beta = (tuple((np.flatnonzero(row) + 1).tolist()) for row in progress.occupied)
        return dataclasses.replace(self.asked, determinant=Determinant(alpha, beta))

    def _unnamed_problem(self) -> Problem:
        return self.problem.for_state(dataclasses.replace(self.asked, irrep=None))

    def _rotated(self, rotations: Floats, symmetry: Symmetry | None = None) -> Hamiltonian:
        engine = self.problem.engine
        h = rotate(self.problem.hamiltonian, rotations, engine.threads, engine.poll)
        return dataclasses.replace(h, symmetry=symmetry or h.symmetry)

    def _try(self, h: Hamiltonian, progress: Progress) -> None:
        """Begins the next trial, or ends the choice if that would decide nothing."""
        if len(progress.trials) == 1 and not progress.steps and progress.stage in progress.trials:
            self.chosen = h
        else:
            self.search = Search(Problem(h, self._trial_state(progress), self.problem.engine))
        self.progress, self.unnamed = progress, None

    def _after_given(self, goal: Goal) -> None:
        h, roots, engine = self.problem.hamiltonian, self.roots(), self.problem.engine
        weight = min(root.sector.levels[-1].leading[root.column] for root in roots)
        growth = max(expected_growth(root.sector.levels, root.column, goal) for root in roots)
        needed = _COPIES_OF_INTEGRALS * sum(block.nbytes for block in distinct(h.two_body))
        if self.kind == "optimized":
            machine.check_room(needed, engine.memory, "the optimisation of the orbitals")
        plan = plan_for(self.kind, growth * (needed < engine.free_memory()), weight, h.folded)
        size, occupied = max(root.psi.size for root in roots), _leading(roots[0]).tolist()
        progress = Progress(
            "natural", size, plan.trials, plan.steps, occupied, _is_alone(self.search)
        )
        self._try(self._rotated(natural_rotations(h, roots)), progress)

    def _localize(self, is_lowest: bool) -> None:
        h, progress = self.problem.hamiltonian, self.progress
        occupied = np.array(progress.occupied)
        rotations, irreps = localized(h, occupied, not is_lowest, self.problem.engine)
        symmetry = h.symmetry
        if irreps != symmetry.irreps:
            name = symmetry.name(self.roots()[0].psi.irrep)
            symmetry = Symmetry(irreps, 0, {} if name is None else {name: 0})
        progress = dataclasses.replace(
            progress,
            stage="localized",
            natural_energy=sum(self.standing().energies),
            natural_symmetry=h.symmetry,
        )
        self._try(self._rotated(rotations, symmetry), progress)
        self.localization = rotations

    def _after_natural(self) -> None:
        progress = self.progress
        if "localized" not in progress.trials:
            self._begin_optimizing()
        elif progress.is_alone and self.asked.irrep is not None:
            self.unnamed = Search(self._unnamed_problem())
            self.progress = dataclasses.replace(progress, stage="unnamed")
        else:
            self._localize(progress.is_alone)

    def _after_localized(self) -> None:
        progress = self.progress
        if sum(self.standing().energies) < progress.natural_energy:
            self._begin_optimizing()
            return
        assert self.localization is not None
        natural = self._rotated(self.localization.mT, progress.natural_symmetry)
        self._try(natural, dataclasses.replace(progress, stage="natural", trials=("natural",)))

    def _begin_optimizing(self) -> None:
        self.progress = dataclasses.replace(self.progress, stage="optimizing")

    def _optimize(self) -> None:
        steps = self.progress.steps
        if not steps:
            self.chosen = self.problem.hamiltonian
            return
        trims = steps % _SELECT_EVERY == 1 and steps > 1
        self.search, self.descent = optimized.turned(self.search, self.descent, trims)
        stage = "refilling" if trims else "optimizing"
        self.progress = dataclasses.replace(self.progress, stage=stage, steps=steps - 1)

    def _end_stage(self, goal: Goal) -> None:
        match self.progress.stage:
            case "given":
                self._after_given(goal)
            case "natural":
                self._after_natural()
            case "unnamed":
                assert self.unnamed is not None
                is_same = self.unnamed.roots()[0].psi.irrep == self.roots()[0].psi.irrep
                self._localize(is_same and _is_alone(self.unnamed))
            case "localized":
                self._after_localized()
            case "refilling":
                self._begin_optimizing()
            case _:
                self._optimize()

    def _is_stage_over(self, goal: Goal) -> bool:
        """Otherwise this makes a move."""
        stage = self.progress.stage
        if stage == "optimizing" or (self.unnamed is not None and _is_alone(self.unnamed)):
            return True
        if stage == "refilling":
            return not optimized.refill(self.search, self.progress.size)
        if stage == "natural" and "natural" not in self.progress.trials:
            return True
        tolerance = max(goal.tolerance, _FINEST_TRIAL) if stage == "given" else _FINEST_TRIAL / 1000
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
