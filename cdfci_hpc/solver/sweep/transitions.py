"""The schedule after each kind of move."""

import dataclasses
from typing import Any

import numpy as np

from cdfci_hpc.solver.state.scores import BINS_PER_DOUBLING
from cdfci_hpc.solver.sweep.estimate import Level, with_errors
from cdfci_hpc.solver.sweep.schedule import (
    LOWEST_CUT,
    MOST_PATIENCE,
    Grow,
    Phase,
    Relax,
    Schedule,
    Trim,
)


def entering(phase: Phase, schedule: Schedule, **changes: Any) -> Schedule:
    return dataclasses.replace(schedule, phase=phase, move=None, **changes)


def after_survey(schedule: Schedule, level: Level) -> Schedule:
    """A level takes the place of earlier ones that are about as large."""
    earlier = tuple(other for other in schedule.levels if 1.02 * other.size < level.size)
    patience = schedule.patience
    if schedule.relaxing_steps >= patience:
        patience = min(2 * patience, MOST_PATIENCE)
    levels = with_errors((*earlier, level))
    return entering(Phase.SURVEYED, schedule, levels=levels, patience=patience, relaxing_steps=0)


def after_growth(schedule: Schedule, move: Grow) -> Schedule:
    """With no candidates, the next survey looks further down."""
    cut = max(LOWEST_CUT, min(move.cut, schedule.cut + 2 * BINS_PER_DOUBLING))
    phase = Phase.EXTENDED if move.promise else Phase.RELAXING
    return entering(phase, schedule, began_with=move, cut=cut, relaxing_steps=0)


def after_relax(schedule: Schedule, move: Relax) -> Schedule:
    return entering(Phase.RELAXING, schedule, began_with=move, relaxing_steps=0)


def after_trim(schedule: Schedule, move: Trim) -> Schedule:
    if move.makes_room:
        return entering(Phase.MAKING_ROOM, schedule, before_exchange=schedule.levels[-1].energy)
    return entering(Phase.TRIMMED, schedule)


def after_step(schedule: Schedule, moved: int, gained: float) -> Schedule:
    steps = schedule.steps + moved
    if schedule.phase is not Phase.COMPLETED:
        count = schedule.relaxing_steps + 1
        return entering(Phase.RELAXING, schedule, steps=steps, relaxing_steps=count)
    assert isinstance(schedule.began_with, Grow)
    ratio = float(np.clip(gained / schedule.began_with.promise, 0.5, 3))
    return entering(Phase.RELAXING, schedule, steps=steps, yield_ratio=ratio)
