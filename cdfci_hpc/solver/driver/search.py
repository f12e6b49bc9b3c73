"""The sweep method over all sectors: converges the lowest roots, and rules out the rest."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import pack_keys
from cdfci_hpc.solver.ci.selected import cost
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver.competition import Outlook, Place, Ranking
from cdfci_hpc.solver.driver.method import KnownEnergy, Root, Standing
from cdfci_hpc.solver.driver.schedule import Phase
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.driver.terms import TermFinder, unlike_sectors
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem, Seed
from cdfci_hpc.solver.tuning import Competition, Spin

_UNDECIDED_SPINS = (
    "a lower spin may lie below the one that was found; give the run more time and memory, or "
    "compare runs with each state.multiplicity"
)


@dataclass
class Ledger:
    """What a search remembers beside its sectors."""

    tolerance: float = 0.0
    warnings: list[str] = field(default_factory=list)
    warned_sectors: dict[str, list[int]] = field(default_factory=dict)
    """For a warning about a sector's spare roots, its irrep and spin-flip symmetry."""
    earlier_updates: int = 0
    """Made in sectors that have been dropped."""
    wanted_work: float = 0.0
    trial_work: float = 0.0
    extra_allowance: float = 0.0
    """For the trial runs, where a longer run is to follow."""
    has_judged_selection: bool = False
    """A sector has been ruled out by the estimate of a selected CI."""


def start_sector(problem: Problem, seed: Seed, penalty: float) -> Sector:
    """Follows a few roots more than are wanted, since a small space can order them wrongly."""
    count, beside = problem.state.count, seed.keys[:0]
    if (seed.irrep, seed.spin_flip) == (0, 1) and problem.state.determinant is None:
        # Open shells have the lower diagonal, but a closed shell gains more from correlation.
        beside = problem.closed_shells()
    if (recoupling := problem.recoupling(seed.irrep)) and problem.state.determinant is None:
        beside = np.concatenate([beside, pack_keys(recoupling.occupied[None])])
    beside = np.concatenate([beside, problem.aufbau(seed)])
    states, keys = count + 2 * problem.breadth + count // 2, np.concatenate([seed.keys, beside])
    problem.tables(penalty)
    what = f"the start of {count} state{'s' * (count > 1)} in every symmetry"
    machine.check_room(cost.to_start(len(keys), states), problem.runtime.budget.memory, what)
    given = problem, seed.irrep, seed.spin_flip, keys, penalty, states, beside
    return SelectedSector(SelectedWavefunction.lowest_on(*given))


