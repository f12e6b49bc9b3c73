"""The stages of an extrapolation that a finished wavefunction still lacks.

They are grown again, from a few of its largest coefficients. A large part cut from it would have
better determinants than a growth finds, and lie on another curve than the wavefunction itself.
"""

import dataclasses

import numpy as np

from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.state.largest import heaviest_rows
from cdfci_hpc.solver.state.scores import bins_for_growth
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.sweep import correction
from cdfci_hpc.solver.sweep.estimate import Level
from cdfci_hpc.solver.sweep.extrapolation import FEWEST_STAGES, stages_of
from cdfci_hpc.solver.sweep.schedule import Phase, Relax, Schedule
from cdfci_hpc.solver.sweep.selected import SelectedSector

_NEAREST, _FARTHEST = 2.2, 6.0
"""The last new stage is between these times smaller than the first that is there."""
_SEED_SHARE, _SEED_PER_STATE, _LARGEST_SEED = 1 / 60, 30, 2000


def _seed(sector: SelectedSector, most: int) -> SelectedSector | None:
    psi = sector.psi
    size = max(min(int(_SEED_SHARE * most), _LARGEST_SEED), _SEED_PER_STATE * psi.states)
    if 4 * size > most:
        return None
    schedule = Schedule(
        Phase.RELAXING,
        began_with=Relax(np.abs(sector.levels[-1].outside[: psi.states]).tolist()),
        cut=min(sector.schedule.cut + bins_for_growth(psi.size / size), Schedule().cut),
        gap=sector.schedule.gap,
    )
    rows = heaviest_rows(psi, size)
    given = (psi.problem, psi.irrep, psi.parity, psi.keys(rows), psi.c[rows], psi.penalty)
    return SelectedSector(SelectedWavefunction.spanned_by(*given), schedule)


def _grow_earlier_stages(sector: SelectedSector, goal: Goal) -> None:
    first = stages_of(sector.levels)[0].size
    goal = dataclasses.replace(goal, size=int(first / _NEAREST))
    smaller = sector.smaller = sector.smaller or _seed(sector, int(goal.size))
    if smaller is None:
        return

    def merged() -> tuple[Level, ...]:
        return tuple(sorted(sector.levels + smaller.levels[1:], key=lambda level: level.size))

    while smaller.can_move:
        is_near = smaller.has_pt2(goal) and _FARTHEST * smaller.psi.size > first
        if is_near and len(stages_of(merged())) >= FEWEST_STAGES:
            break
        smaller.advance(goal)
    sector.schedule = dataclasses.replace(sector.schedule, levels=merged())
    sector.smaller = None


def complete(
    sector: SelectedSector, goal: Goal, is_closing: bool = False, may_grow: bool = True
) -> None:
    """Makes the correction of c as it stands, and any stages that are missing before it."""
    goal = Goal(goal.tolerance, pt2=True, pt2_epsilon=goal.pt2_epsilon)
    sector.finish_move()
    if not sector.has_pt2(goal) or (
        is_closing and not correction.is_precise(sector.levels[-1], goal.tolerance)
    ):
        sector.survey(goal, is_closing=is_closing)
    if may_grow and len(stages_of(sector.levels)) < FEWEST_STAGES:
        _grow_earlier_stages(sector, goal)
