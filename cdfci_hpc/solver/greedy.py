"""The paper's method: when to estimate its error, and what to do when its table is full."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array, words_for
from cdfci_hpc.errors import InputError
from cdfci_hpc.kernel.greedy import GreedyState, GreedyTable, column_bytes
from cdfci_hpc.kernel.library import Full
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.saved import Column, Saved
from cdfci_hpc.solver.state import stored
from cdfci_hpc.solver.state.scores import bin_of
from cdfci_hpc.solver.support import budget
from cdfci_hpc.solver.sweep.limit import Estimate
from cdfci_hpc.solver.sweep.schedule import Schedule
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.selected import SelectedSector
from cdfci_hpc.solver.sweep.spin import FIRST_PENALTY
from cdfci_hpc.solver.sweep.standing import Root, Standing

_TABLE_SHARE = 0.75
"""Of the room. The rest is for c, and the copy of it that the error is estimated from."""
_LEAST_ROOM = 0.5
"""Of the free memory, on any number of threads: surveys and saves make do with what is left."""
_SECONDS_PER_CALL = 0.2
_FIRST_ESTIMATE = 200
_PRUNED_SHARE = 0.4
_CLOSING_SECONDS = 1e-5
"""For a determinant on one thread: its copy, the spin and the natural occupations."""


class Greedy:
    def __init__(self, problem: Problem, facts: dict[str, Any]) -> None:
        self.problem, self.facts = problem, facts
        self.warnings: list[str] = facts["warnings"]
        tables = problem.tables(facts["spin_penalty"])
        free = max(0, problem.engine.free_memory() - column_bytes(tables))
        memory = max(free - budget.reserve(problem.engine), _LEAST_ROOM * free)
        self._most_support = (1 - _TABLE_SHARE) * memory / (3 * budget.bytes_per_coefficient(1))
        self.table = GreedyTable(
            tables, problem.offset + facts["shift"], int(_TABLE_SHARE * memory)
        )
        self._levels = Schedule.from_facts(
            {"phase": "unsurveyed", "levels": facts["levels"]}
        ).levels
        self._view: tuple[int, SelectedSector] | None = None
        self._error = math.inf
        self._next_estimate = 0
        self._steps_per_call = 16

    @staticmethod
    def started(search: Search) -> "Greedy":
        """From the leading determinant of the state that the probes found."""
        problem, sector = search.problem, search.roots()[0].sector
        psi = sector.psi
        row = int(np.abs(psi.c[:, 0]).argmax())
        key = psi.keys(np.array([row]))[0]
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
            "gap": sector.schedule.gap
            if psi.states == 1
            else float(psi.energies[1] - psi.energies[0]),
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
    def restored(problem: Problem, saved: Saved) -> "Greedy":
        greedy = Greedy(problem, dict(saved.facts["greedy"]))
        state, table = GreedyState(**saved.facts["table"]), greedy.table
        try:
            table.reserve(min(state.entries, table.state.most_entries))
            table.enter(*map(saved.parts["sectors/0"].array, ("keys", "c", "b")))
        except Full:
            raise InputError(
                f"resources.memory: too small for the {state.support:,} stored coefficients"
            ) from None
        # With less memory than before, an even share of b outside the support is given up.
        room = 0.9 * table.state.most_entries - state.support
        share = min(1.0, max(0.0, room) / max(1, state.entries - state.support))
        outer = saved.parts["outer"]
        for keys, b in (
            zip(outer.pieces("keys"), outer.pieces("b"), strict=True) if outer.arrays else ()
        ):
            kept = np.argsort(-np.abs(b[:, 0]))[: int(share * len(b))] if share < 1 else slice(None)
            table.enter(keys[kept], np.zeros_like(b[kept]), b[kept])
            problem.engine.poll()
        table.resume(state)
        greedy._next_estimate = greedy.facts.get("next_estimate", state.steps)
        greedy._error = greedy.facts.get("error") or math.inf
        return greedy

    def _columns(
        self, pieces: Callable[[], Iterator[tuple[Array, ...]]], rows: int
    ) -> dict[str, Array | Column]:
        def column(n: int, shape: tuple[int, ...], kind: type) -> Column:
            return Column((rows, *shape), np.dtype(kind), lambda: (piece[n] for piece in pieces()))

        keys = column(0, (2, words_for(self.problem.hamiltonian.norb)), np.uint64)
        return {"keys": keys, "c": column(1, (1,), np.float64), "b": column(2, (1,), np.float64)}

    def _support(self) -> Saved:
        state = self.table.state
        facts = {name: self.facts[name] for name in ("irrep", "spin_penalty")}
        facts |= {"parity": 0, "energies": [state.energy + self.problem.offset]}
        facts["energies_have_penalty"] = bool(self.facts["spin_penalty"])
        view = self._view[1].psi if self._view and self._view[0] == state.steps else None
        if view and view.penalty and view.known_spin_excess is not None:
            facts |= {"energies": view.total_energies().tolist(), "energies_have_penalty": False}
        return Saved(facts, self._columns(self.table.inside, state.support))

    def saved(self) -> Saved:
        state = self.table.state
        self.facts["levels"] = [dataclasses.asdict(level) for level in self._levels]
        self.facts["next_estimate"] = self._next_estimate
        self.facts["error"] = self._error if self._error < math.inf else None
        facts = {"states": [[0, 0]], "greedy": self.facts, "table": dataclasses.asdict(state)}
        outer = self._columns(self.table.outside, state.entries - state.support)
        del outer["c"]
        return Saved(facts, parts={"sectors/0": self._support(), "outer": Saved({}, outer)})

    def drop_work_in_hand(self) -> None:
        if self._view is not None:
            self._view[1].drop_work_in_hand()

    def open_doubts(self) -> list[str]:
        return []

    def standing(self) -> Standing:
        state = self.table.state
        energy, error = state.energy + self.problem.offset, self._error
        if self._levels and self._levels[-1].energy[0] - state.energy > error + 1e-12:
            error = math.inf  # the steps since have refuted it
        return Standing(
            [energy],
            [error],
            [Estimate(energy, error, "variational")],
            state.steps,
            state.support,
            lambda: 48 * state.entries,
            _CLOSING_SECONDS * state.support / self.problem.engine.threads,
        )

    def roots(self) -> list[Root]:
        return [Root(self._copy(), 0)]

    def _copy(self) -> SelectedSector:
        """A copy of c, on which the other method's surveys and properties work."""
        steps = self.table.state.steps
        if self._view is None or self._view[0] != steps:
            self._view = None
            psi = stored.from_coefficients(self.problem, self._support())
            smallest = np.quantile(np.abs(psi.c[:: 1 + psi.size // 10_000]), 0.2)
            cut = max(bin_of(2 * smallest), bin_of(1e-12))
            sector = SelectedSector(
                psi, Schedule(levels=self._levels, cut=cut, gap=self.facts["gap"])
            )
            self._view = steps, sector
        return self._view[1]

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
        self.problem.engine.advances += 1
        try:
            self.problem.engine.briefly(
                lambda control: self.table.run(steps, epsilon, target, control)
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
        state, sector = self.table.state, self._copy()
        has_moved = self._error < math.inf and self.facts.get("estimated_at") != state.steps
        earlier = self._levels[-1].energy[0] if has_moved else math.inf
        sector.survey(Goal(goal.tolerance))
        # Once c has few small entries, they say little of how fine the survey has to be.
        while (level := sector.levels[-1]).dropped[0] > max(
            2 * level.outside[0], goal.tolerance / 4
        ):
            sector.survey(Goal(goal.tolerance), level.epsilon / 4)
        if sector.errors[0] <= goal.tolerance and not sector.is_trusted(goal.tolerance):
            sector.advance(Goal(goal.tolerance))
        self._levels, self._error = sector.levels, float(sector.errors[0])
        self.facts["estimated_at"] = state.steps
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
