"""How much a choice of orbitals may cost, from what a first short run says of the long one."""

import math
from dataclasses import dataclass

from cdfci_hpc.solver.driver.growth import decay
from cdfci_hpc.solver.error_estimate import History
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.tuning import OrbitalTrials


@dataclass(frozen=True)
class Plan:
    trials: tuple[Kind, ...]
    """The kinds of orbitals to compare."""
    steps: int = 0
    """At most, of the optimisation that starts from the best of them."""
    compacts: bool = False
    """Whether the natural orbitals are `compacted`."""


def expected_growth(history: History, column: int, goal: Goal) -> float:
    """The run's last size over the trial's: (error now / error at the goal) ^ (1 / decay)."""
    last, error = history[-1], history[-1].second_order(column)
    uncertain_share = OrbitalTrials.PT2_SHARE + error / OrbitalTrials.PT2_SCALE if goal.pt2 else 1
    left = goal.tolerance / uncertain_share
    if goal.energy is not None:
        left = max(left, goal.energy - (last.energy[column] - error))
    factor = math.pow(max(error / left, 1.0), 1 / (OrbitalTrials.SLOWING * decay(history, column)))
    return min(factor, goal.updates / last.size)


def least_gain(kind: str, history: History, column: int) -> float:
    """A step must save a share of the determinants. In energy, that is the share of decay * E2."""
    saving = {"auto": OrbitalTrials.AUTO_SAVING, "optimized": OrbitalTrials.OPTIMIZED_SAVING}
    return saving.get(kind, 0) * decay(history, column) * history[-1].second_order(column)


def plan_for(kind: str, growth: float, is_strong: bool, states: int, is_real: bool) -> Plan:
    """Under strong correlation no determinant leads, and localised orbitals make the error
    estimate too low."""
    if kind in (Kind.NATURAL, Kind.LOCALIZED):
        return Plan((Kind(kind),))
    steps = int(min(growth / OrbitalTrials.TRIALS_A_STEP, OrbitalTrials.MOST_STEPS))
    if kind == "optimized":
        steps = OrbitalTrials.MOST_STEPS
    if is_strong:
        return Plan((Kind.NATURAL,), steps if kind == "optimized" else 0)
    localizes = is_real and (kind == "optimized" or growth >= OrbitalTrials.WORTH_LOCALIZING)
    tries_lz = is_real and kind == "auto" and growth >= OrbitalTrials.WORTH_LZ
    return Plan(
        (Kind.NATURAL, *[Kind.LOCALIZED] * localizes, *[Kind.LZ] * tries_lz),
        steps if steps >= OrbitalTrials.FEWEST_STEPS else 0,
        states == 1 and (kind == "optimized" or growth >= OrbitalTrials.WORTH_COMPACTING),
    )


def compared(plan: Plan, growth: float, is_linear: bool) -> list[Kind]:
    """Those of the plan's trials that are made, once it is known whether there is an axis."""
    if not is_linear:
        return [kind for kind in plan.trials if kind is not Kind.LZ]
    is_long = growth >= OrbitalTrials.WORTH_LOCALIZING_A_LINE
    return [kind for kind in plan.trials if kind is not Kind.LOCALIZED or is_long]
