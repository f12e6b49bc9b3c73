"""A sector in a selected CI space: the work of each action that `loop.py` chooses."""

import dataclasses
import math
import time
from collections.abc import Sequence

import numpy as np

from cdfci_hpc.arrays import Floats, words_for
from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.runtime.interrupts import Stop
from cdfci_hpc.solver.ci import lobpcg
from cdfci_hpc.solver.ci.largest import signature_of
from cdfci_hpc.solver.ci.selected import screening
from cdfci_hpc.solver.ci.selected.histograms import BINS_PER_DOUBLING, bin_of, bins_for_growth
from cdfci_hpc.solver.ci.selected.selection import Candidates, External, Selection, SelectionRequest
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver import loop, switch
from cdfci_hpc.solver.driver import schedule as actions
from cdfci_hpc.solver.driver.pace import Allowance, Pace
from cdfci_hpc.solver.driver.schedule import LOWEST_BIN, Action, Diagonalise, Phase, Schedule
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.error_estimate import MacroIteration, slowness
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.pt2 import extrapolation, report, sampling
from cdfci_hpc.solver.tuning import (
    Competition,
    Diagonalisation,
    Extrapolation,
    Pruning,
    Regrowth,
    Sampling,
    SelectedError,
    Spin,
    Timing,
)


def threshold_bin_for(c: Floats, least: float) -> int:
    """For coefficients that were not selected here: twice the size that a fifth are below."""
    return max(bin_of(2 * float(np.quantile(np.abs(c), 0.2))), bin_of(least))


