"""The one solver loop: make a move, and look at the user's limits."""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.job.settings import Determinant, Settings
from cdfci_hpc.solver.cross_check.checked import CrossChecked
from cdfci_hpc.solver.greedy import Greedy
from cdfci_hpc.solver.orbitals.choice import OrbitalChoice
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.runtime.engine import Engine, Stop
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.sweep import within
from cdfci_hpc.solver.sweep.by_term import new_search, restored_search
from cdfci_hpc.solver.sweep.standing import Method

_MOST_CLOSING = 0.05
"""Of `max_time`. Properties that take longer wait for a run that ends with a finished level."""


@dataclasses.dataclass(frozen=True)
class Choice:
    """What the choice of orbitals leaves to the run in them."""

    seconds: float = 0.0
    start: Determinant | None = None
    """The leading one of a state whose rivals have been ruled out."""
    is_frugal: bool = False
    """See `Progress.is_frugal`."""


def chooses_orbitals(settings: Settings, saved: Saved | None) -> bool:
    if saved is not None:
        return "orbital_choice" in saved.parts
    return settings.orbitals not in ("canonical", "casscf")


def _method(
    problem: Problem, settings: Settings, saved: Saved | None, given: Given | None
) -> Method:
    is_greedy, is_fixed = settings.solver.method == "greedy", given and not given.may_grow
    if problem.momentum is not None and (is_greedy or is_fixed):
        raise InputError(
            "state.irrep: a term needs the method sweep, with determinants that may grow"
        )
    if saved and (is_greedy or is_fixed):
        return (Greedy if is_greedy else within.Within).restored(problem, saved)
    if saved:
        return restored_search(problem, saved)
    search = within.search_from(problem, given) if given else new_search(problem)
    while (
        is_greedy and not search.is_decided and not search.advance(Goal(settings.solver.tolerance))
    ):
        problem.engine.poll()
    return Greedy.started(search) if is_greedy else search


class Calculation:
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        settings: Settings,
        engine: Engine,
        saved: Saved | None = None,
        *,
        for_orbitals: bool = False,
        after: Choice | None = None,
        given: Given | None = None,
    ) -> None:
        self.settings, self.engine = settings, engine
        after = after or Choice()
        if saved:
            start = saved.facts.get("start")
            start = start and Determinant(*map(tuple, start))
            after = Choice(saved.facts["seconds"], start, saved.facts.get("frugal_orbitals", False))
        self.earlier_seconds, self._start = after.seconds, after.start
        self.has_frugal_orbitals = after.is_frugal
        self._began = time.monotonic() - self.earlier_seconds
        self.is_for_orbitals, self.may_grow = for_orbitals, not given or given.may_grow
        self.is_resumable = False
        """Set by whoever keeps a checkpoint."""
        self.is_cut_short = False
        """By a signal or by the clock, so that running again would add something."""
        self.was_refused_memory = False
        engine.fixed_bytes = None
        engine.check_cores()
        if settings.solver.method == "greedy" and engine.team.size > 1:
            raise InputError("solver.method: greedy takes one step at a time, and runs on one rank")
        if settings.solver.density_matrices:
            needed = (2 * settings.state.count + 1) * density.two_particle_bytes(hamiltonian.norb)
            machine.check_room(needed, engine.memory, "the density matrices")
        reference = np.array(saved.facts["reference"], np.uint64) if saved else None
        state = dataclasses.replace(
            settings.state, determinant=self._start or settings.state.determinant
        )
        problem = Problem(hamiltonian, state, engine, reference)
        self.given = given
        if for_orbitals:
            self.method: Method = OrbitalChoice(problem, settings.orbitals, saved)
        else:
            irreps = given.irreps_in(problem.diagonal) if given else None
            self.method = CrossChecked(_method(problem, settings, saved, given), irreps, saved)
        self.standing = self.method.standing()
        self.resumed_at = engine.advances if saved else None

    @property
    def problem(self) -> Problem:
        return self.method.problem

    @property
    def first_run(self) -> Method:
        """The method without its cross-check."""
        return self.method.first if isinstance(self.method, CrossChecked) else self.method

    @property
    def chosen_orbitals(self) -> Hamiltonian | None:
        return self.method.chosen if isinstance(self.method, OrbitalChoice) else None

    @property
    def choice(self) -> Choice:
        assert isinstance(self.method, OrbitalChoice)
        return Choice(self.seconds, self.method.start, self.method.progress.is_frugal)

    @property
    def has_gained(self) -> bool:
        return self.engine.advances != self.resumed_at

    @property
    def seconds(self) -> float:
        """Over all the runs that led here."""
        return time.monotonic() - self._began

    @property
    def closing_fits(self) -> bool:
        """Whether time is set aside for the spin and the occupations, however the run ends."""
        most = _MOST_CLOSING * (self.settings.solver.max_time or math.inf)
        fits = not self.is_resumable or self.standing.closing_seconds <= most
        return not self.engine.team.highest(not fits)[0]

    def goal(self) -> Goal:
        solver, engine = self.settings.solver, self.engine
        # The next level's save is a few times this one's.
        seconds = engine.time_limit - 2 * engine.saving_seconds() - time.monotonic()
        is_late = solver.max_time is not None and seconds < solver.max_time / 2
        return Goal(
            solver.tolerance,
            None if solver.target_energy is None else solver.target_energy - self.problem.offset,
            solver.epsilon,
            math.inf
            if solver.max_iterations is None
            else solver.max_iterations - self.standing.steps * (not self.is_for_orbitals),
            solver.pt2,
            solver.pt2_epsilon,
            seconds=seconds,
            is_resumable=self.is_resumable,
            is_early=not is_late or not self.has_gained,
            may_be_whole=solver.whole_space == "auto",
        )

    def _at_a_limit(self) -> bool:
        if self.is_for_orbitals:
            return False
        target = self.settings.solver.target_energy
        is_low_enough = target is not None and self.standing.energies[0] <= target
        return is_low_enough or self.goal().steps <= 0

    def _loop(self, after_move: Callable[[], None]) -> str:
        while not self._at_a_limit():
            if self.engine.time_limit < math.inf:
                closing = self.standing.closing_seconds * self.closing_fits
                self.engine.deadline = self.engine.time_limit - closing
            self.engine.poll(may_save=True)
            if status := self.method.advance(self.goal()):
                return status
            self.standing = self.method.standing()
            after_move()
        return "stopped"

    def run(self, after_move: Callable[[], None] = lambda: None) -> str:
        """Returns a `Status`, or "chosen" once the orbitals are."""
        try:
            return self._loop(after_move)
        except (Stop, MemoryError) as stop:
            return self.stopped_by(stop)
        finally:
            self.standing = self.method.standing()
            self.engine.deadline = self.engine.time_limit

    def stopped_by(self, stop: Stop | MemoryError) -> str:
        if isinstance(stop, MemoryError) and self.engine.team.size > 1:
            raise stop  # the other members do not know of it
        status = stop.status if isinstance(stop, Stop) else "memory_limit"
        self.is_cut_short = True
        if status == "memory_limit":
            self.was_refused_memory = True
            self.method.drop_work_in_hand()
        return status

    def saved(self) -> Saved:
        """With this member's portions of the arrays. It can be called from within a pass."""
        own = self.method.saved()
        facts = {
            "seconds": self.seconds,
            "iterations": self.method.standing().steps,
            "reference": self.problem.reference.tolist(),
            "nelec": list(self.problem.nelec),
            "start": self._start and dataclasses.astuple(self._start),
            "frugal_orbitals": self.has_frugal_orbitals,
        }
        return Saved(own.facts | facts, own.arrays, own.parts)
