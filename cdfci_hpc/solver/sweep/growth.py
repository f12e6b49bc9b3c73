"""How many determinants the next level adds: a fixed factor, or just what reaches the goal."""

import math

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.state.outside import Outside
from cdfci_hpc.solver.state.scores import first_bin_holding, first_bin_scoring
from cdfci_hpc.solver.sweep import estimate, extrapolation
from cdfci_hpc.solver.sweep.estimate import Level

_GROWTH = 3.3
"""Of the support, from one survey to the next."""
_EARLY_GROWTH, _EARLY_SIZE = 5.0, 2000
_STRETCH = 1.4
"""Growth may be this much larger where that reaches the goal and saves a level."""
_AFTER_A_MISS = 1.7
_LEAST_GROWTH, _LEAST_PT2_GROWTH = 1.1, 1.1 * extrapolation.SPACING
_LEAST_ADDED = 300
_AIM = 0.9
"""The last level aims at this share of the tolerance; a miss would cost another survey."""


def _usual(size: int) -> float:
    return _EARLY_GROWTH if size < _EARLY_SIZE else _GROWTH


def largest(size: int, has_aimed: bool) -> float:
    """The most that the next level might take. A survey has to keep that many."""
    return _AFTER_A_MISS if has_aimed else _STRETCH * _usual(size)


def candidates(size: int, growth: float) -> int:
    return int(max((growth - 1) * size, 20 * _LEAST_ADDED))


def gain_to_tolerance(
    levels: list[Level], errors: Floats, tolerance: float, is_trusted: bool
) -> float:
    """The energy, over all states, after which the estimated error should be small enough."""
    if errors.max() <= tolerance:
        return math.inf
    second_order = [levels[-1].second_order(n) for n in range(len(errors))]
    to_gain = float((estimate.slope(levels, len(errors)) * second_order).sum())
    needed = (1 - _AIM * tolerance / errors.max()) * to_gain
    # Gaining all of the estimate's excess takes more determinants, but no further survey.
    outright = 1.1 * (1 - tolerance / errors.max()) * errors.sum()
    return float(
        outright if is_trusted and to_gain - needed < 1.6 * (to_gain - outright) else needed
    )


def gain_to_uncertainty(levels: list[Level], states: int, tolerance: float) -> float:
    """The same for the uncertainty of the extrapolation."""
    left = min(extrapolation.share_allowed(levels, n, _AIM * tolerance) for n in range(states))
    if left <= 0:
        return math.inf
    return (1 - left) * sum(levels[-1].second_order(n) for n in range(states))


def choose_cut(outside: Outside, size: int, most: float, score_needed: float, pt2: bool) -> int:
    """The bin from which on determinants are added, which are to be no more than `most`."""
    histogram = outside.histogram

    def cut_for(growth: float) -> int:
        added = min(max((growth - 1) * size, _LEAST_ADDED), most)
        return max(outside.first_bin, first_bin_holding(histogram, added))

    enough, cut = first_bin_scoring(histogram, score_needed), cut_for(_usual(size))
    if enough >= cut_for(_STRETCH * _usual(size)):
        cut = min(enough, cut_for(_LEAST_PT2_GROWTH if pt2 else _LEAST_GROWTH))
    if histogram.any():  # equal scores cannot be parted, however many they are
        cut = min(cut, int(np.flatnonzero(histogram)[-1]))
    return cut
