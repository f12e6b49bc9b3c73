"""What the race of the UHF minima has found, as plain numbers."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.moments.spin_model import SpinModel, site_spins
from cdfci_hpc.solver.problem.spin import spin_square
from cdfci_hpc.solver.pt2.extrapolation import Estimate
from cdfci_hpc.solver.tuning import BrokenSymmetry, Projection


@dataclass(frozen=True)
class Outcome:
    """Of a short correlated run."""

    estimate: float
    """Its energy less its second-order energy, or in the large rounds its extrapolation."""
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
    def pairing(self) -> tuple[int, ...]:
        return tuple(direction * self.directions[0] for direction in self.directions)

    def is_like(self, other: "Trial") -> bool:
        """Then they differ only in the places of their extra electrons, and err alike."""
        return (self.pairing, self.nelec) == (other.pairing, other.nelec)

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
    far_end: Estimate | None = None
    """The limit at the end of the ladder that the run itself is not at."""
    far_square: float = 0.0
    """The <S^2> there."""

    def affordable(self, most: int) -> list[int]:
        """The first so many trials with opposed moments, and all with parallel ones."""
        return [n for n, trial in enumerate(self.trials) if n < most or trial.is_parallel]

    @property
    def is_dimer(self) -> bool:
        return len(self.trials[0].populations) == 2

    @property
    def _has_few_sites(self) -> bool:
        return len(self.trials[0].directions) <= BrokenSymmetry.ENUMERATED_SITES

    @property
    def has_one_ladder(self) -> bool:
        """Two half-filled shells can hold their electrons in only one way."""
        is_lone = len({trial.is_parallel for trial in self.trials}) == len(self.trials)
        return self.is_dimer and is_lone and self.is_half_filled

    # ---- From the end of the first round on ----

    @property
    def raced(self) -> list[int]:
        return [n for n, trial in enumerate(self.trials) if trial.outcomes]

    def _numbers(self, is_parallel: bool) -> list[int]:
        return [n for n in self.raced if self.trials[n].is_parallel == is_parallel]

    @property
    def best_parallel(self) -> int:
        allowed = [n for n in self._numbers(True) if self.trials[n].multiplicity >= self.least]
        return min(allowed, key=lambda n: round(self.trials[n].estimate, 8))

    @property
    def highest(self) -> int:
        return self.trials[self.best_parallel].multiplicity

    @property
    def has_two_ends(self) -> bool:
        return bool(self._numbers(False))

    @property
    def is_run_parallel(self) -> bool:
        """The highest spin is named, or has come out lowest."""
        if self.least == self.highest or not self.has_two_ends:
            return True
        broken = min(self.trials[n].estimate for n in self._numbers(False))
        return not self.is_named and self.trials[self.best_parallel].estimate < broken

    @property
    def best_broken(self) -> int:
        if not self.is_run_parallel:
            return self.winner
        return min(self._numbers(False), key=lambda n: round(self.trials[n].estimate, 8))

    def _slope(self, trial: Trial) -> float:
        width = spin_square(self.highest) - trial.outcomes[0].spin_square
        rise = self.trials[self.best_parallel].estimate - trial.estimate
        return rise / max(width, Projection.LEAST_WIDTH)

    def _contenders(self) -> list[int]:
        """A named spin is best reached from its own Ms, and next from the closest below that."""
        if self.is_run_parallel:
            return [n for n in self._numbers(True) if self.trials[n].multiplicity == self.highest]
        own = {n: self.trials[n].multiplicity for n in self._numbers(False)}
        best = min(own.values(), key=lambda m: (m > self.least, abs(m - self.least)))
        if not self._has_few_sites:  # then a higher Ms is found only by chance
            best = min(own.values())
        return [n for n in own if own[n] == best or (own[n] > best and not self.is_named)]

    def _place(self, number: int) -> float:
        """A higher Ms shuts out the lower spins. So where the sites are too many for a model of
        those, it has to win by more than the noise."""
        trial, last = self.trials[number], self.trials[number].outcomes[-1]
        is_handicapped = not self._has_few_sites and trial.multiplicity > self.least
        return round(last.estimate + Projection.UNSHARED * last.second_order * is_handicapped, 8)

    @functools.cached_property
    def _last_round(self) -> list[int]:
        """Those that were in it, best first."""
        rounds = {n: len(self.trials[n].outcomes) for n in self._contenders()}
        most = max(rounds.values())
        return sorted((n for n in rounds if rounds[n] == most), key=self._place)

    @property
    def winner(self) -> int:
        return self._last_round[0]

    def _gain(self, number: int, best: int, share: float) -> float:
        """By how much a trial may yet end below a better one: this share of its second-order
        energy, less its distance."""
        trials = self.trials[number], self.trials[best]
        stage = min(len(trial.outcomes) for trial in trials) - 1
        own, other = (trial.outcomes[stage] for trial in trials)
        share = Projection.UNSHARED_IF_LIKE if trials[0].is_like(trials[1]) else share
        return round(share * own.second_order - (own.estimate - other.estimate), 8)

    def _rivals(self, best: int, among: list[int]) -> list[int]:
        """Of those that are like each other only the foremost counts. A far higher Ms is left to
        the model of the spins."""
        rivals, most = list[int](), self.trials[best].multiplicity + 2
        for n in sorted(among, key=lambda n: (-len(self.trials[n].outcomes), self._place(n))):
            trial = self.trials[n]
            is_new = n != best and not any(trial.is_like(self.trials[k]) for k in rivals)
            rivals += [n] * (is_new and (trial.multiplicity <= most or self.spin_model is None))
        return rivals

    @property
    def finalists(self) -> list[int]:
        """The winner so far, and those that may yet pass it, the most likely first."""
        rivals = self._rivals(self.winner, self._last_round)
        gains = {n: self._gain(n, self.winner, BrokenSymmetry.QUALIFYING) for n in rivals}
        return [self.winner, *sorted((n for n in gains if gains[n] > 0), key=lambda n: -gains[n])]

    def spread(self, is_parallel: bool) -> float:
        """By how much a trial that lost may yet end below the one that won."""
        if is_parallel == self.is_run_parallel:
            best, others = self.winner, self._contenders()
        else:
            best = self.best_parallel if is_parallel else self.best_broken
            others = self._numbers(is_parallel)
        gains = (self._gain(n, best, Projection.UNSHARED) for n in self._rivals(best, others))
        return max([0.0, *gains])

    @property
    def ladder_width(self) -> float:
        return self.trials[self.best_parallel].estimate - self.trials[self.best_broken].estimate

    @property
    def has_close_minima(self) -> bool:
        """Within half of the ladder's width, so that the pure spins may mix several of them."""
        reach = self.trials[self.best_broken].estimate + abs(self.ladder_width) / 2
        return sum(self.trials[n].estimate <= reach for n in self._numbers(False)) > 1

    @property
    def mixing(self) -> float:
        """The allowance for those. A model of half-filled shells holds them all."""
        if not self.has_close_minima or (self.spin_model and self.is_half_filled):
            return 0.0
        return Projection.MIXING if self.spin_model or self.is_dimer else Projection.MIXING_OF_MANY

    @property
    def lowest_estimate(self) -> float:
        """Of the wanted state. A mixture may lie below a spin that is not its lowest, and so may
        the high spin."""
        if self.is_named and not self.is_run_parallel and self.ladder_width < 0:
            return math.inf
        numbers = self._contenders() if self.is_named else self.raced
        trials = [self.trials[n] for n in numbers if self.trials[n].multiplicity >= self.least]
        return min((trial.estimate for trial in trials), default=math.inf)

    def for_coupling(self, tolerance: float) -> float:
        """How precise the two ends of the ladder have to be, for its slope."""
        precise = BrokenSymmetry.OF_LADDER * abs(self.ladder_width)
        return max(precise, BrokenSymmetry.OF_TOLERANCE * tolerance)

    def _as_determinants(self, trials: list[Trial]) -> Floats:
        """Their estimates below the parallel one's, had they regained none of their spin. The
        more they have, the more alike they are, and so the more their UHF energies must count."""
        parallel = self.trials[self.best_parallel]
        pure, now = np.array(
            [(spin_square(t.multiplicity), t.outcomes[0].spin_square) for t in trials]
        ).T
        excess = np.array([(self.highest - trial.multiplicity) / 2 for trial in trials])
        own = np.array([trial.estimate - parallel.estimate for trial in trials])
        own += np.array([*map(self._slope, trials)]) * (pure + excess - now)
        uhf = np.array([trial.uhf_energy - parallel.uhf_energy for trial in trials])
        regained = np.clip(1 - (now[0] - pure[0]) / excess[0], 0, 1) * (uhf[0] * own[0] > 0)
        return np.asarray((1 - regained) * own + (regained and regained * uhf * own[0] / uhf[0]))

    @functools.cached_property
    def spin_model(self) -> SpinModel | None:
        """For three sites or more, if every pairing has been tried."""
        broken, parallel = self.trials[self.best_broken], self.trials[self.best_parallel]
        others = sorted((self.trials[n] for n in self._numbers(False)), key=lambda t: t.estimate)
        by_pairing = dict[tuple[int, ...], Trial]()
        for trial in (broken, parallel, *others):
            by_pairing.setdefault(trial.pairing, trial)
        is_complete = len(by_pairing) == 2 ** (len(broken.directions) - 1)
        if self.is_dimer or not is_complete or broken.multiplicity >= self.highest:
            return None
        moments = np.abs(np.diff(parallel.populations)[:, 0]) + 1e-9
        directions = np.array([trial.directions for trial in by_pairing.values()])
        spins = site_spins(moments, directions[0], broken.multiplicity - 1, self.highest - 1)
        if spins is None:
            return None
        energies = self._as_determinants([*by_pairing.values()])
        if len(broken.outcomes) > 1:  # it has since passed any that were lower
            energies = np.maximum(energies, energies[0])
        return SpinModel.fitted(spins, directions, energies, is_whole=self.is_half_filled)
