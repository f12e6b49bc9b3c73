"""The stages of an extrapolation that a finished wavefunction still lacks."""

import dataclasses

import numpy as np

from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.state import budget
from cdfci_hpc.solver.state.scores import bins_for_growth
from cdfci_hpc.solver.sweep.extrapolation import STAGES, stages_of
from cdfci_hpc.solver.sweep.schedule import Phase, Relax, Schedule
from cdfci_hpc.solver.sweep.sector import Sector

_SHRINK = 3


def _largest_part(sector: Sector) -> Sector | None:
    psi, size = sector.psi, stages_of(sector.levels)[0].size // _SHRINK
    if size < 100 * psi.states or size > 2 * (budget.capacity(psi, 0) - psi.size):
        return None
    largest = np.argpartition(-np.abs(psi.c).max(axis=1), size)[:size]
    schedule = Schedule(
        Phase.RELAXING,
        began_with=Relax(np.abs(sector.levels[-1].outside[: psi.states]).tolist()),
        cut=sector.schedule.cut + bins_for_growth(psi.size / size),
        gap=sector.schedule.gap,
    )
    return Sector(psi.copy_of(psi.engine.team.agree(largest), psi.penalty), schedule)


def complete(sector: Sector, goal: Goal) -> None:
    """Makes the correction of c as it stands, and any missing stages from its largest entries."""
    goal = Goal(goal.tolerance, pt2=True, pt2_epsilon=goal.pt2_epsilon)
    sector.finish_move()
    if not sector.has_pt2(goal):
        sector.survey(goal)
    while len(stages_of(sector.levels)) < STAGES:
        smaller = sector.smaller = sector.smaller or _largest_part(sector)
        if smaller is None:
            return
        while not smaller.levels:
            smaller.advance(goal)
        levels = tuple(sorted(sector.levels + smaller.levels, key=lambda level: level.size))
        sector.schedule, sector.smaller = dataclasses.replace(sector.schedule, levels=levels), None
