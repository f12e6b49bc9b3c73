"""How much a choice of orbitals may cost, from what a first short run says of the long one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.sweep.estimate import WEAK, Level
from cdfci_hpc.solver.sweep.growth import decay

TRIAL_SIZE = 30_000
"""Coefficients."""
_WORTH_COMPARING, _TRIALS_A_STEP, _FEWEST_STEPS, _MOST_STEPS = 60, 10, 6, 24
"""A run must be this many trials long to pay for comparing orbitals, and for each step of their
optimisation. These change only the cost; see the `orbitals` suite of `scripts/benchmark.py`."""
_SLOWING = 0.7
"""The error's decay over a long run, against that in a trial. Set by hand, from Cr2 and benzene."""
_PT2_LEVERAGE = 30
"""The variational error at which an extrapolation is done, over its uncertainty."""


@dataclass(frozen=True)
class Plan:
    trials: tuple[str, ...]
    """The kinds of orbitals to compare."""
    steps: int
    """Of the optimisation that starts from the best of them."""


def expected_growth(levels: Sequence[Level], column: int, goal: Goal) -> float:
    """The run's last size over the trial's: (error now / error at the goal) ^ (1 / decay)."""
    level = levels[-1]
    error, left = level.second_order(column), goal.tolerance * (_PT2_LEVERAGE if goal.pt2 else 1)
    if goal.energy is not None:
        left = max(left, goal.energy - (level.energy[column] - error))
    factor = math.pow(max(error / left, 1.0), 1 / (_SLOWING * decay(levels, column)))
    return min(factor, goal.steps / level.size)


def plan_for(kind: str, growth: float, leading_weight: float, can_localize: bool) -> Plan:
    """Under strong correlation, localised orbitals make the error estimate too low."""
    if kind in ("natural", "localized"):
        return Plan((kind,), 0)
    is_compared = kind == "optimized" or growth >= _WORTH_COMPARING
    is_weak = leading_weight >= WEAK
    trials = ("natural", "localized") if is_compared and can_localize and is_weak else ("natural",)
    steps = int(min(growth / _TRIALS_A_STEP, _MOST_STEPS))
    if kind == "optimized":
        return Plan(trials, max(steps, 2 * _FEWEST_STEPS))
    return Plan(trials, steps if steps >= _FEWEST_STEPS and is_weak else 0)
