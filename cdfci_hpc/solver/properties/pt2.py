"""The Epstein-Nesbet correction of a finished run, with the stages that its extrapolation needs."""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.solver.goal import Goal
from cdfci_hpc.solver.state import budget
from cdfci_hpc.solver.sweep.extrapolation import STAGES, extrapolate, stages_of
from cdfci_hpc.solver.sweep.sector import Sweep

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


def complete(sweep: Sweep, goal: Goal) -> None:
    """Makes the correction of c as it stands, and any missing stages from its largest entries."""
    if not sweep.has_pt2(goal):
        sweep.survey(goal)
    psi = sweep.psi
    while len(stages := stages_of(sweep.levels)) < STAGES:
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
    levels, offset = stages_of(sweep.levels), sweep.psi.problem.offset
    if not levels or (last := levels[-1]).screening is None:
        return None
    limit, uncertainty = extrapolate(sweep.levels, column)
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
