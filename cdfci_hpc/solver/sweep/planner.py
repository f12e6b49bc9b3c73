"""The next move of a sector, as a plain function of its schedule and of what is seen of it."""

import math
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.state import screening
from cdfci_hpc.solver.state.scores import bins_for_growth, total_score
from cdfci_hpc.solver.sweep import growth, relaxation, trimming
from cdfci_hpc.solver.sweep.estimate import slowness
from cdfci_hpc.solver.sweep.pace import Allowance
from cdfci_hpc.solver.sweep.relaxation import SMALL
from cdfci_hpc.solver.sweep.schedule import (
    Complete,
    Grow,
    Move,
    Phase,
    Relax,
    Rest,
    Schedule,
    Step,
    Survey,
    Trim,
)

_LEAST_ROOM = 0.03
"""Of the size. A smaller growth would not pay for its survey."""


@dataclass(frozen=True)
class Seen:
    """A wavefunction, as far as the planner needs to know it."""

    size: int
    energies: Floats
    inside: Floats
    """By state, the second-order energy that steps inside the support could give."""
    scores: Array
    """The histogram of that."""
    worths: Array
    """The histogram of what each determinant's loss would cost."""
    epsilon: float
    """The screening that the goal asks of a survey."""
    candidates: Array | None = None
    """The histogram of the determinants that could be added."""
    first_bin: int = 0
    """Below which the survey kept none."""
    room: float = math.inf
    """For how many of them."""
    time: Allowance = Allowance()  # noqa: RUF009


def errors(schedule: Schedule, energies: Floats) -> Floats:
    """The last survey's estimate, less what has been gained since."""
    if not schedule.levels:
        return np.full(len(energies), np.inf)
    level = schedule.levels[-1]
    estimated = level.column("error", len(energies))
    gained = level.column("energy", len(energies)) - energies
    return np.asarray(np.maximum(estimated - gained, estimated / 4))


def is_trusted(schedule: Schedule, size: int, energies: Floats, tolerance: float) -> bool:
    """Whether the last survey looked closely enough to vouch for this tolerance."""
    if not schedule.levels or not (level := schedule.levels[-1]).is_fine:
        return False
    if level.epsilon > screening.trusted(tolerance):
        return False
    # Steps since then can be taken off the estimate, unless they have all but refuted it.
    still_holds = (4 * errors(schedule, energies) > level.column("error", len(energies))).all()
    return schedule.is_surveyed or (size >= SMALL and bool(still_holds))


def has_pt2(schedule: Schedule, goal: Goal) -> bool:
    """Whether the last level is the correction that is asked for, of c as it is now."""
    if not goal.pt2 or not schedule.is_surveyed or not (level := schedule.levels[-1]).characters:
        return False
    is_sampled = any(level.standard_error)
    return level.epsilon == (goal.pt2_epsilon or 0) and not (is_sampled and goal.pt2_epsilon == 0)


def survey(
    schedule: Schedule, size: int, epsilon: float, goal: Goal, is_level: bool = True
) -> Survey:
    exact = goal.pt2 and is_level
    may_sample = exact and goal.pt2_epsilon is None
    factor = growth.largest(size, schedule.is_aimed and not goal.pt2)
    first_bin, wanted = schedule.cut - bins_for_growth(factor), growth.candidates(size, factor)
    epsilon = 0.0 if may_sample else epsilon
    return Survey(epsilon, first_bin, wanted, goal.tolerance, exact, is_level, may_sample)


def _need(schedule: Schedule, seen: Seen, goal: Goal) -> growth.Need:
    levels, states, tolerance = schedule.levels, len(seen.energies), goal.tolerance
    left, gain = errors(schedule, seen.energies), math.inf
    if goal.pt2:
        gain = growth.gain_to_uncertainty(levels, states, tolerance)
    elif is_trusted(schedule, seen.size, seen.energies, tolerance):
        gain = growth.gain_to_tolerance(left, tolerance)
    if goal.energy is not None and states == 1:
        gain = min(gain, seen.energies[0] - goal.energy)
    score = float(gain / schedule.yield_ratio - seen.inside.sum())
    if goal.pt2:
        return growth.Need(score, least_factor=growth.LEAST_PT2_GROWTH)
    return growth.Need(score, growth.factor_to_tolerance(levels, left, tolerance))


def _without_room(schedule: Schedule, seen: Seen, goal: Goal, candidates: Array) -> Move:
    if not schedule.is_surveyed:
        return survey(schedule, seen.size, seen.epsilon, goal)
    level = schedule.levels[-1]
    missing = sum(level.second_order(n) for n in range(len(seen.energies)))
    before = np.array(schedule.before_exchange or [math.inf] * len(seen.energies))
    gained = float((before[: len(seen.energies)] - seen.energies).sum())
    first_bin = trimming.exchange_bin(seen.worths, candidates, seen.first_bin, missing, gained)
    if first_bin is not None and seen.size >= SMALL and goal.size == math.inf:
        is_late = seen.time.growth(1.0, reaches_goal=True, least=1.0) is None
        return Rest(for_memory=False) if is_late else Trim(first_bin, makes_room=True)
    negligible = np.abs(level.column("outside", len(seen.energies))) / 20
    slow = slowness(seen.energies, schedule.gap, goal.tolerance)
    is_relaxed = relaxation.is_relaxed(seen.inside, negligible, slow, seen.size, goal)
    if is_relaxed or isinstance(schedule.began_with, Relax):
        return Rest(for_memory=True)
    return Relax((negligible / 2).tolist())


