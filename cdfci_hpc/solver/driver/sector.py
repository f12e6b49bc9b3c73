"""One symmetry sector as the search sees it, whichever CI space it is solved in."""

import abc
import dataclasses
from collections.abc import Sequence

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.ci.selected.cost import bytes_per_coefficient
from cdfci_hpc.solver.ci.wavefunction import Wavefunction
from cdfci_hpc.solver.driver.schedule import Phase, Schedule
from cdfci_hpc.solver.error_estimate import Correlation, MacroIteration
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.pt2.extrapolation import Estimate, Fit
from cdfci_hpc.solver.pt2.report import PT2
from cdfci_hpc.solver.tuning import Competition, Start


class Sector(abc.ABC):
    psi: Wavefunction
    schedule: Schedule
    spare_bytes = 0
    """That its growth must leave free, for an iteration of any other sector."""
    may_hide_spins = False
    """One vector holds several spins, which `undecided_spins` then has to look at."""

    @property
    def history(self) -> tuple[MacroIteration, ...]:
        return self.schedule.history

    @property
    def symmetry(self) -> tuple[int, int]:
        return self.psi.irrep, self.psi.spin_flip

    @property
    def can_grow(self) -> bool:
        return self.psi.space.can_grow

    @property
    def is_memory_full(self) -> bool:
        return self.schedule.phase is Phase.MEMORY_FULL

    @property
    def is_exact(self) -> bool:
        """It has all of its determinants, and none was ever judged by second order."""
        size = self.psi.problem.dimension(*self.symmetry)
        return not self.can_grow or self.psi.size == size <= Start.DIAGONALISED

    @property
    def is_weakly_correlated(self) -> bool:
        return self.history[-1].correlation(0) is Correlation.WEAK

    @property
    def errors(self) -> Floats:
        return self.schedule.errors(self.psi.energies)

    @property
    def stated_errors(self) -> Floats:
        """As the user is told them: unknown where more than that has been gained since."""
        if not self.history:
            return self.errors
        last, states = self.history[-1], self.psi.states
        gained = last.column("energy", states) - self.psi.energies
        return np.where(gained > last.column("error", states) + 1e-12, np.inf, self.errors)

    def estimate(self, column: int, tolerance: float) -> Estimate:
        offset, error = self.psi.problem.offset, float(self.stated_errors[column])
        energy = float(self.psi.energies[column]) + offset
        return Estimate.best(energy, error, self.extrapolated(column, tolerance), offset)

    @property
    def iteration_bytes(self) -> int:
        """About what an iteration takes on this rank, beyond c and b."""
        return len(self.psi.c) * bytes_per_coefficient(self.psi.states) - 2 * self.psi.c.nbytes

    def keep_states(self, count: int, partners: int = 0) -> None:
        """The next roots may be partners of the last, a share of which does it no harm."""
        gap = float(
            self.psi.energies[min(count + partners, self.psi.states - 1)]
            - self.psi.energies[count - 1]
        )
        self.schedule = dataclasses.replace(self.schedule, gap=gap)
        self.psi.keep_states(count)

    # ---- Converging ----

    @property
    @abc.abstractmethod
    def is_midway(self) -> bool:
        """What has been begun must be finished, whatever the goal and the other sectors."""

    @property
    @abc.abstractmethod
    def can_advance(self) -> bool: ...

    @abc.abstractmethod
    def advance(self, goal: Goal) -> None:
        """Takes one action, or finishes the one in flight."""

    @abc.abstractmethod
    def finish_action(self) -> None: ...

    @abc.abstractmethod
    def polish(self, tolerance: float, most_iterations: int) -> bool:
        """Converges c in the space that it has. True if that took at most these iterations."""

    @abc.abstractmethod
    def is_trusted(self, tolerance: float) -> bool:
        """Whether its errors can vouch for this tolerance."""

    def is_converged(self, wanted: int, goal: Goal) -> bool:
        is_within = self.errors[:wanted].max() <= goal.tolerance
        return self.is_trusted(goal.tolerance) and bool(is_within)

    def drop_work_in_flight(self) -> None:
        """Frees all that can be made again. An action in flight starts from its beginning."""
        self.psi.drop_work_in_flight()

    # ---- Being reported ----

    def settle(self) -> None:
        """Makes the states fit to be reported."""
        self.psi.drop_previous_direction()

    def complete_pt2(self, goal: Goal, is_closing: bool = False, may_grow: bool = True) -> None:
        """Makes the correction of c as it stands, and any points that are missing before it."""
        return

    def extrapolated(self, column: int, tolerance: float) -> Fit | None:
        return None

    @abc.abstractmethod
    def pt2(self, column: int, energy: float, tolerance: float) -> PT2 | None: ...

    @property
    @abc.abstractmethod
    def closing_seconds(self) -> float:
        """About what the spin and the natural occupations would take."""

    @property
    @abc.abstractmethod
    def stored_bytes(self) -> int: ...

    # ---- Competing with other sectors ----

    @property
    @abc.abstractmethod
    def expected_gain(self) -> float:
        """What the lowest state had yet to gain at the last macro-iteration, with no margin."""

    @property
    def action_work(self) -> int:
        """What an action counts for, against the allowance of the trial runs."""
        return 0

    def is_ahead_of(self, competitor: "Sector", error: float) -> bool:
        """Whether a competing root with this error should advance before the wanted states."""
        return bool(Competition.AHEAD * self.errors[0] < error)

    # ---- Being replaced. Each of these gives nothing where there is no call for it ----

    def may_switch(self, goal: Goal, only_if_cheap: bool = False) -> bool:
        """Whether the time and the memory allow a switch to full CI."""
        return False

    def should_switch(self, goal: Goal, enough: float) -> bool:
        """Whether that is also the cheaper way to the tolerance, or to an error small `enough`."""
        return False

    def switched(self, others: Sequence["Sector"], goal: Goal) -> "Sector":
        """The same states in the full CI space, with their first product in flight."""
        return self

    def ladder_start(self, space: FullSpace) -> Floats | None:
        """For the sector of the other spin-flip symmetry, from this one's lowest state."""
        return None

    def moved_to(self, problem: Problem, c: Floats) -> "Sector | None":
        """These columns under other integrals, if there is a quicker way than by their keys."""
        return None

    def needed_penalty(self, wanted: int, tolerance: float) -> float | None:
        """A higher spin penalty, if the wanted states lack the multiplicity that was named."""
        return None

    def decontaminated(self) -> "Sector | None":
        """A lone state under a spin penalty, if a close higher spin is slowing it down."""
        return None

    def undecided_spins(self, ceiling: float) -> dict[float, int]:
        """The spins, each with a number of states, that may hide one another below this energy."""
        return {}

    def by_spin(self, spins: dict[float, int]) -> Sequence["Sector"]:
        """A sector for each of those, if they fit. If this is stopped, it is lost."""
        return ()
