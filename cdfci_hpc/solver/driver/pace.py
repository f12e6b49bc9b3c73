"""How long the last macro-iteration took, and so what the time that is left can buy."""

import math
from dataclasses import dataclass

from cdfci_hpc.solver.tuning import Timing


@dataclass(frozen=True)
class Allowance:
    affordable: float = math.inf
    """The growth that would end, with its PT2 and properties, as the time does."""
    is_resumable: bool = False
    is_early: bool = False
    """Most of this run's time is still ahead."""
    for_an_iteration: bool = True
    """Whether the PT2 would still fit after one more."""
    has_time_over: bool = False
    """Another iteration fits before the last selection, and no further growth would."""
    is_idle: bool = False
    """Ending now would leave too much of the time unused."""
    is_resumed: bool = False
    """Then more allocations may follow, which a small growth would cost a macro-iteration."""

    def growth(self, planned: float, reaches_goal: bool, least: float) -> float | None:
        """The factor by which to grow, or None to end here with a finished wavefunction."""
        if self.affordable >= planned * (1 if reaches_goal else Timing.ROOM_FOR_TWO):
            return planned
        worthwhile = Timing.LEAST_RESUMED_FACTOR if self.is_resumable else Timing.LEAST_FACTOR
        if self.affordable >= max(least, worthwhile):
            return self.affordable
        if self.is_resumable and (self.is_early or (self.is_idle and self.is_resumed)):
            return planned
        return max(Timing.HURRIED * self.affordable, least) if self.is_idle else None


@dataclass
class Pace:
    """Seconds at one size, over however many runs they were spread."""

    size: int = 1
    diagonalisation: float = 0.0
    selection: float = 0.0

    def scaled(self, size: int) -> "Pace":
        factor = (size / self.size) ** Timing.EXPONENT
        return Pace(size, self.diagonalisation * factor, self.selection * factor)

    def affordable(self, seconds: float, with_selection: bool) -> float:
        cost = (1 + Timing.CLOSING_SHARE) * self.diagonalisation + with_selection * self.selection
        return math.pow(max(0.0, Timing.MARGIN * seconds) / max(cost, 1e-9), 1 / Timing.EXPONENT)
