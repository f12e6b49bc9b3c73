"""The next move, with no kernel and no wavefunction."""

import dataclasses
import json

import numpy as np
import pytest

from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.sweep import transitions
from cdfci_hpc.solver.sweep.estimate import Level
from cdfci_hpc.solver.sweep.pace import Allowance, Pace
from cdfci_hpc.solver.sweep.planner import Seen, next_move
from cdfci_hpc.solver.sweep.schedule import (
    Complete,
    Grow,
    Phase,
    Relax,
    Rest,
    Schedule,
    Step,
    Survey,
    Trim,
)

SIZE, GOAL = 100_000, Goal(1e-9)
CANDIDATES = np.where((np.arange(BINS) >= 1400) & (np.arange(BINS) < 1500), 4000, 0).astype(
    np.uint64
)
WORTHS = np.roll(CANDIDATES, 100) // 4
LEVEL = Level(SIZE, [-0.3], [1e-3], [1e-4], [1e-6], [1.0], None, 1e-6, [0.9], is_fine=True)
SURVEYED = transitions.after_survey(Schedule(cut=1500), LEVEL)


def seen(inside=1e-6, **changes):
    plain = Seen(SIZE, np.array([-0.3]), np.array([inside]), CANDIDATES, WORTHS, 1e-6)
    return dataclasses.replace(plain, **changes)


def growth_of(move):
    return 1 + CANDIDATES[move.cut :].sum() / SIZE


def test_the_cycle():
    assert isinstance(next_move(Schedule(), seen(), GOAL), Survey)
    growth = next_move(SURVEYED, seen(candidates=CANDIDATES), GOAL)
    assert growth_of(growth) == pytest.approx(3.3, abs=0.05)
    schedule = transitions.after_growth(SURVEYED, growth)
    assert next_move(schedule, seen(), GOAL) == Complete()
    schedule = transitions.entering(Phase.COMPLETED, schedule)
    assert next_move(schedule, seen(), GOAL) == Step(growth.cut)
    schedule = transitions.after_step(schedule, SIZE, 5e-4)
    assert isinstance(next_move(schedule, seen(inside=1e-3), GOAL), Step)
    assert isinstance(next_move(schedule, seen(inside=1e-7), GOAL), Survey)


def test_a_schedule_is_saved_as_it_is_and_its_move_is_taken_up_again():
    growth = next_move(SURVEYED, seen(candidates=CANDIDATES), GOAL)
    schedule = dataclasses.replace(transitions.after_growth(SURVEYED, growth), move=Step(1234))
    restored = Schedule.from_facts(json.loads(json.dumps(schedule.facts())))
    assert (restored, next_move(restored, seen(), Goal(1.0))) == (schedule, Step(1234))


def test_without_room_the_support_is_relaxed_once():
    cramped = seen(inside=1e-3, candidates=CANDIDATES, room=0)
    move = next_move(SURVEYED, cramped, GOAL)
    assert isinstance(move, Relax)
    again = transitions.after_survey(transitions.after_relax(SURVEYED, move), LEVEL)
    assert next_move(again, cramped, GOAL) == Rest(for_memory=True)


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
    move = next_move(SURVEYED, seen(candidates=CANDIDATES, time=time), GOAL)
    if factor is None:
        assert move == Rest(for_memory=False)
    else:
        assert isinstance(move, Grow)
        assert growth_of(move) == pytest.approx(factor, abs=0.05)


def test_what_the_time_affords_ends_within_it():
    pace = Pace(SIZE, 60.0, 30.0)
    grown = pace.scaled(int(SIZE * pace.affordable(600, with_survey=True)))
    assert 400 < grown.steps + grown.survey < 600


def worths_with(poor):
    worths = np.zeros(BINS, np.uint64)
    worths[1000:1100], worths[1600:1700] = poor // 100, (3 * SIZE - poor) // 100
    return worths


@pytest.mark.parametrize(
    ("poor", "left"), [(10_000, 3 * SIZE), (80_000, 220_000), (290_000, 160_000)]
)
def test_a_trim_must_pay_for_its_pass_and_leave_a_growth(poor, left):
    growth = next_move(SURVEYED, seen(candidates=CANDIDATES), GOAL)
    relaxed = transitions.entering(Phase.RELAXING, transitions.after_growth(SURVEYED, growth))
    move = next_move(relaxed, seen(size=3 * SIZE, worths=worths_with(poor)), GOAL)
    first_bin = move.first_bin if isinstance(move, Trim) else 0
    assert worths_with(poor)[first_bin:].sum() == pytest.approx(left, rel=0.02)


def test_a_full_support_exchanges_while_that_gains():
    level = dataclasses.replace(LEVEL, outside=[1e-9], dropped=[0.0], inside=[0.0])
    schedule = transitions.after_survey(Schedule(cut=1500), level)
    full = seen(0.0, candidates=CANDIDATES, room=0, worths=worths_with(150_000) // 3)
    move = next_move(schedule, full, Goal(1e-12))
    assert isinstance(move, Trim) and move.makes_room
    schedule = transitions.after_trim(schedule, move)
    assert isinstance(
        next_move(schedule, dataclasses.replace(full, room=20_000), Goal(1e-12)), Grow
    )
    in_vain = transitions.after_survey(schedule, level)
    assert next_move(in_vain, full, Goal(1e-12)) == Rest(for_memory=True)
