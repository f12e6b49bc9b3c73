"""How much a choice of orbitals may cost, from what a first short run says of the long one."""

import math
from dataclasses import dataclass

from cdfci_hpc.solver.driver.growth import decay
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.driver.trend import expected_growth
from cdfci_hpc.solver.error_estimate import History
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.tuning import OrbitalTrials, Timing


@dataclass(frozen=True)
class Plan:
    trials: tuple[Kind, ...]
    """The kinds of orbitals to compare."""
    steps: int = 0
    """At most, of the optimisation that starts from the best of them."""
    compacts: bool = False
    """Whether the natural orbitals are `compacted`."""


def length_in_trials(roots: list[Root], goal: Goal) -> float:
    """How many times longer than the trial that found these roots the whole run will be."""
    growth = max(expected_growth(root.sector.history, root.column, goal) for root in roots)
    paces = [s.completed_pace for s in {r.sector for r in roots} if isinstance(s, SelectedSector)]
    seconds = OrbitalTrials.TRIAL_PACES * sum(
        pace.diagonalisation + pace.selection for pace in paces
    )
    length = math.pow(growth, Timing.EXPONENT) * (OrbitalTrials.WITH_PT2 if goal.pt2 else 1)
    return min(length, max(goal.seconds, 0) / max(seconds, 1e-3))


def least_gain(kind: str, history: History, column: int) -> float:
    """A step must save a share of the determinants. In energy, that is the share of decay * E2."""
    saving = {"auto": OrbitalTrials.AUTO_SAVING, "optimized": OrbitalTrials.OPTIMIZED_SAVING}
    return saving.get(kind, 0) * decay(history, column) * history[-1].second_order(column)


def plan_for(
    kind: str, length: float, is_strong: bool, states: int, is_real: bool, is_extended: bool
) -> Plan:
    """Under strong correlation no determinant leads, and localised orbitals make the error
    estimate too low."""
    if kind in (Kind.NATURAL, Kind.LOCALIZED):
        return Plan((Kind(kind),))
    steps = int(min(length / OrbitalTrials.TRIALS_A_STEP, OrbitalTrials.MOST_STEPS))
    if kind == "optimized":
        steps = OrbitalTrials.MOST_STEPS
    if is_strong:
        return Plan((Kind.NATURAL,), steps if kind == "optimized" else 0)
    least = (
        OrbitalTrials.WORTH_LOCALIZING_EXTENDED if is_extended else OrbitalTrials.WORTH_LOCALIZING
    )
    localizes = is_real and (kind == "optimized" or length >= least)
    tries_lz = is_real and kind == "auto" and length >= OrbitalTrials.WORTH_LZ
    return Plan(
        (Kind.NATURAL, *[Kind.LOCALIZED] * localizes, *[Kind.LZ] * tries_lz),
        steps if steps >= OrbitalTrials.FEWEST_STEPS else 0,
        states == 1 and (kind == "optimized" or length >= OrbitalTrials.WORTH_COMPACTING),
    )


def compared(plan: Plan, length: float, is_linear: bool) -> list[Kind]:
    """Those of the plan's trials that are made, once it is known whether there is an axis."""
    if not is_linear:
        return [kind for kind in plan.trials if kind is not Kind.LZ]
    is_long = length >= OrbitalTrials.WORTH_LOCALIZING_A_LINE
    return [kind for kind in plan.trials if kind is not Kind.LOCALIZED or is_long]
