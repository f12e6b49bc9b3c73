"""How a selected CI's error will fall as it grows, far beyond its next macro-iteration.

The second-order energy falls as size ^ -d. That power itself rises as the space fills, unless the
molecule is so large that it never does:

    change of d with ln(size) = clip(STEEPENING (d - FLAT), LEAST_STEEPENING, MOST_STEEPENING)

While that energy is large, a steep fall is only that of the double excitations, and will not last.
"""

import math
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.error_estimate import History
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.pt2 import extrapolation
from cdfci_hpc.solver.tuning import Extrapolation, Forecasting, SelectedError

_STEP, _FARTHEST = 0.1, 70.0
"""In ln(size)."""


def _decay(history: History, column: int) -> tuple[float, float]:
    """The power over the last macro-iterations, and how far back in ln(size) it belongs."""
    followed = [m for m in history if column < len(m.energy)]
    far = [n for n, m in enumerate(followed) if Forecasting.SPAN * m.size <= followed[-1].size]
    recent = followed[max(far, default=0) :]
    if len(recent) < 2:
        return Forecasting.UNKNOWN_DECAY, 0.0
    sizes = np.log([m.size for m in recent])
    slope = np.polyfit(sizes, np.log([m.second_order(column) + 1e-300 for m in recent]), 1)[0]
    return float(np.clip(-slope, Forecasting.FLAT, 2.0)), float(sizes[-1] - sizes[0]) / 2


def _steeper(decay: float, step: float) -> float:
    rate = Forecasting.STEEPENING * (decay - Forecasting.FLAT)
    return decay + step * min(max(rate, Forecasting.LEAST_STEEPENING), Forecasting.MOST_STEEPENING)


@dataclass(frozen=True)
class Trend:
    """By ln(growth) from the last macro-iteration on."""

    growths: Floats
    falls: Floats
    """ln(the second-order energy now, over that then)."""
    errors: Floats
    """Of the variational energy."""
    uncertainties: Floats
    """Of the extrapolation."""

    @staticmethod
    def of(history: History, column: int) -> "Trend":
        last, (decay, back) = history[-1], _decay(history, column)
        now = max(last.second_order(column), 1e-300)
        growths, falls = np.arange(0, _FARTHEST, _STEP), [0.0]
        far = np.interp(math.log(now), np.log(Forecasting.FAR_PT2), Forecasting.FAR_DECAY)
        decay = min(_steeper(decay, back), float(far))
        for _ in growths[1:]:
            falls.append(falls[-1] + _STEP * (decay := _steeper(decay, _STEP)))
        left = np.exp(-np.array(falls))
        # What either estimate has beyond its usual share of E2 fades as the space grows.
        usual = SelectedError.SAFETY * SelectedError.FLATTEST_SLOPE + Forecasting.ERROR_EXCESS
        error = usual + (last.error[column] / now - usual) * left**Forecasting.FADING
        share = Forecasting.PT2_SHARE + extrapolation.far_share(now, last.strength[column])
        points, fit = extrapolation.fitted(history, column)
        is_short = len(points) <= Extrapolation.FEWEST_POINTS
        if fit and not (is_short and fit.uncertainty > Forecasting.POOR_FIT * share * now):
            share = fit.uncertainty / now
        share = Forecasting.PT2_SHARE + (share - Forecasting.PT2_SHARE) * left**Forecasting.FADING
        uncertainties = np.minimum(share, error) * now * left
        return Trend(growths, np.array(falls), error * now * left, uncertainties)

    def _curve(self, pt2: bool) -> Floats:
        return np.log(np.minimum.accumulate(self.uncertainties if pt2 else self.errors) + 1e-300)

    def growth_to(self, tolerance: float, pt2: bool) -> float:
        return math.exp(np.interp(-math.log(tolerance), -self._curve(pt2), self.growths))

    def reached_after(self, growth: float, pt2: bool) -> float:
        return math.exp(np.interp(math.log(max(growth, 1.0)), self.growths, self._curve(pt2)))


def expected_growth(history: History, column: int, goal: Goal) -> float:
    """The size at which the run will reach any of its goals, over the present one."""
    last, trend = history[-1], Trend.of(history, column)
    growth = min(trend.growth_to(goal.tolerance, goal.pt2), goal.updates / last.size)
    if goal.energy is None:
        return growth
    # A young run's error estimate is cautious, and would make a target near the limit look close.
    distance = min(last.error[column] / SelectedError.SAFETY, last.second_order(column))
    left = 1 - (last.energy[column] - goal.energy) / (distance + 1e-300)
    if left <= 0:
        return growth
    fall = -Forecasting.TARGET_POWER * math.log(left)
    return min(growth, math.exp(np.interp(fall, trend.falls, trend.growths)))
