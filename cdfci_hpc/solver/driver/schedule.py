"""Where a sector stands in the selected-CI loop: one value, and how each action changes it."""

import dataclasses
import enum
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.ci.selected.histograms import BINS_PER_DOUBLING, bin_of
from cdfci_hpc.solver.error_estimate import MacroIteration, with_errors
from cdfci_hpc.solver.tuning import Diagonalisation, Start

LOWEST_BIN = bin_of(1e-15)
"""Smaller contributions are rounding."""


class Phase(enum.Enum):
    UNSELECTED = enum.auto()  # nothing is known of the external determinants of c as it is now
    SELECTED = enum.auto()  # the last macro-iteration describes c as it is now
    ADDED = enum.auto()  # there are new determinants, which lack their b
    CONNECTED = enum.auto()  # they have their b, and their coefficients are still zero
    DIAGONALISING = enum.auto()  # iterations go on while they pay
    PRUNED = enum.auto()  # the determinants that did not earn their place are gone
    MAKING_ROOM = enum.auto()  # the least ones are gone, and candidates are to take their place
    MEMORY_FULL = enum.auto()  # selected and diagonalised, with no memory to grow into


@dataclass(frozen=True)
class Select:
    """Build the external b from the terms above epsilon, and keep the best determinants."""

    epsilon: float
    first_bin: int
    wanted: int
    tolerance: float
    exact: bool = False
    is_recorded: bool = True
    """As a macro-iteration. Otherwise it only finds the candidates of the last one."""
    may_sample: bool = False
    """If it does, it finds no candidates."""
    is_closing: bool = False


@dataclass(frozen=True)
class Add:
    """Add the candidates from this bin on."""

    first_bin: int
    promise: float
    """Their contributions, and the internal second-order energy."""
    external: list[float]
    """By state, the second-order energy that the next selection should then find."""
    reaches_goal: bool
    """If so, the next selection only has to confirm that."""
    keeps_runners_up: bool = False
    """In case the iteration that should reach the target energy falls short."""


@dataclass(frozen=True)
class Connect:
    """Compute b on the new determinants."""


@dataclass(frozen=True)
class Iterate:
    """One LOBPCG iteration on the new coefficients, and those that contribute from this bin on."""

    first_bin: int


@dataclass(frozen=True)
class Prune:
    """Drop the determinants whose removal cost is below this bin."""

    first_bin: int
    makes_room: bool = False
    """For the candidates from that bin on, when the memory is full."""


@dataclass(frozen=True)
class Diagonalise:
    """Make the most of the space as it is, down to a share of this energy by state."""

    external: list[float]


@dataclass(frozen=True)
class Rest:
    """There is no memory, or no time, for another macro-iteration."""

    for_memory: bool


Action = Select | Add | Connect | Iterate | Prune | Diagonalise | Rest


@dataclass(frozen=True)
class Schedule:
    phase: Phase = Phase.UNSELECTED
    action: Action | None = None
    """The one in flight."""
    began_with: Action | None = None
    """The `Add` or `Diagonalise` that began the present macro-iteration."""
    history: tuple[MacroIteration, ...] = ()
    threshold_bin: int = bin_of(Start.THRESHOLD)
    """From which the last determinants were added."""
    yield_ratio: float = 1.0
    """The energy that they gave, over their promise."""
    gap: float | None = None
    """From the highest state that is followed to the next, once that has been dropped."""
    updates: int = 0
    """Of a coefficient, in all."""
    iterations: int = 0
    """After the first one of this macro-iteration."""
    most_iterations: int = Diagonalisation.FIRST_LIMIT
    """After so many, a selection shows whether more are needed."""
    before_exchange: list[float] | None = None
    """The energies before room was last made."""

    @property
    def is_selected(self) -> bool:
        return self.phase in (Phase.SELECTED, Phase.MEMORY_FULL)

    @property
    def is_midway(self) -> bool:
        return self.action is not None or self.phase in (Phase.ADDED, Phase.CONNECTED)

    @property
    def is_aimed(self) -> bool:
        return isinstance(self.began_with, Add) and self.began_with.reaches_goal

    def errors(self, energies: Floats) -> Floats:
        """The last macro-iteration's estimate, less what has been gained since."""
        if not self.history:
            return np.full(len(energies), np.inf)
        estimated = self.history[-1].column("error", len(energies))
        gained = self.history[-1].column("energy", len(energies)) - energies
        return np.asarray(np.maximum(estimated - gained, estimated / 4))

    def entering(self, phase: Phase, **changes: Any) -> "Schedule":
        return dataclasses.replace(self, phase=phase, action=None, **changes)

    def after_selection(self, found: MacroIteration) -> "Schedule":
        """It takes the place of earlier macro-iterations that are about as large."""
        history = with_errors((*(m for m in self.history if 1.02 * m.size < found.size), found))
        most = self.most_iterations
        most = min(2 * most, Diagonalisation.LAST_LIMIT) if self.iterations >= most else most
        return self.entering(Phase.SELECTED, history=history, most_iterations=most, iterations=0)

    def after_adding(self, action: Add) -> "Schedule":
        """With no candidates, the next selection looks further down."""
        first = max(LOWEST_BIN, min(action.first_bin, self.threshold_bin + 2 * BINS_PER_DOUBLING))
        phase = Phase.ADDED if action.promise else Phase.DIAGONALISING
        return self.entering(phase, began_with=action, threshold_bin=first, iterations=0)

    def after_iteration(self, updated: int, gained: float) -> "Schedule":
        after = self.entering(Phase.DIAGONALISING, updates=self.updates + updated)
        if self.phase is not Phase.CONNECTED:
            return dataclasses.replace(after, iterations=self.iterations + 1)
        assert isinstance(self.began_with, Add)
        ratio = float(np.clip(gained / self.began_with.promise, 0.5, 3))
        return dataclasses.replace(after, yield_ratio=ratio)

    def after_pruning(self, action: Prune) -> "Schedule":
        if action.makes_room:
            return self.entering(Phase.MAKING_ROOM, before_exchange=self.history[-1].energy)
        return self.entering(Phase.PRUNED)

    def diagonalising(self, action: Diagonalise) -> "Schedule":
        return self.entering(Phase.DIAGONALISING, began_with=action, iterations=0)
