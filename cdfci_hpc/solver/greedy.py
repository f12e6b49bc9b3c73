"""The paper's method: when to estimate its error, and what to do when its table is full."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from cdfci_hpc.errors import InputError
from cdfci_hpc.kernel.greedy import GreedyState, GreedyTable
from cdfci_hpc.kernel.library import Full
from cdfci_hpc.solver.goal import Goal
from cdfci_hpc.solver.method import Root, Standing
from cdfci_hpc.solver.problem import Problem
from cdfci_hpc.solver.state import budget
from cdfci_hpc.solver.state.scores import bin_of
from cdfci_hpc.solver.state.snapshot import Part, Snapshot, restore, sector_facts
from cdfci_hpc.solver.sweep.estimate import Level
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.sector import Sweep
from cdfci_hpc.solver.sweep.spin import FIRST_PENALTY

_TABLE_SHARE = 0.75
"""Of the free memory. The rest is for c, and the copy of it that the error is estimated from."""
_SECONDS_PER_CALL = 0.2
_FIRST_ESTIMATE = 200
_PRUNED_SHARE = 0.4


class Greedy:
    def __init__(self, problem: Problem, facts: dict[str, Any]) -> None:
        self.problem, self.facts = problem, facts
        self.warnings: list[str] = facts["warnings"]
        tables = problem.tables(facts["spin_penalty"])
        memory = problem.engine.free_memory()
        self._most_support = (1 - _TABLE_SHARE) * memory / (3 * budget.bytes_per_coefficient(1))
        self.table = GreedyTable(
            tables, problem.offset + facts["shift"], int(_TABLE_SHARE * memory)
        )
        self._levels = [Level(**level) for level in facts["levels"]]
        self._view: tuple[int, Sweep] | None = None
        self._error = math.inf
        self._next_estimate = 0
        self._steps_per_call = 16

    @staticmethod
    def started(search: Search) -> "Greedy":
        """From the leading determinant of the state that the probes found."""
        problem, sweep = search.problem, search.roots()[0].sweep
        psi = sweep.psi
        row = int(np.abs(psi.c[:, 0]).argmax())
        key = psi.space.keys(row, row + 1)[0]
        penalty = psi.penalty if problem.state.multiplicity else 0.0
        if problem.state.multiplicity and problem.flip and (key[0] != key[1]).any():
            # Without spin-flip symmetry an open shell is half triplet.
            penalty = max(penalty, 8 * FIRST_PENALTY)
        # The objective has its minimum at the lowest state only if that energy is negative.
        shift = min(0.0, -1.0 - problem.energy_of(key) - penalty * sum(problem.nelec))
        facts = {
            "irrep": psi.irrep,
            "spin_penalty": penalty,
            "shift": shift,
            "epsilon": 0.0,
            "gap": sweep.gap if psi.states == 1 else float(psi.energies[1] - psi.energies[0]),
            "levels": [],
            "warnings": search.warnings + search.open_doubts(),
        }
        greedy = Greedy(problem, facts)
        try:
            greedy.table.start(key)
        except Full:
            raise InputError(
                "resources.memory: too small for one column of the Hamiltonian"
            ) from None
        greedy._next_estimate = _FIRST_ESTIMATE
        return greedy

    @staticmethod
    def resumed(problem: Problem, snapshot: Snapshot) -> "Greedy":
        greedy = Greedy(problem, snapshot.facts["greedy"])
        state, table = GreedyState(**snapshot.facts["table"]), greedy.table
        try:
            table.reserve(min(state.entries, table.state.most_entries))
            for keys, c, b in snapshot.sectors[0].pieces():
                table.enter(keys, c, b)
        except Full:
            raise InputError(
                f"resources.memory: too small for the {state.support:,} stored coefficients"
            ) from None
        # With less memory than before, an even share of b outside the support is given up.
        room = 0.9 * table.state.most_entries - state.support
        share = min(1.0, max(0.0, room) / max(1, state.entries - state.support))
        for keys, _, b in snapshot.outer.pieces() if snapshot.outer else ():
            kept = np.argsort(-np.abs(b[:, 0]))[: int(share * len(b))] if share < 1 else slice(None)
            table.enter(keys[kept], np.zeros_like(b[kept]), b[kept])
            problem.engine.poll()
        table.resume(state)
        greedy._next_estimate = state.steps
        return greedy

    def _support(self) -> Part:
        state = self.table.state
        facts = {name: self.facts[name] for name in ("irrep", "spin_penalty")}
        facts |= {"parity": 0, "energies": [state.energy + self.problem.offset]}
        return Part(facts, state.support, self.table.inside)

    def snapshot(self) -> Snapshot:
        state, support = self.table.state, self._support()
        if self.facts["spin_penalty"]:
            support.facts.update(sector_facts(self.roots()[0].sweep.psi))
        self.facts["levels"] = [dataclasses.asdict(level) for level in self._levels]
        facts = {"states": [[0, 0]], "greedy": self.facts, "table": dataclasses.asdict(state)}
        outer = Part({}, state.entries - state.support, self.table.outside)
        return Snapshot(facts, [support], outer)

    def open_doubts(self) -> list[str]:
        return []

    def standing(self) -> Standing:
        state = self.table.state
        return Standing(
            [state.energy + self.problem.offset],
            [self._error],
            state.steps,
            state.support,
            48 * state.entries,
            [level.outside[0] for level in self._levels],
        )

    def roots(self) -> list[Root]:
        """A copy of c, on which the other method's surveys and properties work."""
        steps = self.table.state.steps
        if self._view is None or self._view[0] != steps:
            self._view = None
            sweep = Sweep(restore(self.problem, self._support(), with_b=False))
            sweep.levels, sweep.gap = self._levels, self.facts["gap"]
            smallest = np.quantile(np.abs(sweep.psi.c[:: 1 + sweep.psi.size // 10_000]), 0.2)
            sweep.cut = max(bin_of(2 * smallest), bin_of(1e-12))
            self._view = steps, sweep
        return [Root(self._view[1], 0)]

    def advance(self, goal: Goal) -> str | None:
        state = self.table.state
        if state.support > self._most_support:
            return "memory_limit"
        if state.steps >= self._next_estimate:
            return self._estimate(goal)
        self._view = None
        steps = int(min(self._steps_per_call, self._next_estimate - state.steps, goal.steps))
        epsilon = self.facts["epsilon"] if goal.paper_epsilon is None else goal.paper_epsilon
        target = -math.inf if goal.energy is None else goal.energy
        began = time.monotonic()
        try:
            self.problem.engine.run(
                lambda control: self.table.run(steps, epsilon, target, control), 0
            )
        except Full:
            return None if goal.paper_epsilon is None and self._compress() else "memory_limit"
        if steps == self._steps_per_call:
            self._steps_per_call = max(
                1, int(steps * min(4, _SECONDS_PER_CALL / (time.monotonic() - began)))
            )
        return None

    def _compress(self) -> bool:
        """Raises epsilon, and drops the smallest entries that it would have kept out."""
        before = self.table.state.entries
        sample = next((b for _, _, b in self.table.outside() if len(b)), None)
        if sample is None:
            return False
        floor = float(np.quantile(np.abs(sample), _PRUNED_SHARE))
        self.facts["epsilon"] = max(1.5 * self.facts["epsilon"], floor)
        self.table.prune(floor)
        return self.table.state.entries < 0.95 * before

    def _estimate(self, goal: Goal) -> str | None:
        state, sweep = self.table.state, self.roots()[0].sweep
        earlier = (
            self._levels[-1].energy[0] if self._levels and self._error < math.inf else math.inf
        )
        sweep.survey(Goal(goal.tolerance))
        # Once c has few small entries, they say little of how fine the survey has to be.
        while (level := self._levels[-1]).dropped[0] > max(
            2 * level.outside[0], goal.tolerance / 4
        ):
            sweep.survey(Goal(goal.tolerance), level.epsilon / 4)
        if sweep.errors[0] <= goal.tolerance and not sweep.is_trusted(goal.tolerance):
            sweep.advance(Goal(goal.tolerance))
        self._error = float(sweep.errors[0])
        if self._error <= goal.tolerance:
            return "converged"
        if earlier - self._levels[-1].energy[0] < 1e-4 * self._error:
            if goal.paper_epsilon is None and self.facts["epsilon"]:
                return "memory_limit"
            self.warnings.append("the energy no longer falls; a smaller solver.epsilon may help")
            return "stopped"
        factor = min(2.0, max(1.15, (self._error / goal.tolerance) ** 0.5))
        self._next_estimate = max(_FIRST_ESTIMATE, math.ceil(factor * state.steps))
        return None
