"""The paper's method: when to estimate its error, and what to do when its table is full."""

import math
import time
from dataclasses import dataclass

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.errors import InputError
from cdfci_hpc.kernel.greedy import GreedyTable, column_bytes
from cdfci_hpc.kernel.library import OverBudget
from cdfci_hpc.solver.ci.largest import leading_key
from cdfci_hpc.solver.ci.selected.cost import bytes_per_coefficient
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver.method import KnownEnergy, Root, Standing
from cdfci_hpc.solver.driver.schedule import Schedule
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.driver.selected_sector import SelectedSector, threshold_bin_for
from cdfci_hpc.solver.error_estimate import MacroIteration
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.pt2.extrapolation import Estimate
from cdfci_hpc.solver.tuning import GreedyPolicy, Spin


@dataclass
class GreedyLedger:
    """What the method remembers beside its table. A step is the update of one coefficient."""

    irrep: int
    penalty: float
    shift: float
    """Added to the diagonal. The objective has its minimum at the lowest state only if E < 0."""
    gap: float | None
    warnings: list[str]
    epsilon: float = 0.0
    """The paper's threshold for new entries of b, as raised when the table was full."""
    history: tuple[MacroIteration, ...] = ()
    error: float | None = None
    estimated_at: int | None = None
    next_estimate: int = 0
    """Both are counts of steps."""


