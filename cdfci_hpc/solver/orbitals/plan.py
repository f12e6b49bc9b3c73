"""How much a choice of orbitals may cost, from what a first short run says of the long one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.sweep.estimate import WEAK, Level
from cdfci_hpc.solver.sweep.growth import decay

TRIAL_SIZE = 30_000
"""Coefficients."""
_WORTH_COMPACTING, _WORTH_LZ, _WORTH_LOCALIZING, _WORTH_LOCALIZING_A_LINE = 5, 15, 60, 300
_TRIALS_A_STEP, _FEWEST_STEPS, _MOST_STEPS = 15, 3, 24
"""A run must be this many trials long to pay for each of those, and for each step of the
optimisation. These change only the cost; see the `orbitals` suite of `scripts/benchmark.py`."""
_WORTH_A_STEP = {"auto": 0.02, "optimized": 0.002}
"""The share of the determinants that a step must save for the next one to be taken."""
_SLOWING = 0.7
"""The error's decay over a long run, against that in a trial. Chosen from Cr2 and benzene."""
_PT2_SHARE, _PT2_DOUBT = 1 / 30, 3.0
"""An extrapolation is uncertain by this share of the last second-order energy, and by one more for
so many hartree that a trial has. Fitted to N2, Cr2 and benzene, with shares of 1/25, 1/16, 1/6."""


@dataclass(frozen=True)
class Plan:
    trials: tuple[Kind, ...]
    """The kinds of orbitals to compare."""
    steps: int = 0
    """At most, of the optimisation that starts from the best of them."""
    compacts: bool = False
    """Whether the natural orbitals are `compacted`."""


def expected_growth(levels: Sequence[Level], column: int, goal: Goal) -> float:
    """The run's last size over the trial's: (error now / error at the goal) ^ (1 / decay)."""
    level = levels[-1]
    error = level.second_order(column)
    left = goal.tolerance / (_PT2_SHARE + error / _PT2_DOUBT if goal.pt2 else 1)
    if goal.energy is not None:
        left = max(left, goal.energy - (level.energy[column] - error))
    factor = math.pow(max(error / left, 1.0), 1 / (_SLOWING * decay(levels, column)))
    return min(factor, goal.steps / level.size)


def least_gain(kind: str, levels: Sequence[Level], column: int) -> float:
    """The energy that would take _WORTH_A_STEP more determinants: that share of decay * E2."""
    return _WORTH_A_STEP.get(kind, 0) * decay(levels, column) * levels[-1].second_order(column)


def plan_for(kind: str, growth: float, leading_weight: float, states: int, is_real: bool) -> Plan:
    """Under strong correlation no determinant leads, and localised orbitals make the error
    estimate too low."""
    if kind in (Kind.NATURAL, Kind.LOCALIZED):
        return Plan((Kind(kind),))
    steps = int(min(growth / _TRIALS_A_STEP, _MOST_STEPS))
    if kind == "optimized":
        steps = _MOST_STEPS
    if leading_weight < WEAK:
        return Plan((Kind.NATURAL,), steps if kind == "optimized" else 0)
    is_tried = {
        Kind.NATURAL: True,
        Kind.LOCALIZED: is_real and (kind == "optimized" or growth >= _WORTH_LOCALIZING),
        Kind.LZ: is_real and kind == "auto" and growth >= _WORTH_LZ,
    }
    return Plan(
        tuple(trial for trial in Kind if is_tried[trial]),
        steps if steps >= _FEWEST_STEPS else 0,
        states == 1 and (kind == "optimized" or growth >= _WORTH_COMPACTING),
    )


def compared(plan: Plan, growth: float, is_linear: bool) -> list[Kind]:
    """Those of the plan's trials that are made, once it is known whether there is an axis."""
    if not is_linear:
        return [kind for kind in plan.trials if kind is not Kind.LZ]
    is_long = growth >= _WORTH_LOCALIZING_A_LINE
    return [kind for kind in plan.trials if kind is not Kind.LOCALIZED or is_long]
