"""How long the last level took, and so what the time that is left can buy."""

import math
from dataclasses import dataclass

_EXPONENT = 1.2
"""Time per level goes as the size to this power. `scripts/calibrate.py pace` finds 0.9 to 1.0 on
C2, N2 and Cr2 up to a million coefficients; the rest allows for those that outgrow the cache."""
CLOSING_SHARE = 0.2
"""The spin and the one-particle density matrix, over a level's steps: there 0.11 to 0.15."""
_MARGIN = 0.85
_ROOM_FOR_TWO = 2.2
"""A level can be followed by another if the time would buy one this much larger."""
_LEAST_GROWTH, _LEAST_RESUMED_GROWTH = 1.15, 1.5
"""Each level pays for a survey and for steps on the whole support, which a later run repeats."""


@dataclass(frozen=True)
class Allowance:
    affordable: float = math.inf
    """The growth that would end, with its PT2 and properties, as the time does."""
    is_resumable: bool = False
    is_early: bool = False
    """Most of this run's time is still ahead."""
    for_a_step: bool = True
    """Whether the PT2 would still fit after one more."""

    def growth(self, planned: float, reaches_goal: bool, least: float) -> float | None:
        """The factor by which to grow, or None to end here with a finished wavefunction."""
        if self.affordable >= planned * (1 if reaches_goal else _ROOM_FOR_TWO):
            return planned
        if self.affordable >= max(
            least, _LEAST_RESUMED_GROWTH if self.is_resumable else _LEAST_GROWTH
        ):
            return self.affordable
        return planned if self.is_resumable and self.is_early else None


@dataclass
class Pace:
    """Seconds at one size, over however many runs they were spread."""

    size: int = 1
    steps: float = 0.0
    survey: float = 0.0

    def scaled(self, size: int) -> "Pace":
        factor = (size / self.size) ** _EXPONENT
        return Pace(size, self.steps * factor, self.survey * factor)

    def affordable(self, seconds: float, with_survey: bool) -> float:
        cost = (1 + CLOSING_SHARE) * self.steps + with_survey * self.survey
        return float((max(0.0, _MARGIN * seconds) / max(cost, 1e-9)) ** (1 / _EXPONENT))
