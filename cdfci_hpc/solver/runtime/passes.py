"""The one form of all long work: a sum over blocks, which can stop between any two."""

import math
from dataclasses import dataclass, field
from typing import Any

from cdfci_hpc.arrays import Array


@dataclass(eq=False)
class Pass:
    """A product, a survey, <S^2>, a density matrix or a verification, part of the way through.

    What a block adds does not depend on who does it, or when. So any threads and ranks can carry
    on from its flags and its sums.
    """

    name: str
    """As the user is told of it."""
    due: Array
    """Flags that the kernel clears as it adds each block to the sums."""
    fraction: float = 0.0
    seconds: float = 0.0
    """Spent on that fraction."""
    _marks: list[tuple[float, float]] = field(default_factory=list)
    """Seconds and fractions on the way."""

    def seconds_left(self, seconds: float, fraction: float) -> float | None:
        """The longest rows come first, so a pass speeds up: fraction = (seconds / total) ^ power.

        The power, from 1 to 3, is the one since about half of the time so far.
        """
        if fraction < 0.01 or seconds <= 0:
            return None
        if not self._marks or seconds > 1.2 * self._marks[-1][0]:
            self._marks.append((seconds, fraction))
        earlier = [mark for mark in self._marks if 1.5 * mark[0] < seconds]
        if not earlier and fraction < 0.3:
            return None
        power = math.log(fraction / earlier[-1][1], seconds / earlier[-1][0]) if earlier else 1.0
        return seconds * (math.pow(fraction, -1 / min(max(power, 1.0), 3.0)) - 1)

    @property
    def facts(self) -> dict[str, Any]:
        return {"name": self.name, "fraction": self.fraction, "seconds": self.seconds}


@dataclass(frozen=True)
class Activity:
    """The pass in hand, for the progress line and for `status`."""

    name: str
    fraction: float
    seconds_left: float | None