def _growth(schedule: Schedule, seen: Seen, goal: Goal, candidates: Array) -> Move:
    most, need = min(seen.room, goal.steps), _need(schedule, seen, goal)
    cut, is_last = growth.choose_cut(candidates, seen.size, most, need)
    cut = max(cut, seen.first_bin)
    has_lost_all = not candidates[cut:].any() and candidates.any()
    is_exchange = schedule.phase is Phase.MAKING_ROOM
    is_cramped = seen.room < _LEAST_ROOM * seen.size and not is_exchange
    if has_lost_all or is_cramped or candidates[cut:].sum() > seen.room:
        return _without_room(schedule, seen, goal, candidates)
    planned = 1 + int(candidates[cut:].sum()) / seen.size
    factor = planned if is_exchange else seen.time.growth(planned, is_last, need.least_factor)
    if factor is None:
        return Rest(for_memory=False)
    if factor != planned:
        cut, is_last = growth.cut_for(candidates, seen.size, most, factor), False
    cut = max(cut, seen.first_bin)
    scores = total_score(candidates, cut)
    outside = np.abs(schedule.levels[-1].column("outside", len(seen.energies)))
    left = max(1 - scores / max(float(outside.sum()), 1e-300), 0.1)
    is_aimed = is_last and seen.size >= SMALL
    has_spare_room = seen.room > 2 * int(candidates[cut:].sum())
    return Grow(
        cut,
        scores and scores + float(seen.inside.sum()),
        (left * outside).tolist(),
        is_aimed,
        is_aimed and goal.energy is not None and has_spare_room,
    )


def _relaxing_step(schedule: Schedule, seen: Seen, goal: Goal) -> Step | None:
    assert isinstance(schedule.began_with, Grow | Relax)
    left = errors(schedule, seen.energies).max()
    missing = left - goal.tolerance if schedule.is_aimed else math.inf
    if goal.energy is not None:
        missing = min(missing, seen.energies[0] - goal.energy)
    is_goal_inside = 0 < missing < seen.inside[0] / 2
    outside = np.array(schedule.began_with.outside[: len(seen.inside)]) * (not is_goal_inside)
    slow = slowness(seen.energies, schedule.gap, goal.tolerance)
    if relaxation.is_relaxed(seen.inside, outside, slow, seen.size, goal):
        return None
    if schedule.relaxing_steps >= schedule.most_relaxing_steps or not seen.time.for_a_step:
        return None
    return Step(relaxation.first_bin(seen.scores, seen.size, schedule.relaxing_steps, goal))


def _trim(schedule: Schedule, seen: Seen) -> Trim | None:
    """A level that was sized to reach the goal needs all that it has."""
    is_grown = isinstance(schedule.began_with, Grow) and not schedule.is_aimed
    if not is_grown or seen.size < SMALL or not seen.time.for_a_step:
        return None
    first_bin = trimming.trim_bin(seen.worths, schedule.cut, schedule.levels[-1].size)
    return None if first_bin is None else Trim(first_bin)


def move_in_hand(schedule: Schedule, size: int) -> Move:
    """For a schedule that is midway, where there is no choice."""
    if schedule.move is not None:
        return schedule.move
    if schedule.phase is Phase.EXTENDED:
        return Complete()
    assert isinstance(schedule.began_with, Grow)
    return Step(0 if size < SMALL else schedule.began_with.cut)


def next_move(schedule: Schedule, seen: Seen, goal: Goal) -> Move:
    if schedule.is_midway:
        return move_in_hand(schedule, seen.size)
    if schedule.phase is Phase.RELAXING:
        if step := _relaxing_step(schedule, seen, goal):
            return step
        if seen.candidates is not None and goal.energy is not None:
            return _growth(schedule, seen, goal, seen.candidates)
        if trim := _trim(schedule, seen):
            return trim
    if schedule.phase is Phase.MAKING_ROOM and seen.candidates is not None:
        return _growth(schedule, seen, goal, seen.candidates)
    if not schedule.is_surveyed:
        return survey(schedule, seen.size, seen.epsilon, goal)
    usual = screening.usual(schedule.cut)
    is_within = errors(schedule, seen.energies).max() <= goal.tolerance
    if is_within and not is_trusted(schedule, seen.size, seen.energies, goal.tolerance):
        return survey(schedule, seen.size, min(screening.trusted(goal.tolerance), usual), goal)
    if seen.candidates is not None:
        return _growth(schedule, seen, goal, seen.candidates)
    if has_pt2(schedule, goal):  # which need not be paid for again
        return survey(schedule, seen.size, usual, goal, is_level=False)
    return survey(schedule, seen.size, seen.epsilon, goal)
