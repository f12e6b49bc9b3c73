"""A sector on selected determinants: the kernel's work for each move of its schedule."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import words_for
from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.engine import Stop
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.state import sampling, screening, stored
from cdfci_hpc.solver.state.largest import character_of
from cdfci_hpc.solver.state.outside import Candidates, Outside, Request, SurveyPass
from cdfci_hpc.solver.state.scores import BINS_PER_DOUBLING
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.sweep import correction, estimate, planner, transitions
from cdfci_hpc.solver.sweep.pace import CLOSING_SHARE, Allowance, Pace
from cdfci_hpc.solver.sweep.relaxation import SMALL
from cdfci_hpc.solver.sweep.schedule import (
    LOWEST_CUT,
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
from cdfci_hpc.solver.sweep.sector import Sector
from cdfci_hpc.solver.sweep.trimming import EXCHANGED

_UNKNOWN_GAIN = 0.01
"""Hartree. It only sets the precision of a first, quick sample."""


class SelectedSector(Sector):
    psi: SelectedWavefunction

    def __init__(self, psi: SelectedWavefunction, schedule: Schedule | None = None) -> None:
        self.psi, self.schedule = psi, schedule or Schedule()
        self.candidates: Candidates | None = None
        """From the last survey, or what the last growth left of them."""
        self.surveying: SurveyPass | None = None
        self.smaller: SelectedSector | None = None
        """A part of this wavefunction, on its way to being a stage of the extrapolation."""
        self.pace, self.last_pace = Pace(psi.size), Pace(psi.size)
        """Of this level so far, and of the one before."""
        self._clock: float | None = None

    def saved(self) -> Saved:
        own = stored.saved(self.psi)
        self._lap()
        facts = {
            "schedule": self.schedule.facts(),
            "paces": [vars(self.pace), vars(self.last_pace)],
        }
        return Saved(own.facts | facts, own.arrays, own.parts).with_parts(
            candidates=self.candidates.saved() if self.candidates else None,
            survey=self.surveying.saved() if self.surveying else None,
            smaller=self.smaller.saved() if self.smaller else None,
        )

    @staticmethod
    def restored(problem: Problem, saved: Saved) -> "SelectedSector":
        facts, parts = saved.facts, saved.parts
        sector = SelectedSector(
            stored.restored(problem, saved), Schedule.from_facts(facts["schedule"])
        )
        sector.pace, sector.last_pace = (Pace(**pace) for pace in facts["paces"])
        if sector.schedule.phase is Phase.FULL:  # this run may have more memory
            sector.schedule = transitions.entering(Phase.SURVEYED, sector.schedule)
        elif "candidates" in parts:
            sector.candidates = Candidates.restored(parts["candidates"], sector.psi)
        if "survey" in parts:
            sector.surveying = SurveyPass.resumed(
                sector.psi, parts["survey"], sector._room_for_candidates()
            )
        if "smaller" in parts:
            sector.smaller = SelectedSector.restored(problem, parts["smaller"])
        return sector

    @property
    def is_midway(self) -> bool:
        return self.schedule.is_midway

    @property
    def is_full(self) -> bool:
        return self.schedule.phase is Phase.FULL

    @property
    def can_move(self) -> bool:
        return not self.is_full and self.schedule.cut > LOWEST_CUT

    @property
    def closing_seconds(self) -> float:
        return CLOSING_SHARE * max(self.pace.steps, self.last_pace.scaled(self.psi.size).steps)

    @property
    def stored_bytes(self) -> int:
        """Keys, their index, c and b, with either the candidates or a step's two vectors."""
        psi, key = self.psi, 16 * words_for(self.psi.problem.hamiltonian.norb)
        found = len(self.candidates.keys) * psi.engine.team.size if self.candidates else 0
        found = self.surveying.request.capacity if self.surveying else found
        vectors = 2 if self.surveying else 4
        smaller = self.smaller.stored_bytes if self.smaller else 0
        index = 4 * psi.size + psi.space.counts.strings * (16 + key // 2)
        return index + psi.size * (key + 1) + vectors * 8 * psi.values + found * (key + 2) + smaller

    def is_trusted(self, tolerance: float) -> bool:
        return planner.is_trusted(self.schedule, self.psi.size, self.psi.energies, tolerance)

    def has_pt2(self, goal: Goal) -> bool:
        return planner.has_pt2(self.schedule, goal)

    def keep_states(self, count: int) -> None:
        super().keep_states(count)
        self.candidates = self.candidates if self.schedule.is_surveyed else None

    def drop_work_in_hand(self) -> None:
        self.candidates = self.surveying = self.smaller = None
        self.psi.drop_work_in_hand()
        if isinstance(self.schedule.move, Grow | Step | Trim):
            self.schedule = dataclasses.replace(self.schedule, move=None)

    def _epsilon(self, goal: Goal) -> float:
        return screening.epsilon_for(self.psi, self.schedule.cut, goal)

    def _room(self, passing_bytes: int = 0) -> int:
        return max(0, self.psi.capacity(passing_bytes - self.spare_bytes) - self.psi.size)

    def _room_for_candidates(self) -> int:
        """A full support still looks for some to exchange."""
        return max(self._room(), int(EXCHANGED * self.psi.size))

    def _allowance(self, goal: Goal) -> Allowance:
        if goal.seconds == math.inf or self.psi.size < SMALL:
            return Allowance()
        affordable = self.pace.affordable(goal.seconds, with_survey=goal.pt2)
        expected = self.last_pace.scaled(self.psi.size)
        step = self.pace.steps / (2 + self.schedule.relaxing_steps)
        spare = goal.seconds - 1.2 * expected.survey - self.closing_seconds
        is_last_chance = goal.pt2 and -0.4 * expected.survey < spare < step
        least, must_survey, is_early = self.psi.engine.team.highest(
            -affordable, is_last_chance, goal.is_early
        )
        return Allowance(-least, goal.is_resumable, bool(is_early), not must_survey)

    def _seen(self, goal: Goal) -> planner.Seen:
        psi, found = self.psi, self.candidates
        scan = psi.scan()
        seen = planner.Seen(
            psi.size,
            psi.energies,
            scan.gain,
            scan.scores,
            scan.worths,
            self._epsilon(goal),
            time=self._allowance(goal),
        )
        if found is None:
            return seen
        room = min(self._room(found.keys.nbytes), max(0, goal.size - psi.size))
        return dataclasses.replace(
            seen, candidates=found.histogram, first_bin=found.first_bin, room=room
        )

    def next_move(self, goal: Goal) -> Move:
        move = planner.next_move(self.schedule, self._seen(goal), goal)
        if move == Rest(for_memory=False):
            raise Stop("stopped")
        return move

    def advance(self, goal: Goal) -> None:
        """A growth is not over until its determinants have moved."""
        if not self.schedule.is_midway:
            self.make(self.next_move(goal))
        self.finish_move()

    def finish_move(self) -> None:
        while self.schedule.is_midway:
            self.make(planner.move_in_hand(self.schedule, self.psi.size))

    def survey(self, goal: Goal, epsilon: float | None = None, is_closing: bool = False) -> None:
        """Out of turn."""
        epsilon = self._epsilon(goal) if epsilon is None else epsilon
        move = planner.survey(self.schedule, self.psi.size, epsilon, goal)
        self.make(dataclasses.replace(move, is_closing=is_closing))

    def polish(self, tolerance: float, most_steps: int) -> bool:
        for _ in range(most_steps):
            if self.psi.scan().gain.max() <= tolerance:
                return True
            steps, self.candidates = self.schedule.steps + self.psi.step(0, is_kept=False), None
            self.schedule = transitions.entering(Phase.UNSURVEYED, self.schedule, steps=steps)
        return False

    def _lap(self) -> None:
        if self._clock is not None:
            began, self._clock = self._clock, time.monotonic()
            if isinstance(self.schedule.move, Survey):
                self.pace.survey += self._clock - began
            else:
                self.pace.steps += self._clock - began

    @contextlib.contextmanager
    def _in_hand(self, move: Move) -> Iterator[None]:
        self.schedule, self._clock = dataclasses.replace(self.schedule, move=move), time.monotonic()
        try:
            yield
        finally:
            self._lap()
            self._clock = None

    def make(self, move: Move) -> None:
        """If this is stopped, the move stays in hand, with as much of its pass as is done."""
        with self._in_hand(move):
            match move:
                case Survey():
                    after = self._survey(move)
                case Grow():
                    after = self._grow(move)
                case Complete():
                    self.psi.complete()
                    after = transitions.entering(Phase.COMPLETED, self.schedule)
                case Step():
                    before = self.psi.energies
                    moved = self.psi.step(move.first_bin)
                    gained = float((before - self.psi.energies).sum())
                    after = transitions.after_step(self.schedule, moved, gained)
                case Trim():
                    self.candidates = self.candidates if move.makes_room else None
                    self.psi.trim(move.first_bin)
                    after = transitions.after_trim(self.schedule, move)
                case Relax():
                    self.candidates, after = None, transitions.after_relax(self.schedule, move)
                case Rest():
                    after = transitions.entering(Phase.FULL, self.schedule)
        self.schedule = after
        self.psi.engine.advances += 1

    def _look_outside(self, move: Survey) -> Outside:
        psi, wanted = self.psi, move.wanted
        room = self._room_for_candidates()
        while True:
            request = Request(move.epsilon, move.first_bin, min(wanted, room), move.exact)
            self.surveying = self.surveying or SurveyPass(psi, request)
            outside = self.surveying.run(is_kept=True)
            capacity, self.surveying = self.surveying.request.capacity, None
            histogram = outside.candidates.histogram
            wanted = int(histogram[histogram > 0][-1:].sum())
            if not capacity < wanted <= room:  # a lattice model can have any number of equal scores
                return outside

    def _sample(self, move: Survey) -> sampling.Sample:
        psi, expected = self.psi, np.full(self.psi.states, _UNKNOWN_GAIN)
        if self.levels:
            last = self.levels[-1]
            expected = last.all_outside(psi.states) * math.sqrt(last.size / psi.size)
        self.surveying = self.surveying or correction.first_round(psi, move, expected)
        while self.surveying:
            (done := self.surveying).run(is_kept=True)
            self.surveying = correction.next_round(done, move)
        return sampling.Sample.of(done)

    def _survey(self, move: Survey) -> Schedule:
        psi, schedule = self.psi, self.schedule
        inside, dropped = psi.scan().gain, screening.dropped_energy(psi, move.epsilon)
        self.candidates = None
        psi.shed()
        unscreened = noise = np.zeros(psi.states)
        if correction.is_sampled(psi, move):
            sample = self._sample(move)
            gain, noise = sample.gain, sample.standard_error
        else:
            outside = self._look_outside(move)
            gain, self.candidates = outside.gain, outside.candidates
            unscreened = np.maximum(np.abs(gain - outside.coarse_gain), dropped)
        psi.forget_magnitudes()
        if not move.is_level:
            return transitions.entering(Phase.SURVEYED, schedule)
        recoupling = psi.problem.recoupling(psi.irrep)
        dimension = psi.problem.dimension(psi.irrep, psi.parity)
        level = estimate.Level(
            psi.size,
            psi.energies.tolist(),
            gain.tolist(),
            dropped.tolist(),
            inside.tolist(),
            estimate.slowness(psi.energies, schedule.gap, move.tolerance).tolist(),
            unscreened.tolist() if move.exact else None,
            move.epsilon,
            psi.leading_weights().tolist(),
            is_fine=move.epsilon <= screening.usual(schedule.cut),
            standard_error=noise.tolist(),
            characters=[character_of(psi, n) for n in range(psi.states) if move.exact],
            determinants=psi.determinants,
            recoupling=recoupling.unseen_energy(psi.size, dimension) if recoupling else None,
        )
        return transitions.after_survey(schedule, level)

    def _grow(self, move: Grow) -> Schedule:
        psi, found, self.candidates = self.psi, self.candidates, None
        assert found is not None
        if move.promise:
            keys = found.between(move.cut, BINS, psi).keys
            if move.keeps_runners_up:
                self.candidates = found.between(move.cut - BINS_PER_DOUBLING, move.cut, psi)
            del found
            psi.add(keys)
            if self.schedule.phase is not Phase.RELAXING:
                self.last_pace, self.pace = self.pace, Pace()
            self.pace.size = psi.size
        return transitions.after_growth(self.schedule, move)
