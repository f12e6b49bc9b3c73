"""The sweep method over all sectors: converges the lowest states, and rules out the rest."""

import numpy as np

from cdfci_hpc.solver.goal import Goal
from cdfci_hpc.solver.method import Root, Standing
from cdfci_hpc.solver.problem import Problem, Seed
from cdfci_hpc.solver.properties import pt2
from cdfci_hpc.solver.state.snapshot import Part, Snapshot, restore, sector_facts
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.sweep import spin
from cdfci_hpc.solver.sweep.extrapolation import extrapolate
from cdfci_hpc.solver.sweep.probes import Ranking, doubts
from cdfci_hpc.solver.sweep.sector import Sweep

_PROBE_ALLOWANCE, _PROBE_SHARE = 1_500_000, 0.15
"""Rivals get this many passes over a coefficient, and this share of what the wanted states get."""
_PROBED_IN_FULL = 100_000
"""Where no sector is larger, every rival is followed until it is ruled out."""
_MOVE_COST = 300
_GUARDED_SIZE = 1500
"""Nothing is dropped before the wanted states have come this far, and shown how they behave."""


def _start(problem: Problem, seed: Seed, penalty: float) -> Sweep:
    """Follows a few states more than are wanted, since a small space can order them wrongly."""
    count, keys, beside = problem.state.count, seed.keys, None
    if (seed.irrep, seed.parity) == (0, 1) and problem.state.determinant is None:
        # Open shells have the lower diagonal, but a closed shell gains more from correlation.
        beside = problem.reference
        keys = np.concatenate([keys, beside[None]])
    psi = Wavefunction(problem, seed.irrep, seed.parity, keys, penalty)
    psi.start_from_lowest(count + 2 + count // 2, beside)
    return Sweep(psi)


class Search:
    def __init__(self, problem: Problem, sweeps: list[Sweep] | None = None) -> None:
        self.problem, self.count = problem, problem.state.count
        self.is_warm = sweeps is not None
        self.sweeps = sweeps or [_start(problem, seed, 0.0) for seed in problem.seeds]
        self.warnings: list[str] = []
        self.earlier_steps = 0
        """Taken in sectors that have been dropped."""
        self.work = {"wanted": 0.0, "probes": 0.0}
        self._tolerance = 0.0
        self._is_small = all(
            problem.dimension(s.irrep, s.parity) <= _PROBED_IN_FULL for s in problem.seeds
        )

    @staticmethod
    def resumed(problem: Problem, snapshot: Snapshot) -> "Search":
        sweeps = [Sweep.resumed(restore(problem, part), part.facts) for part in snapshot.sectors]
        search = Search(problem, sweeps)
        search.warnings = snapshot.facts["warnings"]
        search.earlier_steps, search.work = snapshot.facts["earlier_steps"], snapshot.facts["work"]
        return search

    def snapshot(self) -> Snapshot:
        roots = self.roots()
        sweeps = list(dict.fromkeys([root.sweep for root in roots] + self.sweeps))
        parts = [
            Part(sector_facts(s.psi) | s.facts(), s.psi.used_rows(), s.psi.pieces) for s in sweeps
        ]
        facts = {
            "states": [[sweeps.index(root.sweep), root.column] for root in roots],
            "warnings": self.warnings,
            "earlier_steps": self.earlier_steps,
            "work": self.work,
        }
        return Snapshot(facts, parts)

    def _ranking(self) -> Ranking:
        return Ranking.of(self.sweeps, self.count, self._tolerance)

    def roots(self) -> list[Root]:
        if all(sweep.levels for sweep in self.sweeps):
            roots = [Root(forecast.sweep, forecast.column) for forecast in self._ranking().wanted]
        else:
            roots = [Root(sweep, n) for sweep in self.sweeps for n in range(sweep.psi.states)]
        return sorted(roots, key=lambda root: root.sweep.psi.energies[root.column])[: self.count]

    def standing(self) -> Standing:
        roots = self.roots()
        return Standing(
            [float(root.sweep.psi.energies[root.column]) + self.problem.offset for root in roots],
            [float(root.sweep.errors[root.column]) for root in roots],
            self.earlier_steps + sum(sweep.steps for sweep in self.sweeps),
            sum(sweep.psi.determinants for sweep in {root.sweep for root in roots}),
            sum(32 * sweep.psi.size + 2 * sweep.psi.c.nbytes for sweep in self.sweeps),
            [level.outside[0] for sweep in self.sweeps for level in sweep.levels],
        )

    @property
    def is_decided(self) -> bool:
        """Whether the sectors and spins of the wanted states are as certain as probes make them."""
        if not all(sweep.levels for sweep in self.sweeps):
            return False
        ranking = self._ranking()
        is_grown = all(f.sweep.psi.size >= spin.WATCHED_SIZES.start for f in ranking.wanted)
        return is_grown and not (ranking.rivals(self._tolerance) and self._can_probe())

    def _can_probe(self) -> bool:
        return (
            self._is_small
            or self.work["probes"] < _PROBE_ALLOWANCE + _PROBE_SHARE * self.work["wanted"]
        )

    def _move(self, sweep: Sweep, goal: Goal, wanted: int) -> None:
        cost, share = sweep.psi.c.size + _MOVE_COST, wanted / sweep.psi.states
        self.work["wanted"] += cost * share
        self.work["probes"] += cost * (1 - share)
        sweep.advance(goal)

    def advance(self, goal: Goal) -> str | None:
        self._tolerance = goal.tolerance
        probe = Goal(goal.tolerance / 2, steps=goal.steps)
        if unseen := [sweep for sweep in self.sweeps if not sweep.levels]:
            for sweep in unseen:
                self._move(sweep, probe, 0)
            return None
        ranking = self._ranking()
        if self._mend_spin(ranking, goal):
            return None
        ranking = self._prune(ranking)
        leaders = list(dict.fromkeys(forecast.sweep for forecast in ranking.wanted))
        unfinished = [s for s in leaders if not self._is_converged(s, ranking.wanted_in(s), goal)]
        movable = [sweep for sweep in unfinished if not (sweep.is_full or sweep.is_stalled)]
        leader = max(movable, key=lambda s: s.errors[: ranking.wanted_in(s)].max(), default=None)
        rivals = [
            f for f in ranking.rivals(goal.tolerance) if not (f.sweep.is_full or f.sweep.is_stalled)
        ]
        rival = max(rivals, key=lambda forecast: -forecast.lowest, default=None)
        # A rival is judged against the wanted states, so those go ahead of it.
        if rival and self._can_probe() and (not leader or 2 * leader.errors[0] < rival.error):
            self._move(rival.sweep, probe, 0)
        elif leader:
            self._move(leader, goal, ranking.wanted_in(leader))
        elif not unfinished:
            return "converged"
        else:
            return "memory_limit" if any(sweep.is_full for sweep in unfinished) else "stopped"
        return None

    def _is_converged(self, sweep: Sweep, wanted: int, goal: Goal) -> bool:
        if sweep.is_trusted(goal.tolerance) and sweep.errors[:wanted].max() <= goal.tolerance:
            return True
        if not sweep.has_pt2(goal):
            return False
        if sweep.psi.states == wanted:
            pt2.complete(sweep, goal)
        return all(extrapolate(sweep.levels, n)[1] <= goal.tolerance for n in range(wanted))

    def _prune(self, ranking: Ranking) -> Ranking:
        """Drops the states that are ruled out, and spare ones that have become too dear."""
        if any(
            f.sweep.psi.size < _GUARDED_SIZE and f.error > self._tolerance for f in ranking.wanted
        ):
            return ranking
        rivals = ranking.rivals(self._tolerance)
        for sweep in list(self.sweeps):
            wanted = ranking.wanted_in(sweep)
            own = [rival for rival in rivals if rival.sweep is sweep]
            if wanted and not self._can_probe():
                self.warnings += doubts(ranking, own[:1], self._tolerance)
                own = []
            kept = max([wanted] + [rival.column + 1 for rival in own])
            ties = [f for f in ranking.others if f.sweep is sweep and f.column == kept]
            if ties and ties[0].error <= self._tolerance / 2:
                self.warnings += doubts(ranking, ties, self._tolerance)
            if not kept:
                self.sweeps.remove(sweep)
                self.earlier_steps += sweep.steps
            elif kept < sweep.psi.states:
                sweep.keep_states(kept)
        return self._ranking()

    def open_doubts(self) -> list[str]:
        """About the rivals that the probes have not ruled out."""
        if not all(sweep.levels for sweep in self.sweeps):
            return ["the run ended before its probes had found the lowest state"]
        ranking = self._ranking()
        rivals = sorted(ranking.rivals(self._tolerance), key=lambda forecast: forecast.likely)
        return doubts(ranking, rivals, self._tolerance)[:3]

    def _mend_spin(self, ranking: Ranking, goal: Goal) -> bool:
        """True if anything changed."""
        for number, sweep in enumerate(self.sweeps):
            if not (wanted := ranking.wanted_in(sweep)) or not spin.is_watched(sweep):
                continue
            if self.problem.state.multiplicity:
                if penalty := spin.higher_penalty(sweep, wanted, goal.tolerance):
                    self._restart(penalty)
                    return True
            elif self.count == 1 and (clean := spin.cleaned(sweep, goal)):
                self.sweeps[number] = clean
                return True
        return False

    def _restart(self, penalty: float) -> None:
        """From the seeds, because a state of the wrong spin may have ruled others out."""
        self.problem.forget_tables()
        sweeps = [_start(self.problem, seed, penalty) for seed in self.problem.seeds]
        self.earlier_steps += sum(sweep.steps for sweep in self.sweeps)
        self.sweeps, self.warnings, self.work = sweeps, [], dict.fromkeys(self.work, 0.0)