class Search:
    def __init__(self, problem: Problem, sectors: Sequence[Sector] = ()) -> None:
        self._begin(problem, sectors)

    def _begin(self, problem: Problem, sectors: Sequence[Sector] = ()) -> None:
        self.problem, self.count, self.ledger = problem, problem.state.count, Ledger()
        self.is_warm, self._terms, self._partners = (
            bool(sectors),
            TermFinder(),
            dict[Place, Place](),
        )
        self.sectors = list(sectors) or [start_sector(problem, seed, 0.0) for seed in problem.seeds]
        sizes = (problem.dimension(seed.irrep, seed.spin_flip) for seed in problem.seeds)
        self._is_small = max(sizes) <= Competition.UNLIMITED_SIZE

    def advance(self, goal: Goal) -> str | None:
        self.ledger.tolerance = goal.tolerance
        trial = Goal(goal.tolerance / 2, updates=goal.updates, size=goal.size)
        trial = dataclasses.replace(trial, may_switch=goal.may_switch, guide=goal.guide)
        if midway := [sector for sector in self.sectors if sector.is_midway]:
            midway[0].finish_action()
            return None
        if not self._is_ranked:
            if self.count == 1:
                self.sectors = unlike_sectors(self.sectors, goal.tolerance)
            for sector in [sector for sector in self.sectors if not sector.history]:
                while not sector.history:
                    self._advance(sector, trial, 0)
            return None
        ranking = self._ranking_of_terms()
        if any(
            step(ranking, goal) for step in (self._switch_early, self._purify, self._part_spins)
        ):
            return None
        with self.problem.runtime.interrupts.deferred():
            ranking = self._drop_ruled_out(ranking)
        leaders = dict.fromkeys(outlook.sector for outlook in ranking.wanted)
        unfinished = [s for s in leaders if not s.is_converged(ranking.wanted_in(s), goal)]
        able = [sector for sector in unfinished if sector.can_advance]
        able += [s for s in unfinished if not s.can_advance and s.may_switch(goal)]
        leader = max(able, key=lambda s: s.errors[: ranking.wanted_in(s)].max(), default=None)
        other = self._most_pressing(ranking, is_finished=not unfinished)
        if other and (not leader or leader.is_ahead_of(other.sector, other.error)):
            self._advance(other.sector, trial, 0, (other.likely - ranking.ceiling) / 2)
        elif leader:
            self._advance(leader, goal, ranking.wanted_in(leader))
        elif not unfinished:
            return "memory_limit" if self._has_undecided_spins(ranking) else "converged"
        else:
            return "memory_limit" if any(s.is_memory_full for s in unfinished) else "stopped"
        return None

    @property
    def _is_ranked(self) -> bool:
        return all(sector.history for sector in self.sectors)

    def _ranking(self) -> Ranking:
        held = {own: kept for own, kept in self._partners.items() if kept[0] in self.sectors}
        return Ranking.of(self.sectors, self.count, self.ledger.tolerance, held)

    def _ranking_of_terms(self) -> Ranking:
        """Looks for partners among the roots that are close, with collective calls."""
        self._partners = {}
        ranking = self._ranking()
        with self.problem.runtime.interrupts.deferred():
            self._partners = self._terms.partners(
                [*ranking.wanted[-2:], *filter(ranking.may_be_close, ranking.others)],
                self.sectors,
                ranking.tolerance,
            )
        return self._ranking() if self._partners else ranking

    def _lowest(self, among: Sequence[Root] = ()) -> list[Root]:
        roots = among or [Root(s, n) for s in self.sectors for n in range(s.psi.states)]
        return sorted(roots, key=lambda root: root.psi.energies[root.column])[: self.count]

    def followed(self) -> list[Root]:
        """The wanted roots, with any that have to be solved beside them."""
        wanted = self._ranking().wanted if self._is_ranked else []
        return self._lowest([Root(outlook.sector, outlook.column) for outlook in wanted])

    def roots(self) -> list[Root]:
        return self.followed()

    def holds_wanted_states(self) -> bool:
        """Looks at those again, after iterations that were not the search's own."""
        return True

    def standing(self) -> Standing:
        roots, known = self.roots(), []
        for root in roots:
            energies, has_penalty = root.psi.known_energies()
            known.append(KnownEnergy(energies[root.column], root.psi.irrep, has_penalty))
        return Standing(
            [float(root.psi.energies[root.column]) + self.problem.offset for root in roots],
            [float(root.sector.stated_errors[root.column]) for root in roots],
            [root.sector.estimate(root.column, self.ledger.tolerance) for root in roots],
            self.ledger.earlier_updates + sum(sector.schedule.updates for sector in self.sectors),
            sum({root.sector.symmetry: root.psi.determinants for root in roots}.values()),
            lambda: sum(sector.stored_bytes for sector in self.sectors),
            sum(root.sector.closing_seconds / root.psi.states for root in roots),
            known,
        )

    def warnings(self) -> list[str]:
        """With those about the competing roots that the trial runs have not ruled out."""
        if not self._is_ranked:
            late = "the run ended before it had compared all symmetries; give it more time"
            return [*self.ledger.warnings, late]
        ranking = self._ranking()
        found = ranking.warnings(sorted(ranking.competitors(), key=lambda o: o.likely))[:3]
        if all(sector.can_grow or sector.is_trusted(ranking.tolerance) for sector in self.sectors):
            found += [_UNDECIDED_SPINS] * self._has_undecided_spins(ranking)
        return self.ledger.warnings + found

    def drop_work_in_flight(self) -> None:
        for sector in self.sectors:
            sector.drop_work_in_flight()

    def allow_growth(self) -> None:
        """For sectors that have come to rest at the size of an earlier goal."""
        for sector in self.sectors:
            if sector.is_memory_full:
                sector.schedule = sector.schedule.entering(Phase.SELECTED)

    @property
    def is_decided(self) -> bool:
        """Whether the sectors and spins of the wanted roots are as certain as trials make them."""
        if not self._is_ranked:
            return False
        ranking = self._ranking()
        is_grown = all(o.sector.psi.size >= Spin.WATCHED_SIZES.start for o in ranking.wanted)
        return is_grown and not (ranking.competitors() and self._may_run_trials)

    @property
    def _may_run_trials(self) -> bool:
        """Beside a space that is complete, a trial costs no more than the wanted roots do."""
        allowance = Competition.ALLOWANCE * self.problem.breadth**2 + self.ledger.extra_allowance
        is_within = self.ledger.trial_work < allowance + Competition.SHARE * self.ledger.wanted_work
        return is_within or self._is_small or not all(sector.can_grow for sector in self.sectors)

    def _most_pressing(self, ranking: Ranking, is_finished: bool) -> Outlook | None:
        """The competing root to run a trial of. Unless correlation is weak, one that is too close
        to call is no tie of symmetry, and must be settled whatever the allowance."""
        others = [o for o in ranking.competitors() if o.sector.can_advance]
        if not self._may_run_trials:
            must_settle = is_finished and not ranking.is_weakly_correlated
            others = [o for o in others if must_settle and ranking.warnings([o])]
        return min(others, key=lambda outlook: outlook.lowest, default=None)

    def _advance(self, sector: Sector, goal: Goal, wanted: int, enough: float = 0.0) -> None:
        """`enough` is an error above the tolerance at which a competing root is ruled out."""
        goal = dataclasses.replace(goal, states=wanted or None)
        others = [other for other in self.sectors if other is not sector]
        # All sectors share one budget, and only one of them advances at a time.
        sector.spare_bytes = max((other.iteration_bytes for other in others), default=0)
        holders = [other for other in others if other.psi.previous]
        if holders and self.problem.runtime.rooms(-sector.iteration_bytes).min() < 0:
            for other in holders:
                other.psi.drop_previous_direction()
        if sector.should_switch(goal, enough):
            self._switch(sector, goal)
            return
        work, share = sector.action_work, wanted / sector.psi.states
        self.ledger.wanted_work += work * share
        self.ledger.trial_work += work * (1 - share)
        sector.advance(goal)

    def _withdraw_warnings(self, sector: Sector) -> None:
        ledger, own = self.ledger, list(sector.symmetry)
        ledger.warnings = [w for w in ledger.warnings if ledger.warned_sectors.get(w) != own]

    def _switch(self, sector: Sector, goal: Goal) -> None:
        full = self.sectors[self.sectors.index(sector)] = sector.switched(self.sectors, goal)
        # Its own estimate allows for close states, which selection could not afford to follow.
        self._withdraw_warnings(full)
        self.problem.runtime.note_progress()
        full.finish_action()

    # Each of the next three is True if it has replaced a sector.

    def _switch_early(self, ranking: Ranking, goal: Goal) -> bool:
        """Unless correlation is weak, no estimate is relied on where a full CI is cheap."""
        for sector in () if ranking.is_weakly_correlated else self.sectors:
            if sector.may_switch(goal, only_if_cheap=True):
                self._switch(sector, goal)
                return True
        return False

    def _purify(self, ranking: Ranking, goal: Goal) -> bool:
        for number, sector in enumerate(self.sectors):
            if not (wanted := ranking.wanted_in(sector)):
                continue
            if self.problem.state.multiplicity:
                if penalty := sector.needed_penalty(wanted, goal.tolerance):
                    self._restart(penalty)
                    return True
            elif self.count == 1 and (clean := sector.decontaminated()):
                self.sectors[number] = clean
                return True
        return False

    def _part_spins(self, ranking: Ranking, goal: Goal) -> bool:
        """Before any root of a sector is accepted or ruled out."""
        competitors = ranking.competitors()
        for number, sector in enumerate(self.sectors):
            if not sector.may_hide_spins:
                continue
            wanted = ranking.wanted_in(sector)
            is_judged = any(o.sector is sector and o not in competitors for o in ranking.others)
            is_judged |= bool(wanted) and sector.is_converged(wanted, goal)
            spins = sector.undecided_spins(ranking.ceiling) if is_judged else {}
            if spins and (parts := sector.by_spin(spins)):
                self.sectors[number : number + 1] = parts
                self.ledger.earlier_updates += sector.schedule.updates
                self.problem.runtime.note_progress()
                return True
        return False

    def _has_undecided_spins(self, ranking: Ranking) -> bool:
        return any(sector.undecided_spins(ranking.ceiling) for sector in self.sectors)

    def _restart(self, penalty: float) -> None:
        """From the seeds, because a root of the wrong spin may have ruled others out."""
        problem, ledger = self.problem, self.ledger
        problem.forget_tables()
        kept = {sector.symmetry: sector for sector in self.sectors if not sector.can_grow}
        sectors = [
            kept.get((seed.irrep, seed.spin_flip)) or start_sector(problem, seed, penalty)
            for seed in problem.seeds
        ]
        ledger.earlier_updates += sum(s.schedule.updates for s in self.sectors if s not in sectors)
        self.sectors, ledger.warnings, ledger.wanted_work, ledger.trial_work = sectors, [], 0.0, 0.0

    def _drop_ruled_out(self, ranking: Ranking) -> Ranking:
        """And the spare roots that have become too expensive."""
        ledger, tolerance = self.ledger, ranking.tolerance
        unsettled = [o.sector for o in ranking.wanted if o.error > tolerance]
        if any(sector.history[-1].size < Competition.GUARDED_SIZE for sector in unsettled):
            return ranking
        competitors, lower = ranking.competitors(), ranking.undercutting()
        for sector in list(self.sectors):
            wanted, own = ranking.wanted_in(sector), [o for o in competitors if o.sector is sector]
            if wanted and not self._may_run_trials:
                for text in ranking.warnings(own[:1]):
                    ledger.warnings.append(text)
                    ledger.warned_sectors[text] = list(sector.symmetry)
                own = []
            own += [o for o in lower if o.sector is sector]
            kept = max([wanted] + [o.column + 1 for o in own])
            if kept < sector.psi.states and sector.undecided_spins(ranking.ceiling):
                continue
            ties = [o for o in ranking.others if o.sector is sector and o.column == kept]
            if ties and ties[0].error <= tolerance / 2:
                ledger.warnings += ranking.warnings(ties)
            if not kept:
                self.sectors.remove(sector)
                self._withdraw_warnings(sector)
                ledger.has_judged_selection |= not sector.is_exact
                ledger.earlier_updates += sector.schedule.updates
            elif kept < sector.psi.states:
                own_term = [
                    n
                    for (s, n), to in ranking.partners.items()
                    if to == (s, kept - 1) and s is sector
                ]
                sector.keep_states(kept, len(own_term))
        return self._ranking()
