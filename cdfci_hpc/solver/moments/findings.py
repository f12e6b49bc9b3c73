"""What the race of the UHF minima has found, as plain numbers."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.solver.moments.spin_model import SpinModel, site_spins
from cdfci_hpc.solver.problem.spin import spin_square
from cdfci_hpc.solver.pt2.extrapolation import Estimate
from cdfci_hpc.solver.tuning import BrokenSymmetry, Projection


@dataclass(frozen=True)
class Outcome:
    """Of a short correlated run."""

    estimate: float
    """Its energy less its second-order energy."""
    second_order: float
    spin_square: float


@dataclass(frozen=True)
class Trial:
    """A UHF minimum, and the short runs from it."""

    nelec: list[int]
    is_parallel: bool
    uhf_energy: float
    directions: list[int]
    """Of its moments, as 1 or -1 for each site."""
    populations: list[list[float]]
    """By site, the alpha and the beta electrons."""
    outcomes: list[Outcome] = field(default_factory=list)
    """One for each round that it has been in."""

    @property
    def multiplicity(self) -> int:
        """The lowest that its Ms allows."""
        return 1 + self.nelec[0] - self.nelec[1]

    @property
    def estimate(self) -> float:
        """In the first round, which all trials share."""
        return self.outcomes[0].estimate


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

    def _numbers(self, is_parallel: bool) -> list[int]:
        return [n for n, trial in enumerate(self.trials) if trial.is_parallel == is_parallel]

    @property
    def is_dimer(self) -> bool:
        return len(self.trials[0].populations) == 2

    @property
    def has_one_ladder(self) -> bool:
        """Two half-filled shells can hold their electrons in only one way."""
        is_lone = all(len(self._numbers(kind)) <= 1 for kind in (False, True))
        return self.is_dimer and is_lone and self.is_half_filled

    # ---- From the end of the first round on ----

    @property
    def best_parallel(self) -> int:
        allowed = [n for n in self._numbers(True) if self.trials[n].multiplicity >= self.least]
        return min(allowed, key=lambda n: round(self.trials[n].estimate, 8))

    @property
    def highest(self) -> int:
        return self.trials[self.best_parallel].multiplicity

    @property
    def is_high_spin_wanted(self) -> bool:
        return self.least == self.highest or not self._numbers(False)

    def _slope(self, trial: Trial) -> float:
        width = spin_square(self.highest) - trial.outcomes[0].spin_square
        rise = self.trials[self.best_parallel].estimate - trial.estimate
        return rise / max(width, Projection.LEAST_WIDTH)

    def projected(self, number: int, stage: int = 0) -> float:
        """A trial's estimate in that round, for the lowest spin that is wanted of its Ms."""
        trial = self.trials[number]
        outcome, square = trial.outcomes[stage], spin_square(max(trial.multiplicity, self.least))
        slope = 0.0 if trial.is_parallel else max(self._slope(trial), 0.0)
        return outcome.estimate + slope * (square - outcome.spin_square)

    def _contenders(self) -> list[int]:
        """A named spin is best reached from its own Ms, and next from the closest below that."""
        if self.is_high_spin_wanted:
            return [n for n in self._numbers(True) if self.trials[n].multiplicity == self.highest]
        own = {n: self.trials[n].multiplicity for n in self._numbers(False)}
        best = min(own.values(), key=lambda m: (m > self.least, abs(m - self.least)))
        return [n for n in own if own[n] == best or (own[n] > best and not self.is_named)]

    def _ranked(self, numbers: list[int], stage: int) -> list[int]:
        """A higher Ms shuts out the lower spins, so it has to win by more than the noise."""

        def place(number: int) -> float:
            trial = self.trials[number]
            noise = Projection.UNSHARED * trial.outcomes[stage].second_order
            handicap = noise * (trial.multiplicity > self.least)
            return round(self.projected(number, stage) + handicap, 8)

        return sorted(numbers, key=place)

    @functools.cached_property
    def _last_round(self) -> list[int]:
        """Those that were in it, best first."""
        rounds = {n: len(self.trials[n].outcomes) for n in self._contenders()}
        most = max(rounds.values())
        return self._ranked([n for n in rounds if rounds[n] == most], most - 1)

    @property
    def winner(self) -> int:
        return self._last_round[0]

    def _gain(self, number: int, best: int) -> float:
        """By how much a trial may yet end below a better one: a share of its second-order energy,
        less its distance."""
        stage = min(len(self.trials[n].outcomes) for n in (number, best)) - 1
        distance = self.projected(number, stage) - self.projected(best, stage)
        return Projection.UNSHARED * self.trials[number].outcomes[stage].second_order - distance

    @property
    def finalists(self) -> list[int]:
        """The winner so far, and those that may yet pass it, the most likely first."""
        gains = {n: round(self._gain(n, self.winner), 8) for n in self._last_round[1:]}
        return [self.winner, *sorted((n for n in gains if gains[n] > 0), key=lambda n: -gains[n])]

    def spread(self, is_parallel: bool) -> float:
        """By how much a trial that lost may yet end below the one that won."""
        best = self.best_parallel if is_parallel else self.winner
        others = self._numbers(True) if is_parallel else self._contenders()
        return max([0.0, *(self._gain(n, best) for n in others if n != best)])

    @property
    def ladder_width(self) -> float:
        return self.trials[self.best_parallel].estimate - self.trials[self.winner].estimate

    @property
    def has_close_minima(self) -> bool:
        """Within half of the ladder's width, so that the pure spins may mix several of them."""
        reach = self.trials[self.winner].estimate + abs(self.ladder_width) / 2
        return sum(self.trials[n].estimate <= reach for n in self._numbers(False)) > 1

    @property
    def lowest_estimate(self) -> float:
        """Of the wanted state. A mixture may lie below a spin that is not its lowest, and so may
        the high spin."""
        if self.is_named and self.ladder_width < 0:
            return math.inf
        numbers = self._contenders() if self.is_named else range(len(self.trials))
        trials = [self.trials[n] for n in numbers if self.trials[n].multiplicity >= self.least]
        return min((trial.outcomes[-1].estimate for trial in trials), default=math.inf)

    def for_coupling(self, tolerance: float) -> float:
        """How precise the two ends of the ladder have to be, for its slope."""
        precise = BrokenSymmetry.OF_LADDER * abs(self.ladder_width)
        return max(precise, BrokenSymmetry.OF_TOLERANCE * tolerance)

    def _as_determinant(self, trial: Trial) -> float:
        """Its estimate, had it regained none of its spin."""
        square = spin_square(trial.multiplicity) + (self.highest - trial.multiplicity) / 2
        regained = 0.0 if trial.is_parallel else square - trial.outcomes[0].spin_square
        return trial.estimate + self._slope(trial) * regained

    @functools.cached_property
    def spin_model(self) -> SpinModel | None:
        """For three sites or more, if every pairing has been tried."""
        winner, parallel = self.trials[self.winner], self.trials[self.best_parallel]
        others = sorted((self.trials[n] for n in self._numbers(False)), key=lambda t: t.estimate)
        by_pairing = dict[tuple[int, ...], Trial]()
        for trial in (winner, parallel, *others):
            by_pairing.setdefault(tuple(d * trial.directions[0] for d in trial.directions), trial)
        is_complete = len(by_pairing) == 2 ** (len(winner.directions) - 1)
        if self.is_dimer or not is_complete or winner.multiplicity >= self.highest:
            return None
        moments = np.abs(np.diff(parallel.populations)[:, 0]) + 1e-9
        directions = np.array([trial.directions for trial in by_pairing.values()])
        spins = site_spins(moments, directions[0], winner.multiplicity - 1, self.highest - 1)
        energies = np.array([*map(self._as_determinant, by_pairing.values())]) - winner.estimate
        return None if spins is None else SpinModel.fitted(spins, directions, energies)
