"""The selected-CI loop: select, add, iterate, prune.

`next_action` is the whole loop. It is a plain function of a schedule and of some numbers, so that a
run can stop at any action and resume. `SelectedSector.perform` does the work of each.
"""

import math
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.solver.ci.selected import histograms, screening
from cdfci_hpc.solver.ci.selected.space import BinnedResidual
from cdfci_hpc.solver.driver import growth, pruning
from cdfci_hpc.solver.driver.pace import Allowance
from cdfci_hpc.solver.driver.schedule import (
    Action,
    Add,
    Connect,
    Diagonalise,
    Iterate,
    Phase,
    Prune,
    Rest,
    Schedule,
    Select,
)
from cdfci_hpc.solver.error_estimate import slowness
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.tuning import Diagonalisation, Growth

_ROUNDING = 1e-20
"""An internal second-order energy that no iteration would lower."""


@dataclass(frozen=True)
class Observed:
    """A wavefunction, as far as the loop needs to know it."""

    size: int
    energies: Floats
    residual: BinnedResidual
    epsilon: float
    """The screening that the goal asks of a selection."""
    time: Allowance
    candidates: Array | None = None
    """The histogram of the determinants that could be added."""
    first_bin: int = 0
    """Below which the selection kept none."""
    room: float = math.inf
    """For how many of them."""


def next_action(schedule: Schedule, now: Observed, goal: Goal) -> Action:
    if schedule.is_midway:  # new determinants get their b, and then their first iteration
        return action_in_flight(schedule, now.size)
    action: Action | None = None
    match schedule.phase:
        case Phase.SELECTED | Phase.MEMORY_FULL:
            action = _select_finer(schedule, now, goal) or _add(schedule, now, goal)
        case Phase.DIAGONALISING:
            action = _iterate(schedule, now, goal)
            if goal.energy is not None:  # the runners-up may yet reach it
                action = action or _add(schedule, now, goal)
            action = action or _prune(schedule, now)
        case Phase.MAKING_ROOM:
            action = _add(schedule, now, goal)
    return action or _select(schedule, now, goal)


def action_in_flight(schedule: Schedule, size: int) -> Action:
    if schedule.action is not None:
        return schedule.action
    if schedule.phase is Phase.ADDED:
        return Connect()
    assert isinstance(schedule.began_with, Add)
    return Iterate(0 if size < Diagonalisation.SMALL else schedule.began_with.first_bin)


def is_trusted(schedule: Schedule, size: int, energies: Floats, tolerance: float) -> bool:
    """Whether the last selection looked closely enough to vouch for this tolerance."""
    if not schedule.history or not (last := schedule.history[-1]).is_fine:
        return False
    if last.epsilon > screening.trusted(tolerance):
        return False
    # Gains since then can be taken off the estimate, unless they have all but refuted it.
    still_holds = (4 * schedule.errors(energies) > last.column("error", len(energies))).all()
    return schedule.is_selected or (size >= Diagonalisation.SMALL and bool(still_holds))


def has_pt2(schedule: Schedule, goal: Goal) -> bool:
    """Whether the last macro-iteration has the correction that is asked for, of c as it is now."""
    if not goal.pt2 or not schedule.is_selected or not (last := schedule.history[-1]).signatures:
        return False
    is_sampled = any(last.standard_error)
    return last.epsilon == (goal.pt2_epsilon or 0) and not (is_sampled and goal.pt2_epsilon == 0)


def selection(
    schedule: Schedule, size: int, epsilon: float, goal: Goal, is_recorded: bool = True
) -> Select:
    exact = goal.pt2 and is_recorded
    may_sample = exact and goal.pt2_epsilon is None
    factor = growth.largest(size, schedule.is_aimed and not goal.pt2)
    first_bin = schedule.threshold_bin - histograms.bins_for_growth(factor)
    wanted, epsilon = growth.candidates(size, factor), 0.0 if may_sample else epsilon
    return Select(epsilon, first_bin, wanted, goal.tolerance, exact, is_recorded, may_sample)


def _select(schedule: Schedule, now: Observed, goal: Goal) -> Select:
    if has_pt2(schedule, goal):  # which need not be paid for again
        return selection(schedule, now.size, screening.usual(schedule.threshold_bin), goal, False)
    return selection(schedule, now.size, now.epsilon, goal)


def _select_finer(schedule: Schedule, now: Observed, goal: Goal) -> Select | None:
    """If the error is within the tolerance by a selection that is too coarse to vouch for that."""
    is_within = schedule.errors(now.energies).max() <= goal.tolerance
    if not is_within or is_trusted(schedule, now.size, now.energies, goal.tolerance):
        return None
    epsilon = min(screening.trusted(goal.tolerance), screening.usual(schedule.threshold_bin))
    return selection(schedule, now.size, epsilon, goal)


def _need(schedule: Schedule, now: Observed, goal: Goal) -> growth.Need:
    history, states, tolerance = schedule.history, len(now.energies), goal.tolerance
    errors, gain = schedule.errors(now.energies), math.inf
    if goal.pt2:
        gain = growth.gain_to_uncertainty(history, states, tolerance)
    elif is_trusted(schedule, now.size, now.energies, tolerance):
        gain = growth.gain_to_tolerance(errors, tolerance)
    if goal.energy is not None and states == 1:
        gain = min(gain, now.energies[0] - goal.energy)
    contribution = float(gain / schedule.yield_ratio - now.residual.pt2.sum())
    if goal.pt2:
        return growth.Need(contribution, math.inf, Growth.LEAST_PT2_FACTOR)
    return growth.Need(contribution, growth.factor_to_tolerance(history, errors, tolerance))


