"""The one form of all long work: a sum over blocks, which can stop between any two."""

import math
from dataclasses import dataclass, field

from cdfci_hpc.arrays import Array
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.runtime.team import Team


@dataclass(eq=False)
class Pass:
    """A product, a survey, <S^2>, a density matrix or a verification, part of the way through.

    What a block adds does not depend on who does it, or when. So any threads and ranks can carry
    on from these flags and sums.
    """

    name: str
    """As the user is told of it."""
    due: Array
    """Flags that the kernel clears as it adds each block to the sums."""
    sums: dict[str, Array]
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

    def part_out(self, team: Team) -> None:
        """The first member carries the sums so far, and the others add to nothing."""
        for total in self.sums.values() if team.rank else ():
            total[...] = 0

    def merge(self, team: Team, is_finished: bool) -> None:
        for total in self.sums.values():
            team.add(total)
        if not is_finished:
            team.keep_common_bits(self.due)

    def saved(self) -> Saved:
        facts = {"name": self.name, "fraction": self.fraction, "seconds": self.seconds}
        return Saved(facts, {"due": self.due, **self.sums})

    @staticmethod
    def restored(saved: Saved) -> "Pass":
        arrays, facts = {name: saved.array(name) for name in saved.arrays}, saved.facts
        return Pass(facts["name"], arrays.pop("due"), arrays, facts["fraction"], facts["seconds"])


@dataclass(frozen=True)
class Activity:
    """The pass in hand, for the progress line and for `status`."""

    name: str
    fraction: float
    seconds_left: float | None
