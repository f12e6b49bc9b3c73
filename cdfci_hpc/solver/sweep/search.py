"""The sweep method over all sectors: converges the lowest states, and rules out the rest."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import pack_keys
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem, Seed
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.state import stored_whole
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.support import budget
from cdfci_hpc.solver.sweep import changeover, extrapolation, spin, spin_race, stages, transitions
from cdfci_hpc.solver.sweep.limit import estimate_of
from cdfci_hpc.solver.sweep.probes import Forecast, Ranking, doubts
from cdfci_hpc.solver.sweep.schedule import Phase
from cdfci_hpc.solver.sweep.sector import Sector
from cdfci_hpc.solver.sweep.selected import SelectedSector
from cdfci_hpc.solver.sweep.standing import Root, Standing
from cdfci_hpc.solver.sweep.whole import WholeSector

_PROBE_ALLOWANCE, _PROBE_SHARE = 1_500_000, 0.15
"""Rivals get this many passes over a coefficient, and this share of what the wanted states get."""
_PROBED_IN_FULL = 100_000
"""Where no sector is larger, every rival is followed until it is ruled out."""
_MOVE_COST = 300
_GUARDED_SIZE = 1500
"""Nothing is dropped before the wanted states have come this far, and shown how they behave."""
_UNDECIDED_SPINS = (
    "a lower spin may lie below the one that was found; give the run more time and memory, or "
    "compare runs with each state.multiplicity"
)


def _start(problem: Problem, seed: Seed, penalty: float) -> Sector:
    """Follows a few states more than are wanted, since a small space can order them wrongly."""
    count, beside = problem.state.count, seed.keys[:0]
    if (seed.irrep, seed.parity) == (0, 1) and problem.state.determinant is None:
        # Open shells have the lower diagonal, but a closed shell gains more from correlation.
        beside = problem.closed_shells()
    if (recoupling := problem.recoupling(seed.irrep)) and problem.state.determinant is None:
        beside = np.concatenate([beside, pack_keys(recoupling.occupied[None])])
    beside = np.concatenate([beside, problem.aufbau(seed)])
    states, keys = count + 2 * problem.breadth + count // 2, np.concatenate([seed.keys, beside])
    problem.tables(penalty)
    what = f"the start of {count} state{'s' * (count > 1)} in every symmetry"
    machine.check_room(budget.to_start(len(keys), states), problem.engine.memory, what)
    return SelectedSector(
        SelectedWavefunction.lowest_on(
            problem, seed.irrep, seed.parity, keys, penalty, states, beside
        )
    )


def _is_ahead(leader: Sector, rival: Forecast) -> bool:
    """A rival is judged against the wanted states, so those are kept more accurate. One that may
    change over starts from the wanted state's next rung, and so waits until that has a spin."""
    if isinstance(leader, WholeSector) and not rival.sector.is_whole:
        return not leader.is_on_ladder and 20 * leader.errors[0] < rival.error
    return bool(2 * leader.errors[0] < rival.error)


def restored_sector(problem: Problem, part: Saved) -> Sector:
    return (WholeSector if stored_whole.is_whole(part) else SelectedSector).restored(problem, part)


