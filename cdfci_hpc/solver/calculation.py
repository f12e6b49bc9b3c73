"""A calculation: the choice of its orbitals, and then actions until one of the user's limits."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from cdfci_hpc import machine
from cdfci_hpc.arrays import Keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import OccupiedOrbitals, Settings
from cdfci_hpc.runtime.broadcast import bcast_hamiltonian
from cdfci_hpc.runtime.interrupts import Stop
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.runtime.task import Activity
from cdfci_hpc.solver.advice import Lookout
from cdfci_hpc.solver.ci.selected.space import two_particle_bytes
from cdfci_hpc.solver.cross_check.checked import CrossChecked
from cdfci_hpc.solver.driver.by_term import new_search
from cdfci_hpc.solver.driver.follow import FollowedSearch
from cdfci_hpc.solver.driver.given import search_from
from cdfci_hpc.solver.driver.method import Method
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.greedy import Greedy
from cdfci_hpc.solver.mean_field.start import uhf_state
from cdfci_hpc.solver.moments.choice import for_lattice, for_moments, race_as_asked
from cdfci_hpc.solver.moments.findings import Findings
from cdfci_hpc.solver.moments.projected import SpinProjected
from cdfci_hpc.solver.moments.race import Race
from cdfci_hpc.solver.orbitals.choice import OrbitalChoice, ShortRuns
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import Timing

T = TypeVar("T")
CHOSEN = "chosen"
"""The status with which the choice of orbitals ends."""


@dataclass(frozen=True)
class Origin:
    """What a calculation takes over from the choice of its orbitals, or from its checkpoint."""

    seconds: float = 0.0
    start: OccupiedOrbitals | None = None
    """The leading determinant of a state whose competitors have been ruled out."""
    has_frugal_orbitals: bool = False
    """For a longer run, other kinds of orbitals would have been tried."""
    reference: Keys | None = None
    findings: Findings | None = None
    """If the orbitals are those of a broken-symmetry start."""
    is_held_back: bool = False
    """A competing state kept them from being localised."""
    gain_of_auto: float | None = None
    """Over the given orbitals, once that has been tried."""


def chooses_orbitals(settings: Settings) -> bool:
    return settings.orbitals not in ("canonical", "casscf")


def restricted_kind(settings: Settings) -> str:
    """The orbitals to choose where there are no local moments."""
    return "auto" if settings.orbitals == "broken_symmetry" else settings.orbitals


def _new_choice(problem: Problem, settings: Settings) -> Method:
    race = race_as_asked(problem) if settings.orbitals == "broken_symmetry" else None
    return race or OrbitalChoice.begun(problem, restricted_kind(settings))


def _new_method(problem: Problem, settings: Settings, given: Given | None) -> Method:
    if settings.state.follow:
        return FollowedSearch(problem, (), given)
    is_greedy, tolerance = settings.solver.method == "greedy", settings.solver.tolerance
    if problem.wanted_lambda is not None and (is_greedy or (given and not given.may_grow)):
        cause = "a term needs the method sweep, with determinants that may grow"
        raise InputError(f"state.irrep: {cause}")
    search = search_from(problem, given) if given else new_search(problem)
    while is_greedy and not search.is_decided and not search.advance(Goal(tolerance)):
        problem.runtime.poll()
    irreps = given.irreps_in(problem.diagonal) if given else None
    return CrossChecked(Greedy.started(search, tolerance) if is_greedy else search, irreps)


class Calculation:
    def __init__(
        self,
        h: BaseHamiltonian,
        settings: Settings,
        runtime: Runtime,
        given: Given | None = None,
        origin: Origin | None = None,
        restore: Callable[[Problem], Method] | None = None,
        spent: float = 0.0,
    ) -> None:
        """With no origin, it begins with any choice of orbitals that the settings ask for, after
        the seconds that were `spent` on its Hamiltonian."""
        self.settings, self.runtime, self.given = settings, runtime, given
        self.origin, self.may_grow = origin or Origin(spent), not given or given.may_grow
        self._began = time.monotonic() - self.origin.seconds
        self.is_cut_short = False
        """By a signal or by the clock, so that running again would add something."""
        self.was_refused_memory = False
        runtime.budget.forget_fixed_bytes()
        runtime.check_cores()
        if settings.solver.method == "greedy" and runtime.comm.size > 1:
            raise InputError("solver.method: greedy takes one step at a time, and runs on one rank")
        matrix = two_particle_bytes(h.norb) * settings.solver.density_matrices
        # Each state keeps its three spin blocks, and their sum.
        runtime.budget.closing_bytes = settings.state.count * 4 * matrix // 3
        if matrix:
            needed = (2 * settings.state.count + 1) * matrix
            machine.check_room(needed, runtime.budget.memory, "the density matrices")
        state = replace(settings.state, determinant=self.origin.start or settings.state.determinant)
        state = uhf_state(h) if self.origin.findings else state
        problem = Problem(h, state, runtime, self.origin.reference)
        if restore is not None:
            self.method = restore(problem)
        elif origin is None and chooses_orbitals(settings):
            self.method = _new_choice(problem, settings)
        elif self.origin.findings:
            self.method = SpinProjected(new_search(problem), self.origin.findings)
        else:
            self.method = _new_method(problem, settings, given)
        self.standing = self.method.standing()
        self.resumed_at = runtime.progress if restore else None
        self.lookout = Lookout(
            settings, self.origin.is_held_back, 1.0 if given else self.origin.gain_of_auto
        )

    def _advance(self) -> str | None:
        choice, goal = self.method, self.goal()
        is_auto = self.settings.orbitals == "auto"
        if not (is_auto and isinstance(choice, OrbitalChoice) and choice.awaits_plan):
            return choice.advance(goal)
        match for_moments(choice.search, self.settings, goal) or for_lattice(choice.search, goal):
            case Race() as race:
                self.method = race
                return None
            case BaseHamiltonian() as on_sites:
                choice.chosen = on_sites
                return CHOSEN
        return choice.advance(goal)

    @property
    def problem(self) -> Problem:
        return self.method.problem

    @property
    def is_choosing_orbitals(self) -> bool:
        return isinstance(self.method, ShortRuns)

    @property
    def first_run(self) -> Method:
        """The method without its cross-check."""
        return self.method.first if isinstance(self.method, CrossChecked) else self.method

    @property
    def activity(self) -> Activity | None:
        """It names the independent run, during which the energy stands still."""
        now = self.runtime.activity
        if now and isinstance(self.method, CrossChecked) and self.method.confirming:
            return replace(now, name=f"independent run: {now.name}")
        return now

    @property
    def has_progressed(self) -> bool:
        return self.runtime.progress != self.resumed_at

    @property
    def seconds(self) -> float:
        """Over all the runs that led here."""
        return time.monotonic() - self._began

    @property
    def closing_fits(self) -> bool:
        """Whether time is set aside for the spin and the occupations, however the run ends."""
        most = Timing.MOST_CLOSING * (self.settings.solver.max_time or math.inf)
        can_wait = self.runtime.interrupts.supervisor.keeps_checkpoint
        return not self.runtime.comm.any(can_wait and self.standing.closing_seconds > most)

    def goal(self) -> Goal:
        solver, interrupts = self.settings.solver, self.runtime.interrupts
        # The next macro-iteration's save is a few times this one's.
        seconds = interrupts.seconds_left - 2 * interrupts.supervisor.save_seconds()
        is_late = solver.max_time is not None and seconds < solver.max_time / 2
        updates = math.inf if solver.max_iterations is None else solver.max_iterations
        return Goal(
            solver.tolerance,
            None if solver.target_energy is None else solver.target_energy - self.problem.offset,
            solver.epsilon,
            updates - self.standing.updates * (not self.is_choosing_orbitals),
            solver.pt2,
            solver.pt2_epsilon,
            seconds=seconds,
            unused_seconds=Timing.UNUSED * (solver.max_time or math.inf),
            is_resumable=interrupts.supervisor.keeps_checkpoint,
            is_resumed=self.resumed_at is not None,
            is_early=not is_late or not self.has_progressed,
            may_switch=solver.whole_space == "auto",
        )

    def _look_ahead(self) -> None:
        if isinstance(self.first_run, Search) and self.may_grow and not self.settings.state.follow:
            self.lookout.update(self.method, self.goal(), self.seconds)

    def _is_at_a_limit(self) -> bool:
        target = self.settings.solver.target_energy
        is_low_enough = target is not None and self.standing.energies[0] <= target
        return not self.is_choosing_orbitals and (is_low_enough or self.goal().updates <= 0)

    def run(self, after_action: Callable[[], None] = lambda: None) -> str:
        """Returns a `Status`, or CHOSEN."""
        interrupts = self.runtime.interrupts
        try:
            while not self._is_at_a_limit():
                if interrupts.seconds_left < math.inf:
                    interrupts.set_aside(self.standing.closing_seconds * self.closing_fits)
                self.runtime.poll(may_save=True)
                if status := self._advance():
                    return status
                self.standing = self.method.standing()
                self._look_ahead()
                after_action()
            return "stopped"
        except (Stop, MemoryError) as stop:
            return self.stopped_by(stop)
        finally:
            self.standing = self.method.standing()
            interrupts.set_aside(0.0)

    def stopped_by(self, stop: Stop | MemoryError) -> str:
        if isinstance(stop, MemoryError) and self.runtime.comm.size > 1:
            raise stop  # the other ranks do not know of it
        status = stop.status if isinstance(stop, Stop) else "memory_limit"
        self.is_cut_short = True
        if status == "memory_limit":
            self.was_refused_memory = True
            self.method.drop_work_in_flight()
        return status


def carry_out(
    begin: Callable[[], Calculation | None],
    settings: Settings,
    runtime: Runtime,
    finish: Callable[[Calculation, str], T],
    run: Callable[[Calculation], str] = Calculation.run,
) -> T:
    """Chooses the orbitals if that is still to do, runs in them, and finishes wherever that ends.

    Rank 0 makes the choice alone. While it lasts, `begin` gives the other ranks no calculation.
    """
    calculation = begin()

    def choose() -> tuple[list[T], Origin]:
        assert calculation is not None
        with runtime.alone():
            status = run(calculation)
            ended = [] if status == CHOSEN else [finish(calculation, status)]
        choice = calculation.method
        assert isinstance(choice, OrbitalChoice | Race)
        if isinstance(choice, Race):
            return ended, Origin(calculation.seconds, findings=choice.findings)
        chosen = calculation.seconds, choice.start, choice.progress.is_frugal
        return ended, Origin(*chosen, is_held_back=choice.progress.is_held_back)

    if calculation is None or calculation.is_choosing_orbitals:
        ended, origin = runtime.comm.on_rank_zero(choose)
        if ended:
            return ended[0]
        h, calculation = getattr(calculation and calculation.method, "chosen", None), None
        machine.release_garbage()  # the trials' integrals and tables
        h = bcast_hamiltonian(h, runtime.comm)
        with runtime.interrupts.deferred():  # or the choice would be lost
            calculation = Calculation(h, settings, runtime, origin=origin)
    return finish(calculation, run(calculation))