class Greedy:
    def __init__(self, problem: Problem, ledger: GreedyLedger, tolerance: float) -> None:
        self.problem, self.ledger, self._tolerance = problem, ledger, tolerance
        runtime, tables = problem.runtime, problem.tables(ledger.penalty)
        free = max(0, runtime.budget.free_memory() - column_bytes(tables))
        memory = max(free - runtime.reserved_bytes, free / 2)  # however many threads there are
        share = GreedyPolicy.TABLE_SHARE
        self._largest_size = (1 - share) * memory / (3 * bytes_per_coefficient(1))
        self.table = GreedyTable(tables, problem.offset + ledger.shift, int(share * memory))
        self._copied: tuple[int, SelectedSector] | None = None
        """With the steps that had been taken."""
        self._steps_per_call = 16

    @staticmethod
    def started(search: Search, tolerance: float) -> "Greedy":
        """From the leading determinant of the state that the search has found."""
        problem, sector = search.problem, search.roots()[0].sector
        psi, key = sector.psi, leading_key(sector.psi, 0)
        penalty = psi.penalty if problem.state.multiplicity else 0.0
        if problem.state.multiplicity and problem.flip and (key[0] != key[1]).any():
            # Without spin-flip symmetry an open shell is half triplet.
            penalty = max(penalty, 8 * Spin.FIRST_PENALTY)
        shift = min(0.0, -1.0 - problem.energy_of(key) - penalty * sum(problem.nelec))
        gap = sector.schedule.gap if psi.states == 1 else float(psi.energies[1] - psi.energies[0])
        ledger = GreedyLedger(psi.irrep, penalty, shift, gap, search.warnings())
        ledger.next_estimate = GreedyPolicy.FIRST_ESTIMATE
        greedy = Greedy(problem, ledger, tolerance)
        try:
            greedy.table.start(key)
        except OverBudget:
            cause = "too small for one column of the Hamiltonian"
            raise InputError(f"resources.memory: {cause}") from None
        return greedy

    @property
    def _current_copy(self) -> SelectedSector | None:
        is_current = self._copied and self._copied[0] == self.table.state.steps
        return self._copied[1] if self._copied and is_current else None

    def _copy(self) -> SelectedSector:
        """Of c, on which the other method's selections and properties work."""
        if sector := self._current_copy:
            return sector
        self._copied, ledger, state = None, self.ledger, self.table.state
        needed, what = state.size * bytes_per_coefficient(1), f"the {state.size:,} coefficients"
        machine.check_room(needed, self.problem.runtime.budget.memory, what)
        keys, c = map(np.concatenate, zip(*(p[:2] for p in self.table.internal()), strict=True))
        psi = SelectedWavefunction.spanned_by(
            self.problem, ledger.irrep, 0, keys, c, ledger.penalty
        )
        first_bin = threshold_bin_for(psi.c[:: 1 + psi.size // 10_000], 1e-12)
        schedule = Schedule(history=ledger.history, threshold_bin=first_bin, gap=ledger.gap)
        self._copied = state.steps, SelectedSector(psi, schedule)
        return self._copied[1]

    def roots(self) -> list[Root]:
        return [Root(self._copy(), 0)]

    def warnings(self) -> list[str]:
        return self.ledger.warnings

    def drop_work_in_flight(self) -> None:
        if self._copied is not None:
            self._copied[1].drop_work_in_flight()

    def standing(self) -> Standing:
        state, ledger, offset = self.table.state, self.ledger, self.problem.offset
        energy, error = state.energy + offset, math.inf if ledger.error is None else ledger.error
        if ledger.history and ledger.history[-1].energy[0] - state.energy > error + 1e-12:
            error = math.inf  # the steps since have refuted it
        known, copy = KnownEnergy(energy, ledger.irrep, bool(ledger.penalty)), self._current_copy
        if copy and ledger.penalty and copy.psi.known_spin_excess is not None:
            known = KnownEnergy(float(copy.psi.total_energies()[0]), ledger.irrep, False)
        fit = copy.extrapolated(0, self._tolerance) if copy else None
        return Standing(
            [energy],
            [error],
            [Estimate.best(energy, error, fit, offset)],
            state.steps,
            state.size,
            lambda: 48 * state.entries,
            GreedyPolicy.CLOSING_SECONDS * state.size / self.problem.runtime.budget.threads,
            [known],
        )

    def advance(self, goal: Goal) -> str | None:
        state, ledger, runtime = self.table.state, self.ledger, self.problem.runtime
        if state.size > self._largest_size:
            return "memory_limit"
        if state.steps >= ledger.next_estimate:
            return self._estimate(goal)
        self._copied = None
        steps = int(min(self._steps_per_call, ledger.next_estimate - state.steps, goal.updates))
        epsilon = ledger.epsilon if goal.paper_epsilon is None else goal.paper_epsilon
        target, began = -math.inf if goal.energy is None else goal.energy, time.monotonic()
        runtime.note_progress()
        try:
            runtime.briefly(self.table.run, steps, epsilon, target)
        except OverBudget:
            return None if goal.paper_epsilon is None and self._compress() else "memory_limit"
        if steps == self._steps_per_call:
            factor = GreedyPolicy.SECONDS_PER_CALL / (time.monotonic() - began)
            self._steps_per_call = max(1, int(steps * min(4, factor)))
        return None

    def _compress(self) -> bool:
        """Raises epsilon, and drops the smallest entries that it would have kept out."""
        before = self.table.state.entries
        if (sample := next((b for _, _, b in self.table.external() if len(b)), None)) is None:
            return False
        floor = float(np.quantile(np.abs(sample), GreedyPolicy.PRUNED_SHARE))
        self.ledger.epsilon = max(1.5 * self.ledger.epsilon, floor)
        self.table.prune(floor)
        return self.table.state.entries < 0.95 * before

    def _estimate(self, goal: Goal) -> str | None:
        steps, ledger, tolerance = self.table.state.steps, self.ledger, goal.tolerance
        has_moved = ledger.error is not None and ledger.estimated_at != steps
        earlier, sector = ledger.history[-1].energy[0] if has_moved else math.inf, self._copy()
        sector.select(Goal(tolerance))
        # Once c has few small entries, they say little of how fine the selection has to be.
        while (last := sector.history[-1]).screened[0] > max(2 * last.external[0], tolerance / 4):
            sector.select(Goal(tolerance), last.epsilon / 4)
        if sector.errors[0] <= tolerance and not sector.is_trusted(tolerance):
            sector.advance(Goal(tolerance))
        ledger.history, ledger.estimated_at = sector.history, steps
        error = ledger.error = float(sector.errors[0])
        if error <= tolerance:
            return "converged"
        if earlier - ledger.history[-1].energy[0] < 1e-4 * error:
            if goal.paper_epsilon is None and ledger.epsilon:
                return "memory_limit"
            ledger.warnings.append("the energy no longer falls; a smaller solver.epsilon may help")
            return "stopped"
        factor = min(2.0, max(1.15, (error / tolerance) ** 0.5))
        ledger.next_estimate = max(GreedyPolicy.FIRST_ESTIMATE, math.ceil(factor * steps))
        return None
