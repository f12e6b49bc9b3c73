"""The search for the state that overlaps most with a start, however many lie below it.

Its energy is no upper bound, and may move either way as the space grows. So its error is

    max(the usual estimate, the change since the last smaller space) + residual^2 / LEAST_GAP,

where the change counts for no more than MOST_OF_ESTIMATE times the estimate.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from cdfci_hpc.arrays import Floats, Keys, distinct_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.ci import homing
from cdfci_hpc.solver.ci.largest import is_pair
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver import loop
from cdfci_hpc.solver.driver.method import Root, Standing
from cdfci_hpc.solver.driver.schedule import Diagonalise, Phase, Prune, Rest
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.error_estimate import well_before
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.pt2.extrapolation import Estimate
from cdfci_hpc.solver.tuning import Homing


def _projected(problem: Problem, given: Given, irrep: int, flip: int) -> tuple[Keys, Floats]:
    """The start's part in a sector, as the rows that hold it."""
    own = problem.diagonal.irreps_of(given.keys) == irrep
    keys, values = given.keys[own], given.coefficients[own]
    if flip:
        first, which = distinct_keys(keys := np.concatenate([keys, keys[:, ::-1]]))
        keys, values = keys[first], np.bincount(which, np.append(values, flip * values) / 2)
    kept = np.abs(values) > 1e-12
    return keys[kept], values[kept].astype(float)


class FollowedSearch(Search):
    """It never prunes: what a determinant below the state would cost to remove is not known."""

    sectors: list[SelectedSector]  # type: ignore[assignment]

    def __init__(self, problem: Problem, sectors: Sequence[Sector], given: Given | None) -> None:
        """In the sector that has most of the start. Of two spins with equal shares, the lower."""
        if given is None and problem.state.determinant is None:
            raise InputError("state.follow: it needs state.determinant, or in Python a start")
        if problem.runtime.comm.size > 1 or problem.wanted_lambda is not None:
            raise InputError("state.follow: it runs on one rank, and takes no term as its irrep")
        given = given or Given(problem.given_key(), np.ones(1), True)
        if len(given.keys) == 1:
            given = Given(given.keys, np.ones(1), True)
        places = sorted(
            {(s.irrep, s.spin_flip) for s in problem.seeds}, key=lambda place: -place[1]
        )
        parts = {place: _projected(problem, given, *place) for place in places}
        place = max(places, key=lambda place: round(float(np.linalg.norm(parts[place][1])), 9))
        keys, values = parts[place]
        if not len(keys) or not given.may_grow:
            raise InputError(
                "state.follow: it needs `grow`, and a start with coefficients of the right symmetry"
            )
        values = values * np.sqrt(1 + is_pair(keys, place[1])) / np.linalg.norm(values)
        self._start = keys, values[:, None]
        first = sectors or [
            SelectedSector(SelectedWavefunction.spanned_by(problem, *place, *self._start, 0.0))
        ]
        super().__init__(problem, first)
        self._error = self._estimated_error()

    def _start_vector(self) -> Floats:
        return self.sectors[0].psi.space.scatter(*self._start)[:, 0]

    def _weight(self) -> float:
        """Of the start. Above a half, no other state can have more."""
        return float(self._start_vector() @ self.sectors[0].psi.c[:, 0]) ** 2

    def _estimated_error(self) -> float:
        sector = self.sectors[0]
        if not sector.history:
            return math.inf
        last, before = sector.history[-1], well_before(sector.history)
        change = abs(before.energy[0] - last.energy[0]) if before else math.inf
        error = max(last.error[0], min(change, Homing.MOST_OF_ESTIMATE * last.error[0]))
        if not sector.schedule.is_selected:
            return error + abs(float(sector.psi.energies[0]) - last.energy[0])
        return error + homing.residual_square(sector.psi) / Homing.LEAST_GAP

    def _act(self, goal: Goal) -> None:
        sector = self.sectors[0]
        now, psi = sector.schedule, sector.psi
        estimate = sector.history[-1].error[0] if sector.history else 0.0
        enough = Homing.INTERNAL_SHARE * Homing.LEAST_GAP * max(goal.tolerance, estimate / 10)
        if now.action is not None or now.phase is Phase.ADDED:
            sector.perform(loop.action_in_flight(now, psi.size))
        elif now.is_selected:
            is_within = estimate <= goal.tolerance < self._error
            aim = (
                dataclasses.replace(goal, tolerance=estimate / 2)
                if is_within and estimate
                else goal
            )
            action = sector.next_action(aim)
            sector.perform(
                Rest(for_memory=True) if isinstance(action, Prune | Diagonalise) else action
            )
        elif now.iterations < Homing.MOST_CYCLES and homing.residual_square(psi) > enough:
            updates = now.updates + psi.size * homing.home_in(psi, self._start_vector(), enough)
            psi.determinants = psi.space.determinants
            cycles = now.iterations + 1
            sector.schedule = now.entering(Phase.DIAGONALISING, updates=updates, iterations=cycles)
            psi.runtime.note_progress()
        else:
            sector.schedule = now.entering(Phase.UNSELECTED)
            sector.select(goal)

    def advance(self, goal: Goal) -> str | None:
        sector, self.ledger.tolerance = self.sectors[0], goal.tolerance
        if sector.schedule.is_selected and not sector.is_midway:
            if self._error <= goal.tolerance and sector.is_trusted(goal.tolerance):
                return "converged" if self._weight() > 0.5 else "stopped"
            if not sector.can_advance:
                return "memory_limit" if sector.is_memory_full else "stopped"
        self._act(goal)
        self._error = self._estimated_error()
        return None

    def followed(self) -> list[Root]:
        return [Root(self.sectors[0], 0)]

    def standing(self) -> Standing:
        now = super().standing()
        limit = Estimate(now.energies[0], self._error, "variational")
        return dataclasses.replace(now, errors=[self._error], limits=[limit])

    def warnings(self) -> list[str]:
        weight = self._weight()
        text = (
            f"the state holds only {weight:.0%} of the start, so another may hold more; give a "
            "start with more determinants, or orbitals that suit it"
        )
        return [text] * (weight <= 0.5)
