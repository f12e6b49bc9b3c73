"""The next action, with no kernel and no wavefunction."""

import dataclasses
import json

import numpy as np
import pytest

from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.solver.ci.selected.space import BinnedResidual
from cdfci_hpc.solver.driver.loop import Observed, next_action
from cdfci_hpc.solver.driver.pace import Allowance, Pace
from cdfci_hpc.solver.driver.schedule import (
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
from cdfci_hpc.solver.error_estimate import MacroIteration
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.store.sectors import restored_schedule, stored_schedule

SIZE, GOAL = 100_000, Goal(1e-9)
CANDIDATES = np.where((np.arange(BINS) >= 1400) & (np.arange(BINS) < 1500), 4000, 0).astype(
    np.uint64
)
COSTS = np.roll(CANDIDATES, 100) // 4
FOUND = MacroIteration(SIZE, [-0.3], [1e-3], [1e-4], [1e-6], [1.0], None, 1e-6, [0.9], is_fine=True)
SELECTED = Schedule(threshold_bin=1500).after_selection(FOUND)


def seen(internal=1e-6, costs=COSTS, **changes):
    residual = BinnedResidual(np.array([internal]), CANDIDATES, costs)
    plain = Observed(SIZE, np.array([-0.3]), residual, 1e-6, Allowance())
    return dataclasses.replace(plain, **changes)


def growth_of(action):
    return 1 + CANDIDATES[action.first_bin :].sum() / SIZE


def test_the_cycle():
    assert isinstance(next_action(Schedule(), seen(), GOAL), Select)
    growth = next_action(SELECTED, seen(candidates=CANDIDATES), GOAL)
    assert growth_of(growth) == pytest.approx(3.3, abs=0.05)
    schedule = SELECTED.after_adding(growth)
    assert next_action(schedule, seen(), GOAL) == Connect()
    schedule = schedule.entering(Phase.CONNECTED)
    assert next_action(schedule, seen(), GOAL) == Iterate(growth.first_bin)
    schedule = schedule.after_iteration(SIZE, 5e-4)
    assert isinstance(next_action(schedule, seen(internal=1e-3), GOAL), Iterate)
    assert isinstance(next_action(schedule, seen(internal=1e-7), GOAL), Select)


def test_a_schedule_is_saved_as_it_is_and_its_action_is_taken_up_again():
    growth = next_action(SELECTED, seen(candidates=CANDIDATES), GOAL)
    schedule = dataclasses.replace(SELECTED.after_adding(growth), action=Iterate(1234))
    restored = restored_schedule(json.loads(json.dumps(stored_schedule(schedule))))
    assert (restored, next_action(restored, seen(), Goal(1.0))) == (schedule, Iterate(1234))


def test_without_room_the_space_is_diagonalised_once():
    cramped = seen(internal=1e-3, candidates=CANDIDATES, room=0)
    action = next_action(SELECTED, cramped, GOAL)
    assert isinstance(action, Diagonalise)
    again = SELECTED.diagonalising(action).after_selection(FOUND)
    assert next_action(again, cramped, GOAL) == Rest(for_memory=True)


@pytest.mark.parametrize(
    ("time", "factor"),
    [
        (Allowance(100), 3.3),
        (Allowance(4.2), 4.2),
        (Allowance(2.0, is_resumable=True), 2.0),
        (Allowance(1.2), 1.2),
        (Allowance(1.2, is_resumable=True, is_early=True), 3.3),
        (Allowance(1.2, is_resumable=True), None),
        (Allowance(1.0, is_early=True), None),
    ],
)
def test_the_last_growth_fits_the_time(time, factor):
    action = next_action(SELECTED, seen(candidates=CANDIDATES, time=time), GOAL)
    if factor is None:
        assert action == Rest(for_memory=False)
    else:
        assert isinstance(action, Add)
        assert growth_of(action) == pytest.approx(factor, abs=0.05)


def test_what_the_time_affords_ends_within_it():
    pace = Pace(SIZE, 60.0, 30.0)
    grown = pace.scaled(int(SIZE * pace.affordable(600, with_selection=True)))
    assert 400 < grown.diagonalisation + grown.selection < 600


def costs_with(poor):
    costs = np.zeros(BINS, np.uint64)
    costs[1000:1100], costs[1600:1700] = poor // 100, (3 * SIZE - poor) // 100
    return costs


@pytest.mark.parametrize(
    ("poor", "left"), [(10_000, 3 * SIZE), (80_000, 220_000), (290_000, 160_000)]
)
def test_pruning_must_pay_for_its_product_and_leave_a_growth(poor, left):
    growth = next_action(SELECTED, seen(candidates=CANDIDATES), GOAL)
    diagonalised = SELECTED.after_adding(growth).entering(Phase.DIAGONALISING)
    action = next_action(diagonalised, seen(size=3 * SIZE, costs=costs_with(poor)), GOAL)
    first_bin = action.first_bin if isinstance(action, Prune) else 0
    assert costs_with(poor)[first_bin:].sum() == pytest.approx(left, rel=0.02)


def test_a_full_memory_exchanges_while_that_gains():
    found = dataclasses.replace(FOUND, external=[1e-9], screened=[0.0], internal=[0.0])
    schedule = Schedule(threshold_bin=1500).after_selection(found)
    full = seen(0.0, candidates=CANDIDATES, room=0, costs=costs_with(150_000) // 3)
    action = next_action(schedule, full, Goal(1e-12))
    assert isinstance(action, Prune) and action.makes_room
    schedule = schedule.after_pruning(action)
    assert isinstance(
        next_action(schedule, dataclasses.replace(full, room=20_000), Goal(1e-12)), Add
    )
    in_vain = schedule.after_selection(found)
    assert next_action(in_vain, full, Goal(1e-12)) == Rest(for_memory=True)
