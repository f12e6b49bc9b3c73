"""How many determinants to add next: a share of the way, or just what reaches the goal."""

import math
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.solver.ci.selected.histograms import first_bin_contributing, first_bin_holding
from cdfci_hpc.solver.error_estimate import History, well_before
from cdfci_hpc.solver.pt2 import extrapolation
from cdfci_hpc.solver.tuning import Diagonalisation, Growth


@dataclass(frozen=True)
class Need:
    """Two ways to the goal. Either is infinite where it is not known."""

    contribution: float
    """The sum of those to be added."""
    factor: float
    """By which to grow."""
    least_factor: float = Growth.LEAST_FACTOR


def _usual(size: int) -> float:
    return Growth.EARLY_FACTOR if size < Growth.EARLY_SIZE else Growth.FACTOR


def largest(size: int, has_aimed: bool = False) -> float:
    """The most that the next growth might be. A selection has to keep that many candidates."""
    return Growth.AFTER_A_MISS if has_aimed else Growth.STRETCH * _usual(size)


def candidates(size: int, factor: float) -> int:
    return int(max((factor - 1) * size, 20 * Growth.LEAST_ADDED))


def decay(history: History, column: int) -> float:
    """The second-order energy falls as size ^ -decay, which the last macro-iterations show."""
    now, before = history[-1], well_before(history)
    if before is None:
        return Growth.FASTEST_DECAY
    fall = max(before.second_order(column), 1e-300) / max(now.second_order(column), 1e-300)
    power = math.log(fall, now.size / before.size)
    return min(max(power, Growth.SLOWEST_DECAY), Growth.FASTEST_DECAY)


def factor_to_tolerance(history: History, errors: Floats, tolerance: float) -> float:
    """The growth after which a selection should find the errors small enough.

    factor = (error / (AIM * tolerance)) ^ (1 / decay)
    """
    worst, is_small = int(errors.argmax()), history[-1].size < Diagonalisation.SMALL
    if is_small or well_before(history) is None or errors[worst] <= tolerance:
        return math.inf
    ratio = min(float(errors[worst]) / (Growth.AIM * tolerance), 1e30)
    return float(ratio ** (1 / decay(history, worst)))


def gain_to_tolerance(errors: Floats, tolerance: float) -> float:
    """The energy, over all states, that leaves the errors small enough with no further selection:
    1.1 (1 - tolerance / largest error) times their sum."""
    excess = 1 - tolerance / errors.max()
    return float(1.1 * excess * errors.sum()) if excess > 0 else math.inf


def gain_to_uncertainty(history: History, states: int, tolerance: float) -> float:
    """The energy after which the uncertainty of the extrapolation should be small enough. It
    falls in proportion to the second-order energy."""
    worst = max(extrapolation.uncertainty(history, n) for n in range(states))
    if not 0 < (left := Growth.AIM * tolerance / worst) < 1:
        return math.inf
    return (1 - left) * sum(history[-1].second_order(n) for n in range(states))


def _next_factor(size: int, needed: float) -> float:
    """Equal factors to the goal, so that the last and largest does not follow a near miss."""
    count = math.log(needed, Growth.PLANNED_FACTOR)
    if count > Growth.PLANNED_COUNT:
        return _usual(size)
    return needed if needed <= largest(size) else float(needed ** (1 / math.ceil(count)))


def bin_for(histogram: Array, size: int, most: float, factor: float) -> int:
    """The bin from which on the candidates give this growth, but are at most `most`."""
    first = first_bin_holding(histogram, min(max((factor - 1) * size, Growth.LEAST_ADDED), most))
    filled = np.flatnonzero(histogram)
    return min(first, int(filled[-1])) if len(filled) else first  # equal ones cannot be parted


def choose_bin(histogram: Array, size: int, most: float, need: Need) -> tuple[int, bool]:
    """The bin from which on at most `most` determinants are added, and if they reach the goal."""
    factor = _next_factor(size, need.factor)
    enough = first_bin_contributing(histogram, need.contribution)
    widest = min(largest(size), Growth.WITH_SELECTION * need.factor)
    if enough >= bin_for(histogram, size, most, widest):
        return min(enough, bin_for(histogram, size, most, need.least_factor)), True
    return bin_for(histogram, size, most, max(factor, need.least_factor)), factor >= need.factor
