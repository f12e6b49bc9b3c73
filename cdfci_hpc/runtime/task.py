"""The one form of all long work: a sum over blocks, which can stop between any two."""

import math
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Array, Floats


@dataclass(eq=False)
class Task:
    """A product, a selection, <S^2>, a density matrix or a verification, part of the way through.

    What a block adds does not depend on who does it, or when. So any threads and ranks can carry
    on from its flags and its sums.
    """

    name: str
    """As the user is told of it."""
    is_checkpointed: bool = False
    """A save would hold it. Otherwise it is lost if the run stops."""
    pending: Array = field(default_factory=lambda: np.zeros(0, np.uint8))
    """Flags that the kernel clears as it adds each block to the sums."""
    y: Floats | None = None
    """This rank's rows of a product."""
    sums: dict[str, Array] = field(default_factory=dict)
    """This rank's partial sums, and once it is finished their totals."""
    column: int = 0
    """The vector in flight, where several are taken one after the other."""
    ranges: list[list[int]] = field(default_factory=list)
    """Of strings whose kets have yet to be met; see `ci/selected/connections.py`."""
    is_finished: bool = False
    fraction: float = 0.0
    seconds: float = 0.0
    """Spent on that fraction."""
    _marks: list[tuple[float, float]] = field(default_factory=list)
    """Seconds and fractions on the way."""

    def seconds_left(self, seconds: float, fraction: float) -> float | None:
        """The longest rows come first, so a task speeds up: fraction = (seconds / total) ^ power.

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


@dataclass(frozen=True)
class Activity:
    """The task in flight, for the progress line and for `status`."""

    name: str
    fraction: float
    seconds_left: float | None
