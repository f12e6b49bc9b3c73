"""What the race of the UHF minima has found, as plain numbers."""

import math
from dataclasses import dataclass

from cdfci_hpc.solver.moments.projection import spin_square
from cdfci_hpc.solver.pt2.extrapolation import Estimate
from cdfci_hpc.solver.tuning import BrokenSymmetry, Projection


@dataclass(frozen=True)
class Trial:
    """A UHF minimum, and the short correlated run from it."""

    nelec: list[int]
    is_parallel: bool
    uhf_energy: float
    populations: list[list[float]]
    """By site, the alpha and the beta electrons."""
    estimate: float | None = None
    """The run's energy less its second-order energy, once it has ended."""
    second_order: float = 0.0
    spin_square: float = 0.0

    @property
    def multiplicity(self) -> int:
        """The lowest that its Ms allows."""
        return 1 + self.nelec[0] - self.nelec[1]


@dataclass(frozen=True)
class Findings:
    trials: list[Trial]
    """Those with parallel moments come last."""
    least: int
    """The multiplicity that was named, or else the lowest that the given Ms allows."""
    is_named: bool
    is_half_filled: bool
    """Every orbital of the sites' whole shells holds one electron."""
    high_spin: Estimate | None = None
    """The limit with parallel moments."""

    @property
    def highest(self) -> int:
        return self.trials[-1].multiplicity

    @property
    def is_high_spin_wanted(self) -> bool:
        return self.least == self.highest

    @property
    def needs_high_spin(self) -> bool:
        return self.high_spin is None and not self.is_high_spin_wanted

    def _estimate(self, number: int) -> float:
        estimate = self.trials[number].estimate
        assert estimate is not None
        return estimate

    def _numbers(self, is_parallel: bool) -> list[int]:
        return [n for n, trial in enumerate(self.trials) if trial.is_parallel == is_parallel]

    @property
    def best_parallel(self) -> int:
        return min(self._numbers(True), key=lambda n: round(self._estimate(n), 8))

    def projected(self, number: int) -> float:
        """A trial's estimate, for the lowest spin that its Ms allows."""
        trial, energy = self.trials[number], self._estimate(number)
        if trial.is_parallel:
            return energy
        width = max(spin_square(self.highest) - trial.spin_square, Projection.LEAST_WIDTH)
        slope = max(self._estimate(self.best_parallel) - energy, 0.0) / width
        return energy + slope * (spin_square(trial.multiplicity) - trial.spin_square)

    def _contenders(self) -> list[int]:
        return self._numbers(self.is_high_spin_wanted)

    @property
    def winner(self) -> int:
        """A higher Ms shuts out the lower spins, so it has to win by more than the noise."""

        def place(number: int) -> float:
            trial = self.trials[number]
            noise = Projection.UNSHARED * trial.second_order * (trial.multiplicity > self.least)
            return round(self.projected(number) + noise, 8)

        return min(self._contenders(), key=place)

    @property
    def ladder_width(self) -> float:
        return self._estimate(self.best_parallel) - self._estimate(self.winner)

    @property
    def has_close_minima(self) -> bool:
        """Within half of the ladder's width, so that the pure spins may mix several of them."""
        reach = self._estimate(self.winner) + abs(self.ladder_width) / 2
        return sum(self._estimate(n) <= reach for n in self._numbers(False)) > 1

    @property
    def is_dimer(self) -> bool:
        return len(self.trials[0].populations) == 2

    @property
    def has_one_ladder(self) -> bool:
        """Two half-filled shells can hold their electrons in only one way."""
        is_lone = all(len(self._numbers(kind)) <= 1 for kind in (False, True))
        return self.is_dimer and is_lone and self.is_half_filled

    @property
    def lowest_estimate(self) -> float:
        """Of the wanted state. A named spin may lie above a mixture, and above the high spin."""
        numbers = self._contenders() if self.is_named else range(len(self.trials))
        is_below_named = self.is_named and self.ladder_width < 0
        return math.inf if is_below_named else min(map(self._estimate, numbers))

    def for_coupling(self, tolerance: float) -> float:
        """How precise the two ends of the ladder have to be, for its slope."""
        precise = BrokenSymmetry.OF_LADDER * abs(self.ladder_width)
        return max(precise, BrokenSymmetry.OF_TOLERANCE * tolerance)

    def spread(self, is_parallel: bool) -> float:
        """By how much a trial that lost may yet end below the one that won: a share of its
        second-order energy, less its distance."""
        best = self.best_parallel if is_parallel else self.winner
        others = [n for n in self._numbers(is_parallel) if n != best]
        gains = (
            Projection.UNSHARED * self.trials[n].second_order
            - (self.projected(n) - self.projected(best))
            for n in others
        )
        return max([0.0, *gains])