def _add(schedule: Schedule, now: Observed, goal: Goal) -> Action | None:
    """Or what is left to do where the memory or the time has no room. None without candidates."""
    if (candidates := now.candidates) is None:
        return None
    most, need = min(now.room, goal.updates), _need(schedule, now, goal)
    first, is_last = growth.choose_bin(candidates, now.size, most, need)
    first, is_exchange = max(first, now.first_bin), schedule.phase is Phase.MAKING_ROOM
    added = int(candidates[first:].sum())
    is_cramped = now.room < Growth.LEAST_ROOM * now.size and not is_exchange
    if (not added and candidates.any()) or is_cramped or added > now.room:
        return _without_room(schedule, now, goal, candidates)
    planned = 1 + added / now.size
    factor = planned if is_exchange else now.time.growth(planned, is_last, need.least_factor)
    if factor is None:
        return Rest(for_memory=False)
    if factor != planned:
        first = max(growth.bin_for(candidates, now.size, most, factor), now.first_bin)
    contribution = histograms.total_contribution(candidates, first)
    external = np.abs(schedule.history[-1].column("external", len(now.energies)))
    left = max(1 - contribution / max(float(external.sum()), 1e-300), 0.1)
    is_aimed = is_last and factor == planned and now.size >= Diagonalisation.SMALL
    keeps_more = is_aimed and goal.energy is not None and now.room > 2 * added
    promise = contribution and contribution + float(now.residual.pt2.sum())
    return Add(first, promise, (left * external).tolist(), is_aimed, keeps_more)


def _without_room(schedule: Schedule, now: Observed, goal: Goal, candidates: Array) -> Action:
    if not schedule.is_selected:
        return selection(schedule, now.size, now.epsilon, goal)
    last, states, costs = schedule.history[-1], len(now.energies), now.residual.removal_costs
    missing = sum(last.second_order(n) for n in range(states))
    before = np.array(schedule.before_exchange or [math.inf] * states)
    gained = float((before[:states] - now.energies).sum())
    first_bin = pruning.exchange_bin(costs, candidates, now.first_bin, missing, gained)
    if first_bin is not None and now.size >= Diagonalisation.SMALL and goal.size == math.inf:
        is_late = now.time.growth(1.0, reaches_goal=True, least=1.0) is None
        return Rest(for_memory=False) if is_late else Prune(first_bin, makes_room=True)
    negligible = np.abs(last.column("external", states)) / 20
    was_tried = isinstance(schedule.began_with, Diagonalise)
    if was_tried or _is_diagonalised(schedule, now, negligible, goal):
        return Rest(for_memory=True)
    return Diagonalise((negligible / 2).tolist())


def _is_diagonalised(schedule: Schedule, now: Observed, external: Floats, goal: Goal) -> bool:
    """internal <= max(share * external, floor) / slowness"""
    is_small = now.size < Diagonalisation.SMALL
    share = Diagonalisation.TIGHT if is_small or goal.pt2 else Diagonalisation.LOOSE
    enough = np.maximum(share * external, goal.tolerance * (1e-3 if is_small else 5e-2))
    slow = slowness(now.energies, schedule.gap, goal.tolerance)
    return bool((now.residual.pt2 <= np.maximum(enough / slow, 1e-26)).all())


def _iterate(schedule: Schedule, now: Observed, goal: Goal) -> Iterate | None:
    began, internal, counts = schedule.began_with, now.residual.pt2, now.residual.contributions
    assert isinstance(began, Add | Diagonalise)
    error = schedule.errors(now.energies).max()
    missing = error - goal.tolerance if schedule.is_aimed else math.inf
    if goal.energy is not None:
        missing = min(missing, now.energies[0] - goal.energy)
    is_goal_internal = 0 < missing < internal[0] / 2
    external = np.array(began.external[: len(internal)]) * (not is_goal_internal)
    most = schedule.most_iterations if isinstance(began, Add) else Diagonalisation.LAST_LIMIT
    is_over = schedule.iterations >= most or not now.time.for_an_iteration
    is_spare = now.time.has_time_over and not schedule.is_aimed and internal.max() > _ROUNDING
    if is_over or (_is_diagonalised(schedule, now, external, goal) and not is_spare):
        return None
    least = histograms.first_bin_holding(counts, goal.updates) - 1
    is_slow = schedule.iterations >= Diagonalisation.PARTIAL_ITERATIONS
    if is_slow or now.size < Diagonalisation.SMALL:
        return Iterate(max(least, 0))
    wanted = Diagonalisation.UPDATED * histograms.total_contribution(counts)
    half = histograms.first_bin_holding(counts, now.size / 2) - 1
    return Iterate(max(least, half, histograms.first_bin_contributing(counts, wanted)))


def _prune(schedule: Schedule, now: Observed) -> Prune | None:
    """A space that was sized to reach the goal needs all that it has."""
    is_grown = isinstance(schedule.began_with, Add) and not schedule.is_aimed
    if not is_grown or now.size < Diagonalisation.SMALL or not now.time.for_an_iteration:
        return None
    costs, last_size = now.residual.removal_costs, schedule.history[-1].size
    first_bin = pruning.first_bin(costs, schedule.threshold_bin, last_size)
    return None if first_bin is None else Prune(first_bin)
