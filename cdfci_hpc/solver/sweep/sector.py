"""One symmetry sector as the search sees it, whatever the form of its support."""

import abc
import dataclasses

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import DIAGONALISED_WHOLE
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.support import budget
from cdfci_hpc.solver.sweep import planner
from cdfci_hpc.solver.sweep.estimate import Level
from cdfci_hpc.solver.sweep.extrapolation import Fit, Point, extrapolate, followed, stages_of
from cdfci_hpc.solver.sweep.schedule import Schedule

_ROUNDING = 1e-12


class Sector(abc.ABC):
    psi: Wavefunction
    schedule: Schedule
    is_whole = False
    """It has all of its determinants."""
    spare_bytes = 0
    """That its growth must leave free, for a step of any other sector."""
    _fitted: tuple[tuple[Level, ...], dict[int, tuple[Point, Fit | None]]] | None = None

    @property
    def levels(self) -> tuple[Level, ...]:
        return self.schedule.levels

    @property
    def errors(self) -> Floats:
        return planner.errors(self.schedule, self.psi.energies)

    @property
    def stated_errors(self) -> Floats:
        """As the user is told them: unknown where the steps since have gained more than that."""
        if not self.levels:
            return self.errors
        last, states = self.levels[-1], self.psi.states
        gained = last.column("energy", states) - self.psi.energies
        return np.where(gained > last.column("error", states) + _ROUNDING, np.inf, self.errors)

    def last_stage(self, column: int) -> tuple[Point, Fit | None] | None:
        """With the fit of the stages that lead to it. None if there is no PT2."""
        if self.is_whole or not stages_of(self.levels):
            return None
        if self._fitted is None or self._fitted[0] is not self.levels:
            self._fitted = self.levels, {}
        if column not in (fits := self._fitted[1]):
            points = followed(self.levels, column)
            fits[column] = points[-1], extrapolate(points)
        return fits[column]

    @property
    def is_exact(self) -> bool:
        """It is whole, or so small that it started from all of its determinants."""
        size = self.psi.problem.dimension(self.psi.irrep, self.psi.parity)
        return self.is_whole or self.psi.size == size <= DIAGONALISED_WHOLE

    @property
    def step_bytes(self) -> int:
        """About what a step takes on this member, beyond c and b."""
        psi = self.psi
        return len(psi.c) * budget.bytes_per_coefficient(psi.states) - 2 * psi.c.nbytes

    @property
    def is_full(self) -> bool:
        return False

    def keep_states(self, count: int) -> None:
        gap = float(self.psi.energies[count] - self.psi.energies[count - 1])
        self.schedule = dataclasses.replace(self.schedule, gap=gap)
        self.psi.keep_states(count)

    def settle(self) -> None:
        """Makes the states fit to be reported."""
        self.psi.drop_momentum()

    @property
    @abc.abstractmethod
    def is_midway(self) -> bool:
        """What has been begun must be finished, whatever the goal and the other sectors."""

    @property
    @abc.abstractmethod
    def can_move(self) -> bool: ...

    @property
    @abc.abstractmethod
    def closing_seconds(self) -> float: ...

    @property
    @abc.abstractmethod
    def stored_bytes(self) -> int: ...

    @abc.abstractmethod
    def is_trusted(self, tolerance: float) -> bool:
        """Whether its errors can vouch for this tolerance."""

    @abc.abstractmethod
    def advance(self, goal: Goal) -> None:
        """Makes one move."""

    @abc.abstractmethod
    def finish_move(self) -> None: ...

    @abc.abstractmethod
    def polish(self, tolerance: float, most_steps: int) -> bool:
        """Converges c on the determinants that it has. True if that took at most these steps."""

    @abc.abstractmethod
    def drop_work_in_hand(self) -> None:
        """Frees all that can be made again. A move in hand starts again from its beginning."""

    @abc.abstractmethod
    def saved(self) -> Saved: ...
