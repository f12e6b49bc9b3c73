"""The Epstein-Nesbet correction, and the extrapolation of E + PT2 to a correction of zero."""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.solver import budget
from cdfci_hpc.solver.estimate import Level, estimated_error
from cdfci_hpc.solver.sweep import Goal, Sweep

STAGES = 3
"""An extrapolation takes two stages, and its uncertainty a third."""
_SPACING = 1.8
"""Stages closer in size than this would give a slope that is mostly noise."""
_SHRINK = 3


@dataclass(frozen=True)
class Stage:
    coefficients: int
    energy: float
    correction: float


@dataclass(frozen=True)
class PT2:
    correction: float
    total: float
    extrapolated: float
    uncertainty: float
    """Of `extrapolated`."""
    epsilon: float
    """Terms with |c_k H_jk| up to this were dropped, for c of norm 1."""
    screening_error: float
    """A bound on what that changed: the larger of the change at four times epsilon, and the
    modelled energy of the dropped terms."""
    stages: tuple[Stage, ...]


def _stages(levels: list[Level]) -> list[Level]:
    """Smallest first."""
    chosen: list[Level] = []
    for level in reversed(levels):
        if level.screening is not None and (not chosen or _SPACING * level.size <= chosen[-1].size):
            chosen.append(level)
    return chosen[::-1]


def _limit(earlier: Level, later: Level, column: int) -> float:
    """Where the line through two stages, energy against second-order energy, meets zero."""
    x = [level.second_order(column) for level in (earlier, later)]
    slope = (earlier.energy[column] - later.energy[column]) / (x[0] - x[1]) if x[0] > x[1] else 1.0
    return later.energy[column] - slope * x[1]


def extrapolate(sweep: Sweep, column: int) -> tuple[float, float]:
    """The limit, in the kernel's terms, and its uncertainty."""
    stages = _stages(sweep.levels)
    last = stages[-1]
    second_order = last.second_order(column)
    total = last.energy[column] - second_order
    plain = float(estimated_error(stages, sweep.psi.states)[column])
    if len(stages) < STAGES:
        return total, plain
    earlier, limit = (_limit(stages[n - 1], stages[n], column) for n in (-2, -1))
    # The last limit's own error, what curvature could add, and what is unconverged inside.
    curvature = 0.25 * abs(limit - total) + second_order * min(0.01 + 15 * second_order, 0.08)
    uncertainty = 0.5 * abs(limit - earlier) + curvature + last.inside[column]
    return (limit, uncertainty) if uncertainty < plain else (total, plain)


def is_current(sweep: Sweep) -> bool:
    return sweep.outside is not None and sweep.levels[-1].screening is not None


def complete(sweep: Sweep, goal: Goal) -> None:
    """Makes the correction of c as it stands, and any missing stages from its largest entries."""
    if not is_current(sweep):
        sweep.survey(goal)
    psi = sweep.psi
    while len(stages := _stages(sweep.levels)) < STAGES:
        size = stages[0].size // _SHRINK
        if size < 100 * psi.states or size > 2 * (budget.capacity(psi, 0) - psi.size):
            return
        largest = np.argpartition(-np.abs(psi.c).max(axis=1), size)[:size]
        smaller = Sweep(psi.copy_of(psi.engine.team.agree(largest), psi.penalty))
        smaller.cut, smaller.gap = sweep.cut, sweep.gap
        smaller.relax_and_survey(
            goal, np.abs(sweep.levels[-1].outside[: psi.states]), psi.size / size
        )
        sweep.levels = sorted([*sweep.levels, *smaller.levels], key=lambda level: level.size)


def report(sweep: Sweep, column: int, energy: float) -> PT2 | None:
    """From the last stage. The correction also takes back what a spin penalty added."""
    levels, offset = _stages(sweep.levels), sweep.psi.problem.offset
    if not levels or (last := levels[-1]).screening is None:
        return None
    limit, uncertainty = extrapolate(sweep, column)
    total = last.energy[column] + offset - last.outside[column]
    stages = tuple(Stage(s.size, s.energy[column] + offset, -s.outside[column]) for s in levels)
    return PT2(
        total - energy,
        total,
        limit + offset,
        uncertainty,
        last.epsilon,
        last.screening[column],
        stages,
    )