class Search:
    def __init__(self, problem: Problem, sectors: Sequence[Sector] = ()) -> None:
        self._begin(problem, sectors)

    def _begin(self, problem: Problem, sectors: Sequence[Sector] = ()) -> None:
        self.problem, self.count = problem, problem.state.count
        self.is_warm = bool(sectors)
        self.sectors = list(sectors) or [_start(problem, seed, 0.0) for seed in problem.seeds]
        self.warnings: list[str] = []
        self._doubts_within: dict[str, list[int]] = {}
        """The warnings about a sector's spare states, each with its irrep and parity."""
        self.earlier_steps = 0
        """Taken in sectors that have been dropped."""
        self.work = {"wanted": 0.0, "probes": 0.0}
        self.has_judged_selection = False
        """A sector has been ruled out by the estimate of its selected determinants."""
        self._tolerance = 0.0
        self._is_small = all(
            problem.dimension(s.irrep, s.parity) <= _PROBED_IN_FULL for s in problem.seeds
        )

    @classmethod
    def restored(cls, problem: Problem, saved: Saved) -> Self:
        parts = (saved.parts[f"sectors/{n}"] for n in range(saved.facts["sectors"]))
        search, facts = (
            cls(problem, [restored_sector(problem, part) for part in parts]),
            saved.facts,
        )
        search.warnings, search.work = list(facts["warnings"]), dict(facts["work"])
        search.earlier_steps, search._tolerance = facts["earlier_steps"], facts["tolerance"]
        search._doubts_within = dict(facts.get("doubts_within", {}))
        search.has_judged_selection = facts.get("has_judged_selection", True)
        return search

    def saved(self) -> Saved:
        facts = {
            "sectors": len(self.sectors),
            "states": [[self.sectors.index(root.sector), root.column] for root in self.roots()],
            "warnings": self.warnings,
            "doubts_within": self._doubts_within,
            "earlier_steps": self.earlier_steps,
            "work": self.work,
            "has_judged_selection": self.has_judged_selection,
            "tolerance": self._tolerance,
        }
        return Saved(facts, parts={f"sectors/{n}": s.saved() for n, s in enumerate(self.sectors)})

    def drop_work_in_hand(self) -> None:
        for sector in self.sectors:
            sector.drop_work_in_hand()

    def allow_growth(self) -> None:
        """For sectors that have come to rest at the size of an earlier goal."""
        for sector in self.sectors:
            if sector.is_full:
                sector.schedule = transitions.entering(Phase.SURVEYED, sector.schedule)

    def _ranking(self) -> Ranking:
        return Ranking.of(self.sectors, self.count, self._tolerance)

    def _lowest(self, among: Sequence[Root] = ()) -> list[Root]:
        roots = among or [Root(s, n) for s in self.sectors for n in range(s.psi.states)]
        return sorted(roots, key=lambda root: root.psi.energies[root.column])[: self.count]

    def roots(self) -> list[Root]:
        if not all(sector.levels for sector in self.sectors):
            return self._lowest()
        return self._lowest([Root(f.sector, f.column) for f in self._ranking().wanted])

    def followed(self) -> list[Root]:
        """The wanted states, with any that have to be solved beside them."""
        return self.roots()

    def holds_wanted_states(self) -> bool:
        """Looks at those again, after steps that were not the search's own."""
        return True

    def standing(self) -> Standing:
        roots = self.roots()
        return Standing(
            [float(root.psi.energies[root.column]) + self.problem.offset for root in roots],
            [float(root.sector.stated_errors[root.column]) for root in roots],
            [estimate_of(root.sector, root.column, self._tolerance) for root in roots],
            self.earlier_steps + sum(sector.schedule.steps for sector in self.sectors),
            sum({(r.psi.irrep, r.psi.parity): r.psi.determinants for r in roots}.values()),
            lambda: sum(sector.stored_bytes for sector in self.sectors),
            sum(root.sector.closing_seconds / root.psi.states for root in roots),
        )

    @property
    def is_decided(self) -> bool:
        """Whether the sectors and spins of the wanted states are as certain as probes make them."""
        if not all(sector.levels for sector in self.sectors):
            return False
        ranking = self._ranking()
        is_grown = all(f.sector.psi.size >= spin.WATCHED_SIZES.start for f in ranking.wanted)
        return is_grown and not (ranking.rivals(self._tolerance) and self._can_probe())

    def _can_probe(self) -> bool:
        """Beside a whole sector, a rival costs no more than the wanted states do."""
        allowance = _PROBE_ALLOWANCE * self.problem.breadth**2
        return (
            self._is_small
            or any(sector.is_whole for sector in self.sectors)
            or self.work["probes"] < allowance + _PROBE_SHARE * self.work["wanted"]
        )

    def _withdraw_doubts(self, sector: Sector) -> None:
        own = [sector.psi.irrep, sector.psi.parity]
        self.warnings = [text for text in self.warnings if self._doubts_within.get(text) != own]

    def _change_over(self, sector: SelectedSector) -> None:
        sector.drop_work_in_hand()
        twins = [
            s
            for s in self.sectors
            if isinstance(s, WholeSector) and s.psi.irrep == sector.psi.irrep
        ]
        twin = twins[0] if twins and len(twins[0].course.energies) > 1 else None
        with self.problem.engine.undisturbed():
            whole = changeover.changed_over(sector, twin)
        self.sectors[self.sectors.index(sector)] = whole
        # Its own estimate allows for close states, which selection could not afford to follow.
        self._withdraw_doubts(whole)
        self.problem.engine.advances += 1
        whole.finish_move()

    def _distrusts_selection(self, ranking: Ranking, goal: Goal) -> bool:
        """True if a sector has changed over for that."""
        if not any(changeover.is_strong(forecast.sector) for forecast in ranking.wanted):
            return False
        for sector in self.sectors:
            if not isinstance(sector, SelectedSector) or not changeover.is_affordable(sector):
                continue
            if changeover.is_possible(sector, goal):
                self._change_over(sector)
                return True
        return False

    def _make_room_for(self, sector: Sector) -> None:
        """All sectors share one budget, and only one of them moves at a time."""
        others = [other for other in self.sectors if other is not sector]
        sector.spare_bytes = max((other.step_bytes for other in others), default=0)
        if any(other.psi.momentum for other in others):
            rooms = budget.rooms(self.problem.engine, -sector.step_bytes)
            for other in others if rooms.min() < 0 else ():
                other.psi.drop_momentum()

    def _move(self, sector: Sector, goal: Goal, wanted: int, enough: float = 0.0) -> None:
        """`enough` is an error above the tolerance at which a rival should be ruled out."""
        cost, share = sector.psi.values + _MOVE_COST, wanted / sector.psi.states
        goal = dataclasses.replace(goal, states=wanted or None)
        self._make_room_for(sector)
        if not isinstance(sector, SelectedSector):
            sector.advance(goal)
            return
        is_judged = bool(sector.levels) and changeover.is_cheaper(sector, goal, enough)
        if is_judged and changeover.is_possible(sector, goal):
            self._change_over(sector)
            return
        move = sector.next_move(goal)
        self.work["wanted"] += cost * share
        self.work["probes"] += cost * (1 - share)
        sector.make(move)
        sector.finish_move()

    def advance(self, goal: Goal) -> str | None:
        self._tolerance = goal.tolerance
        probe = Goal(
            goal.tolerance / 2, steps=goal.steps, size=goal.size, may_be_whole=goal.may_be_whole
        )
        if midway := [sector for sector in self.sectors if sector.is_midway]:
            midway[0].finish_move()
            return None
        if unseen := [sector for sector in self.sectors if not sector.levels]:
            for sector in unseen:
                while not sector.levels:
                    self._move(sector, probe, 0)
            return None
        ranking = self._ranking()
        if self._distrusts_selection(ranking, goal) or self._purify_spin(ranking, goal):
            return None
        if self._races_spins(ranking, goal):
            return None
        with self.problem.engine.undisturbed():
            ranking = self._prune(ranking)
        leaders = list(dict.fromkeys(forecast.sector for forecast in ranking.wanted))
        unfinished = [s for s in leaders if not self._is_converged(s, ranking.wanted_in(s), goal)]
        movable = [sector for sector in unfinished if sector.can_move]
        movable += [s for s in unfinished if not s.can_move and self._has_room(s, goal)]
        leader = max(movable, key=lambda s: s.errors[: ranking.wanted_in(s)].max(), default=None)
        rivals = [f for f in ranking.rivals(goal.tolerance) if f.sector.can_move]
        if not self._can_probe():
            rivals = [f for f in rivals if not unfinished and self._is_too_close(ranking, f)]
        rival = max(rivals, key=lambda forecast: -forecast.lowest, default=None)
        if rival and (not leader or _is_ahead(leader, rival)):
            self._move(rival.sector, probe, 0, (rival.likely - ranking.ceiling) / 2)
        elif leader:
            self._move(leader, goal, ranking.wanted_in(leader))
        elif not unfinished:
            return "memory_limit" if self._has_undecided_spins(ranking) else "converged"
        else:
            return "memory_limit" if any(sector.is_full for sector in unfinished) else "stopped"
        return None

    def _races_spins(self, ranking: Ranking, goal: Goal) -> bool:
        """Before any state of a sector is accepted or ruled out. True if one has been parted."""
        rivals = ranking.rivals(goal.tolerance)
        for number, sector in enumerate(self.sectors):
            if not sector.is_whole:
                continue
            wanted = ranking.wanted_in(sector)
            is_judged = any(f.sector is sector and f not in rivals for f in ranking.others)
            is_judged |= bool(wanted) and self._is_converged(sector, wanted, goal)
            if not is_judged or not spin_race.is_undecided(sector, ranking.ceiling):
                continue
            if parts := spin_race.by_spin(sector, ranking.ceiling):
                self.sectors[number : number + 1] = parts
                self.earlier_steps += sector.schedule.steps
                self.problem.engine.advances += 1
                return True
        return False

    def _has_undecided_spins(self, ranking: Ranking) -> bool:
        return any(spin_race.is_undecided(sector, ranking.ceiling) for sector in self.sectors)

    def _is_too_close(self, ranking: Ranking, rival: Forecast) -> bool:
        """Under strong correlation that is no tie of symmetry, and must be settled."""
        is_strong = any(changeover.is_strong(forecast.sector) for forecast in ranking.wanted)
        return is_strong and bool(doubts(ranking, [rival], self._tolerance))

    @staticmethod
    def _has_room(sector: Sector, goal: Goal) -> bool:
        """For all of its determinants, which take less memory each than selected ones."""
        return isinstance(sector, SelectedSector) and changeover.is_possible(sector, goal)

    def _is_converged(self, sector: Sector, wanted: int, goal: Goal) -> bool:
        """With PT2 this is judged after the last correction, which also renews the error."""
        tolerance = goal.tolerance
        is_within = sector.is_trusted(tolerance) and sector.errors[:wanted].max() <= tolerance
        if not goal.pt2 or not isinstance(sector, SelectedSector):
            return bool(is_within)
        if not is_within and not sector.has_pt2(goal):
            return False
        if is_within or sector.psi.states == wanted:
            stages.complete(sector, goal)
        limits = [estimate_of(sector, n, tolerance) for n in range(wanted)]
        is_sound = sector.is_trusted(tolerance) or all(
            extrapolation.uncertainty(sector.levels, n) <= tolerance for n in range(wanted)
        )
        return is_sound and all(limit.uncertainty <= tolerance for limit in limits)

    def _prune(self, ranking: Ranking) -> Ranking:
        """Drops the states that are ruled out, and spare ones that have become too dear."""
        unsettled = [f.sector for f in ranking.wanted if f.error > self._tolerance]
        if any(sector.levels[-1].size < _GUARDED_SIZE for sector in unsettled):
            return ranking
        rivals, lower = ranking.rivals(self._tolerance), ranking.undercutting(self._tolerance)
        for sector in list(self.sectors):
            wanted = ranking.wanted_in(sector)
            own = [rival for rival in rivals if rival.sector is sector]
            if wanted and not self._can_probe():
                for text in doubts(ranking, own[:1], self._tolerance):
                    self.warnings.append(text)
                    self._doubts_within[text] = [sector.psi.irrep, sector.psi.parity]
                own = []
            own += [f for f in lower if f.sector is sector]
            kept = max([wanted] + [rival.column + 1 for rival in own])
            if kept < sector.psi.states and spin_race.is_undecided(sector, ranking.ceiling):
                continue
            ties = [f for f in ranking.others if f.sector is sector and f.column == kept]
            if ties and ties[0].error <= self._tolerance / 2:
                self.warnings += doubts(ranking, ties, self._tolerance)
            if not kept:
                self.sectors.remove(sector)
                self.has_judged_selection |= not sector.is_exact
                self._withdraw_doubts(sector)
                self.earlier_steps += sector.schedule.steps
            elif kept < sector.psi.states:
                sector.keep_states(kept)
        return self._ranking()

    def open_doubts(self) -> list[str]:
        """About the rivals that the probes have not ruled out."""
        if not all(sector.levels for sector in self.sectors):
            return ["the run ended before its probes had found the lowest state"]
        ranking = self._ranking()
        rivals = sorted(ranking.rivals(self._tolerance), key=lambda forecast: forecast.likely)
        found = doubts(ranking, rivals, self._tolerance)[:3]
        if all(sector.is_trusted(self._tolerance) for sector in self.sectors if sector.is_whole):
            found += [_UNDECIDED_SPINS] * self._has_undecided_spins(ranking)
        return found

    def _purify_spin(self, ranking: Ranking, goal: Goal) -> bool:
        """True if anything changed."""
        for number, sector in enumerate(self.sectors):
            if not isinstance(sector, SelectedSector):
                continue
            if not (wanted := ranking.wanted_in(sector)) or not spin.is_watched(sector):
                continue
            if self.problem.state.multiplicity:
                if penalty := spin.higher_penalty(sector, wanted, goal.tolerance):
                    self._restart(penalty)
                    return True
            elif self.count == 1 and (clean := spin.cleaned(sector)):
                self.sectors[number] = clean
                return True
        return False

    def _restart(self, penalty: float) -> None:
        """From the seeds, because a state of the wrong spin may have ruled others out."""
        self.problem.forget_tables()
        whole = {(s.psi.irrep, s.psi.parity): s for s in self.sectors if s.is_whole}
        sectors = [
            whole.get((seed.irrep, seed.parity)) or _start(self.problem, seed, penalty)
            for seed in self.problem.seeds
        ]
        self.earlier_steps += sum(s.schedule.steps for s in self.sectors if s not in sectors)
        self.sectors, self.warnings, self.work = sectors, [], dict.fromkeys(self.work, 0.0)