class SelectedSector(Sector):
    psi: SelectedWavefunction

    def __init__(self, psi: SelectedWavefunction, schedule: Schedule | None = None) -> None:
        self.psi, self.schedule = psi, schedule or Schedule()
        self.candidates: Candidates | None = None
        """From the last selection, or what the last growth left of them."""
        self.selection: Selection | None = None
        """The one in flight."""
        self.smaller: SelectedSector | None = None
        """A part of this wavefunction, on its way to being a point of the extrapolation."""
        self.pace, self.last_pace = Pace(psi.size), Pace(psi.size)
        """Of this macro-iteration so far, and of the one before."""
        self._clock: float | None = None
        self._fitted, self._fits = self.history, dict[int, extrapolation.Fitted]()

    def perform(self, action: Action) -> None:
        """If this is stopped, the action stays in flight, with as much of its task as is done."""
        psi, self._clock = self.psi, time.monotonic()
        now = self.schedule = dataclasses.replace(self.schedule, action=action)
        try:
            match action:
                case actions.Select():
                    after = self._select(action)
                case actions.Add():
                    after = self._add(action)
                case actions.Connect():
                    psi.connect()
                    after = now.entering(Phase.CONNECTED)
                case actions.Iterate():
                    before, updated = psi.energies, lobpcg.iterate(psi, action.first_bin)
                    after = now.after_iteration(updated, float((before - psi.energies).sum()))
                case actions.Prune():
                    self.candidates = self.candidates if action.makes_room else None
                    psi.prune(action.first_bin)
                    after = now.after_pruning(action)
                case actions.Diagonalise():
                    self.candidates, after = None, now.diagonalising(action)
                case actions.Rest():
                    after = now.entering(Phase.MEMORY_FULL)
        finally:
            self.lap()
            self._clock = None
        self.schedule = after
        psi.runtime.note_progress()

    def lap(self) -> None:
        """Brings the pace up to date with the action in flight."""
        if self._clock is not None:
            began, self._clock = self._clock, time.monotonic()
            if isinstance(self.schedule.action, actions.Select):
                self.pace.selection += self._clock - began
            else:
                self.pace.diagonalisation += self._clock - began

    @property
    def completed_pace(self) -> Pace:
        """Of the last macro-iteration that has had its selection."""
        is_growing = not self.schedule.is_selected and self.pace.size > self.history[-1].size
        return self.last_pace if is_growing and self.last_pace.selection else self.pace

    def room_for_candidates(self) -> int:
        """A space that fills the memory still looks for some to exchange."""
        room = self.psi.capacity(-self.spare_bytes) - self.psi.size
        return max(room, int(Pruning.EXCHANGED * self.psi.size))

    def _allowance(self, goal: Goal) -> Allowance:
        if goal.seconds == math.inf or self.psi.size < Diagonalisation.SMALL:
            return Allowance()
        affordable = self.pace.affordable(goal.seconds, with_selection=goal.pt2)
        selection = self.last_pace.scaled(self.psi.size).selection
        iteration = self.pace.diagonalisation / (2 + self.schedule.iterations)
        # A sampled PT2 was timed with the selection after it, which the last one can do without.
        is_sampled = bool(self.history) and any(self.history[-1].standard_error)
        spare = goal.seconds - Timing.FOR_PT2[is_sampled] * selection - self.closing_seconds
        is_last_chance = goal.pt2 and -0.4 * selection < spare < iteration
        whole = Pace(1, self.pace.diagonalisation, selection)
        is_last = whole.affordable(spare, with_selection=goal.pt2) < Timing.LEAST_RESUMED_FACTOR
        has_time_over = goal.pt2 and is_last and spare > iteration
        is_idle = goal.seconds - self.closing_seconds / 2 > goal.unused_seconds
        least, must_select, is_early, is_short, is_busy = self.psi.runtime.comm.allreduce_max(
            -affordable, is_last_chance, goal.is_early, not has_time_over, not is_idle
        )
        flags = goal.is_resumable, bool(is_early), not must_select, not is_short, not is_busy
        return Allowance(-least, *flags, goal.is_resumed)

    def next_action(self, goal: Goal) -> Action:
        psi, found = self.psi, self.candidates
        if psi.size < Extrapolation.SMALLEST_POINT:  # whose correction no fit would use
            goal = dataclasses.replace(goal, pt2=False)
        epsilon = screening.epsilon_for(psi, self.schedule.threshold_bin, goal)
        now = loop.Observed(psi.size, psi.energies, psi.residual, epsilon, self._allowance(goal))
        if found is not None:
            most = min(psi.capacity(found.keys.nbytes - self.spare_bytes), goal.size)
            room, first = max(0, most - psi.size), found.first_bin
            now = dataclasses.replace(now, candidates=found.histogram, first_bin=first, room=room)
        if (action := loop.next_action(self.schedule, now, goal)) == actions.Rest(for_memory=False):
            raise Stop("stopped")
        return action

    def advance(self, goal: Goal) -> None:
        """A growth is not over until its determinants have had their first iteration."""
        if not self.is_midway:
            self.perform(self.next_action(goal))
        self.finish_action()

    def finish_action(self) -> None:
        while self.is_midway:
            self.perform(loop.action_in_flight(self.schedule, self.psi.size))

    def select(self, goal: Goal, epsilon: float | None = None, is_closing: bool = False) -> None:
        """Records a macro-iteration now, wherever the loop stands."""
        if epsilon is None:
            epsilon = screening.epsilon_for(self.psi, self.schedule.threshold_bin, goal)
        action = loop.selection(self.schedule, self.psi.size, epsilon, goal)
        self.perform(dataclasses.replace(action, is_closing=is_closing))

    def polish(self, tolerance: float, most_iterations: int) -> bool:
        for _ in range(most_iterations):
            if self.psi.residual.pt2.max() <= tolerance:
                return True
            updates = self.schedule.updates + lobpcg.iterate(self.psi, is_checkpointed=False)
            self.candidates = None
            self.schedule = self.schedule.entering(Phase.UNSELECTED, updates=updates)
        return False

    def _external(self, action: actions.Select) -> External:
        wanted, room = action.wanted, self.room_for_candidates()
        while True:
            capacity = min(wanted, room)
            request = SelectionRequest(action.epsilon, action.first_bin, capacity, action.exact)
            self.selection = self.selection or Selection(self.psi, request)
            external = self.selection.run(is_checkpointed=True)
            capacity, self.selection = self.selection.request.capacity, None
            histogram = external.candidates.histogram
            wanted = int(histogram[histogram > 0][-1:].sum())
            if not capacity < wanted <= room:  # a lattice can have any number of equal candidates
                return external

    def _sample(self, action: actions.Select) -> sampling.Sample:
        psi, last = self.psi, self.history[-1] if self.history else None
        precision = sampling.precision_for(psi.size, action.tolerance, action.is_closing)
        expected = np.full(psi.states, 0.01)  # which only sets the precision of a quick round
        if last is not None:
            expected = last.all_external(psi.states) * math.sqrt(last.size / psi.size)
        if self.selection is None:
            first = sampling.first_round(psi.size, expected, precision)
            self.selection = Selection(psi, psi.runtime.comm.bcast(first))
        while self.selection:
            (done := self.selection).run(is_checkpointed=True)
            request = psi.runtime.comm.bcast(sampling.next_round(done, precision))
            self.selection = Selection(psi, request) if request else None
        return sampling.Sample.of(done)

    def _select(self, action: actions.Select) -> Schedule:
        psi, schedule, problem = self.psi, self.schedule, self.psi.problem
        internal, screened = psi.residual.pt2, screening.screened_energy(psi, action.epsilon)
        self.candidates = None
        psi.shed()
        bound = noise = np.zeros(psi.states)
        if action.may_sample and psi.size * problem.column_length >= Sampling.EXACT_TERMS:
            sample = self._sample(action)
            pt2, noise = sample.pt2, sample.standard_error
        else:
            external = self._external(action)
            pt2, self.candidates = external.pt2, external.candidates
            bound = np.maximum(np.abs(pt2 - external.coarse_pt2), screened)
        psi.forget_magnitudes()
        if not action.is_recorded:
            return schedule.entering(Phase.SELECTED)
        recoupling, dimension = problem.recoupling(psi.irrep), problem.dimension(*self.symmetry)
        found = MacroIteration(
            psi.size,
            energy=psi.energies.tolist(),
            external=pt2.tolist(),
            screened=screened.tolist(),
            internal=internal.tolist(),
            slowness=slowness(psi.energies, schedule.gap, action.tolerance).tolist(),
            screening_bound=bound.tolist() if action.exact else None,
            epsilon=action.epsilon,
            leading=psi.leading_weights(),
            is_fine=action.epsilon <= screening.usual(schedule.threshold_bin),
            standard_error=noise.tolist(),
            signatures=[signature_of(psi, n) for n in range(psi.states) if action.exact],
            determinants=psi.determinants,
            recoupling=recoupling.unseen_energy(psi.size, dimension) if recoupling else None,
        )
        return schedule.after_selection(found)

    def _add(self, action: actions.Add) -> Schedule:
        psi, found, first, self.candidates = self.psi, self.candidates, action.first_bin, None
        assert found is not None
        if action.promise:
            keys = found.between(first, BINS, psi).keys
            if action.keeps_runners_up:
                self.candidates = found.between(first - BINS_PER_DOUBLING, first, psi)
            del found
            psi.add(keys)
            if self.schedule.phase is not Phase.DIAGONALISING:
                self.last_pace, self.pace = self.pace, Pace()
            self.pace.size = psi.size
        return self.schedule.after_adding(action)

    @property
    def is_midway(self) -> bool:
        return self.schedule.is_midway

    @property
    def can_advance(self) -> bool:
        return not self.is_memory_full and self.schedule.threshold_bin > LOWEST_BIN

    def is_trusted(self, tolerance: float) -> bool:
        return loop.is_trusted(self.schedule, self.psi.size, self.psi.energies, tolerance)

    def is_converged(self, wanted: int, goal: Goal) -> bool:
        """With PT2 this is judged after the last correction, which also renews the error."""
        is_within, tolerance = super().is_converged(wanted, goal), goal.tolerance
        if not goal.pt2 or not (is_within or loop.has_pt2(self.schedule, goal)):
            return is_within
        if is_within or self.psi.states == wanted:
            self.complete_pt2(goal)
        fits = (extrapolation.uncertainty(self.history, n) for n in range(wanted))
        is_sound = self.is_trusted(tolerance) or max(fits) <= tolerance
        limits = (self.estimate(n, tolerance).uncertainty for n in range(wanted))
        return is_sound and max(limits) <= tolerance

    def keep_states(self, count: int, partners: int = 0) -> None:
        super().keep_states(count, partners)
        self.candidates = self.candidates if self.schedule.is_selected else None

    def drop_work_in_flight(self) -> None:
        self.candidates = self.selection = self.smaller = None
        super().drop_work_in_flight()
        if isinstance(self.schedule.action, actions.Add | actions.Iterate | actions.Prune):
            self.schedule = dataclasses.replace(self.schedule, action=None)

    @property
    def closing_seconds(self) -> float:
        expected = self.last_pace.scaled(self.psi.size)
        return Timing.CLOSING_SHARE * max(self.pace.diagonalisation, expected.diagonalisation)

    @property
    def stored_bytes(self) -> int:
        """Keys, their index, c and b, with either the candidates or an iteration's two vectors."""
        psi, key = self.psi, 16 * words_for(self.psi.problem.hamiltonian.norb)
        found = len(self.candidates.keys) * psi.runtime.comm.size if self.candidates else 0
        found = self.selection.request.capacity if self.selection else found
        row = 5 + key + (2 if self.selection else 4) * 8 * psi.states
        own = psi.size * row + psi.space.index.counts.strings * (16 + key // 2) + found * (key + 2)
        return own + (self.smaller.stored_bytes if self.smaller else 0)

    @property
    def expected_gain(self) -> float:
        return self.history[-1].error[0] / SelectedError.SAFETY

    @property
    def action_work(self) -> int:
        return self.psi.size * self.psi.states + Competition.ACTION_COST

    def may_switch(self, goal: Goal, only_if_cheap: bool = False) -> bool:
        return (not only_if_cheap or switch.is_cheap(self)) and switch.is_possible(self, goal)

    def should_switch(self, goal: Goal, enough: float) -> bool:
        is_cheaper = bool(self.history) and switch.is_cheaper(self, goal, enough)
        return is_cheaper and self.may_switch(goal)

    def switched(self, others: Sequence[Sector], goal: Goal) -> Sector:
        self.drop_work_in_flight()
        with self.psi.runtime.interrupts.deferred():
            return switch.to_full_ci(self, others, goal.guide)

    @property
    def _is_spin_watched(self) -> bool:
        is_due = self.schedule.is_selected and self.psi.size < Spin.WATCHED_SIZES.stop
        return is_due and self.psi.problem.hamiltonian.restricted

    def needed_penalty(self, wanted: int, tolerance: float) -> float | None:
        if not self._is_spin_watched:
            return None
        penalty, error = self.psi.penalty, self.errors[:wanted].max()
        excess = self.psi.spin_excess()[:wanted].max()
        if penalty:  # a space that is still far from complete mixes spins whatever the penalty
            is_mixed = excess > Spin.WRONG and error <= max(tolerance, penalty * excess / 2)
        else:
            is_settled = self.psi.size in Spin.WATCHED_SIZES or error <= tolerance
            is_mixed = excess > (Spin.CONTAMINATED if is_settled else Spin.WRONG)
        is_raised = is_mixed and penalty < Spin.MOST_PENALTY
        return max(Spin.FIRST_PENALTY, 4 * penalty) if is_raised else None

    def decontaminated(self) -> Sector | None:
        psi, old = self.psi, self.schedule
        is_lone = self._is_spin_watched and psi.states == 1 and not psi.penalty
        is_due = is_lone and psi.size in Spin.WATCHED_SIZES
        if not is_due or not Spin.CONTAMINATED < psi.spin_excess()[0] < 3 * Spin.WRONG:
            return None
        gap = old.gap and old.gap + Spin.FIRST_PENALTY
        schedule = Schedule(threshold_bin=old.threshold_bin, gap=gap, updates=old.updates)
        given = psi.problem, *self.symmetry, psi.space.keys(), psi.c, Spin.FIRST_PENALTY
        clean = SelectedWavefunction.spanned_by(*given)
        return SelectedSector(clean, schedule.diagonalising(Diagonalise(self.errors.tolist())))

    def extrapolated(self, column: int, tolerance: float) -> extrapolation.Fit | None:
        if self._fitted is not self.history:  # this is asked after every action
            self._fitted, self._fits = self.history, {}
        if column not in self._fits:
            self._fits[column] = extrapolation.fitted(self.history, column)
        return extrapolation.limit_of(*self._fits[column], self.psi.energies[column], tolerance)

    def pt2(self, column: int, energy: float, tolerance: float) -> report.PT2 | None:
        if not (points := extrapolation.points_of(self.history, column)):
            return None
        is_current = points[-1].iteration is self.history[-1] and self.schedule.is_selected
        fit = self.extrapolated(column, tolerance)
        return report.of_points(points, fit, self.psi.problem.offset, energy, is_current)

    def complete_pt2(self, goal: Goal, is_closing: bool = False, may_grow: bool = True) -> None:
        goal = Goal(goal.tolerance, pt2=True, pt2_epsilon=goal.pt2_epsilon)
        self.finish_action()
        has_pt2 = loop.has_pt2(self.schedule, goal)
        if not has_pt2 or (
            is_closing and not sampling.is_precise(self.history[-1], goal.tolerance)
        ):
            self.select(goal, is_closing=is_closing)
        if may_grow and len(extrapolation.corrected(self.history)) < Extrapolation.FEWEST_POINTS:
            self._regrow(goal)

    def _seed(self, most: int) -> "SelectedSector | None":
        psi = self.psi
        size = min(int(Regrowth.SEED_SHARE * most), Regrowth.LARGEST_SEED)
        size = max(size, Regrowth.SEED_PER_STATE * psi.states)
        if most < max(4 * size, Extrapolation.SMALLEST_POINT):
            return None
        first = self.schedule.threshold_bin + bins_for_growth(psi.size / size)
        start = Schedule(threshold_bin=min(first, Schedule().threshold_bin), gap=self.schedule.gap)
        external, rows = np.abs(self.history[-1].external[: psi.states]), psi.heaviest_rows(size)
        given = psi.problem, *self.symmetry, psi.space.keys(rows), psi.c[rows], psi.penalty
        seed = SelectedWavefunction.spanned_by(*given)
        return SelectedSector(seed, start.diagonalising(Diagonalise(external.tolist())))

    def _regrow(self, goal: Goal) -> None:
        """Grows the missing points of the extrapolation from a few of the largest coefficients.

        Cutting this wavefunction down would be quicker. But its largest determinants are better
        than those that a growth finds, so their energies would not lie on the same line as its own.
        """
        first = extrapolation.corrected(self.history)[0].size
        goal = dataclasses.replace(goal, size=int(first / Regrowth.NEAREST))
        smaller = self.smaller = self.smaller or self._seed(int(goal.size))
        while smaller is not None:
            history = tuple(sorted(self.history + smaller.history[1:], key=lambda m: m.size))
            is_near = Regrowth.FARTHEST * smaller.psi.size > first
            is_enough = len(extrapolation.corrected(history)) >= Extrapolation.FEWEST_POINTS
            is_done = is_near and is_enough and loop.has_pt2(smaller.schedule, goal)
            if is_done or not smaller.can_advance:
                self.schedule = dataclasses.replace(self.schedule, history=history)
                smaller = self.smaller = None
            else:
                smaller.advance(goal)
