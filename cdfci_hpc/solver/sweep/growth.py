"""How many determinants the next level adds: a share of the way, or just what reaches the goal.

The constants change only the cost. They sit on a flat optimum of the time that the `variational`
and `stopping` suites of `scripts/benchmark.py` measure.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.solver.state.scores import first_bin_holding, first_bin_scoring
from cdfci_hpc.solver.sweep import estimate, extrapolation
from cdfci_hpc.solver.sweep.estimate import Level
from cdfci_hpc.solver.sweep.relaxation import SMALL

_GROWTH = 3.3
"""Of the support, from one survey to the next."""
_EARLY_GROWTH, _EARLY_SIZE = 5.0, 2000
_STRETCH = 1.4
"""Growth may be this much larger where that reaches the goal and saves a level."""
_AFTER_A_MISS = 1.7
_MOST_PLANNED_GROWTH, _MOST_PLANNED_LEVELS = 4.0, 4
_WITH_SURVEY = 1.4
"""What a level costs with the survey after it, over what it costs without."""
_SLOWEST_DECAY, _FASTEST_DECAY = 0.3, 2.0
_LEAST_GROWTH, LEAST_PT2_GROWTH = 1.1, 1.3
_LEAST_ADDED = 300
_AIM = 0.9
"""The last level aims at this share of the tolerance; a miss would cost another survey."""


@dataclass(frozen=True)
class Need:
    """Two ways to the goal. Either is infinite where it is not known."""

    score: float
    """The sum of scores to add."""
    factor: float = math.inf
    """By which to grow."""
    least_factor: float = _LEAST_GROWTH


def _usual(size: int) -> float:
    return _EARLY_GROWTH if size < _EARLY_SIZE else _GROWTH


def _stretched(size: int) -> float:
    return _STRETCH * _usual(size)


def largest(size: int, has_aimed: bool) -> float:
    """The most that the next level might take. A survey has to keep that many."""
    return _AFTER_A_MISS if has_aimed else _stretched(size)


def candidates(size: int, growth: float) -> int:
    return int(max((growth - 1) * size, 20 * _LEAST_ADDED))


def decay(levels: Sequence[Level], column: int) -> float:
    """The second-order energy falls as size ^ -decay, which the last levels show."""
    now, before = levels[-1], estimate.well_before(levels)
    if before is None:
        return _FASTEST_DECAY
    fall = max(before.second_order(column), 1e-300) / max(now.second_order(column), 1e-300)
    return float(np.clip(math.log(fall, now.size / before.size), _SLOWEST_DECAY, _FASTEST_DECAY))


def factor_to_tolerance(levels: Sequence[Level], errors: Floats, tolerance: float) -> float:
    """The growth after which a survey should find the errors small enough.

    factor = (error / (_AIM * tolerance)) ^ (1 / decay)
    """
    now, before, worst = levels[-1], estimate.well_before(levels), int(errors.argmax())
    if before is None or errors[worst] <= tolerance or now.size < SMALL:
        return math.inf
    return float(min(float(errors[worst]) / (_AIM * tolerance), 1e30) ** (1 / decay(levels, worst)))


def gain_to_tolerance(errors: Floats, tolerance: float) -> float:
    """The energy, over all states, that leaves the errors small enough with no further survey:
    1.1 (1 - tolerance / largest error) times their sum."""
    excess = 1 - tolerance / errors.max()
    return float(1.1 * excess * errors.sum()) if excess > 0 else math.inf


def gain_to_uncertainty(levels: Sequence[Level], states: int, tolerance: float) -> float:
    """The energy after which the uncertainty of the extrapolation should be small enough. It
    falls in step with the second-order energy."""
    worst = max(extrapolation.uncertainty(levels, n) for n in range(states))
    if not 0 < (left := _AIM * tolerance / worst) < 1:
        return math.inf
    return (1 - left) * sum(levels[-1].second_order(n) for n in range(states))


def _next_factor(size: int, factor_needed: float) -> float:
    """Equal steps to the goal, so that the last and dearest level does not follow a near miss."""
    levels = math.log(factor_needed, _MOST_PLANNED_GROWTH)
    if levels > _MOST_PLANNED_LEVELS:
        return _usual(size)
    if factor_needed <= _stretched(size):
        return factor_needed
    return float(factor_needed ** (1 / math.ceil(levels)))


def cut_for(histogram: Array, size: int, most: float, factor: float) -> int:
    """The bin from which on the candidates give this growth, but are at most `most`."""
    cut = first_bin_holding(histogram, min(max((factor - 1) * size, _LEAST_ADDED), most))
    filled = np.flatnonzero(histogram)
    return min(cut, int(filled[-1])) if len(filled) else cut  # equal scores cannot be parted


def choose_cut(histogram: Array, size: int, most: float, need: Need) -> tuple[int, bool]:
    """The bin from which on at most `most` determinants are added, and if they reach the goal."""
    factor, enough = _next_factor(size, need.factor), first_bin_scoring(histogram, need.score)
    if enough >= cut_for(histogram, size, most, min(_stretched(size), _WITH_SURVEY * need.factor)):
        return min(enough, cut_for(histogram, size, most, need.least_factor)), True
    return cut_for(histogram, size, most, max(factor, need.least_factor)), factor >= need.factor
