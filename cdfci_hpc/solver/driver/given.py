"""Searches that begin from the user's determinants, and the one that keeps to them."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Floats, Keys, distinct_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.ci.largest import is_pair
from cdfci_hpc.solver.ci.ritz import orthonormaliser
from cdfci_hpc.solver.ci.selected.space import SelectedSpace
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver.by_term import new_search
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.driver.schedule import Schedule
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.driver.selected_sector import SelectedSector, threshold_bin_for
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import Start

_EXHAUSTED = 1e-14
"""An internal second-order energy below the rounding of a total energy."""


def _sector(problem: Problem, irrep: int, flip: int, keys: Keys, values: Floats) -> SelectedSector:
    """From the given vector, and the lowest states of the first determinants."""
    states, sector = problem.state.count + 2, (problem, irrep, flip)
    low = SelectedWavefunction.lowest_on(*sector, keys[: Start.DIAGONALISED], 0.0, states, keys[:0])
    psi = SelectedWavefunction(space := SelectedSpace(*sector, keys))
    vectors = np.hstack([space.scatter(low.space.keys(), low.c), space.scatter(keys, values)])
    vectors /= np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)
    psi.start_from(vectors @ orthonormaliser(vectors.T @ vectors, 1e-4))
    first_bin = min(threshold_bin_for(psi.c[:, 0], 1e-3 / psi.size**0.5), Schedule().threshold_bin)
    return SelectedSector(psi, Schedule(threshold_bin=first_bin))


def _sectors(problem: Problem, given: Given) -> Iterator[SelectedSector]:
    energies = problem.diagonal.energies_of(given.keys)
    irreps = problem.diagonal.irreps_of(given.keys)
    order = np.lexsort((energies, -np.abs(given.coefficients)))
    both = np.concatenate([given.keys, given.keys[:, ::-1]])
    has_flip = given.may_grow or len(distinct_keys(both)[0]) == len(given.keys)
    for irrep, flip in dict.fromkeys((s.irrep, s.spin_flip * has_flip) for s in problem.seeds):
        rows = order[irreps[order] == irrep]
        rows = rows[is_pair(given.keys[rows], flip)] if flip < 0 else rows
        if len(keys := given.keys[rows]):
            values = given.coefficients[rows] * np.sqrt(1 + is_pair(keys, flip))
            yield _sector(problem, irrep, flip, keys, values[:, None])


class FixedSearch(Search):
    """The lowest states of a space that may not grow. One selection then tells how far FCI is."""

    sectors: list[SelectedSector]  # type: ignore[assignment]

    def advance(self, goal: Goal) -> str | None:
        for sector in self.sectors:
            if sector.is_midway:
                sector.finish_action()
                return None
            if sector.psi.residual.pt2[: self.count].max() > _EXHAUSTED:
                sector.polish(_EXHAUSTED, 1)
                self.problem.runtime.note_progress()
                return None
        wanted = [s for s in self.sectors if any(root.sector is s for root in self.roots())]
        if unselected := [sector for sector in wanted if not sector.schedule.is_selected]:
            unselected[0].select(dataclasses.replace(goal, pt2=False))
            return None
        is_trusted = all(sector.is_trusted(goal.tolerance) for sector in wanted)
        is_within = is_trusted and max(self.standing().errors) <= goal.tolerance
        return "converged" if is_within else "stopped"

    def followed(self) -> list[Root]:
        return self._lowest()

    def warnings(self) -> list[str]:
        return []


def search_from(problem: Problem, given: Given) -> Search:
    """In the irreps that the determinants have."""
    sectors, count = list(_sectors(problem, given)), problem.state.count
    if (held := sum(sector.psi.states for sector in sectors)) < count:
        raise InputError(f"start: {count} wanted, but the determinants hold {held} such states")
    if not given.may_grow:
        return FixedSearch(problem, sectors)
    for sector in sectors:
        sector.polish(_EXHAUSTED, Start.GIVEN_ITERATIONS)
    return new_search(problem, sectors)
