"""Searches that begin from the user's determinants, and the one that keeps to them."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Floats, Keys, distinct_keys, unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import DIAGONALISED_WHOLE, Problem
from cdfci_hpc.solver.state.largest import is_pair
from cdfci_hpc.solver.state.ritz import orthonormaliser
from cdfci_hpc.solver.state.scores import bin_of
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.support.support import PIECE
from cdfci_hpc.solver.sweep.by_term import new_search
from cdfci_hpc.solver.sweep.schedule import FIRST_CUT, Schedule
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.selected import SelectedSector
from cdfci_hpc.solver.sweep.standing import Root

_EXHAUSTED = 1e-14
"""Hartree that steps could still give."""
_FIRST_STEPS = 3


def _by_pieces(problem: Problem, keys: Keys) -> tuple[Floats, Floats]:
    """The diagonal elements, and the irreps."""
    pieces = np.split(keys, range(PIECE, len(keys), PIECE))
    shells = (
        unpack_keys(piece, problem.hamiltonian.norb).reshape(len(piece), -1) for piece in pieces
    )
    found = [(problem.diagonal.energies(n), problem.diagonal.irrep(n)) for n in shells]
    return np.concatenate([part[0] for part in found]), np.concatenate([part[1] for part in found])


def _sector(
    problem: Problem, irrep: int, parity: int, keys: Keys, values: Floats
) -> SelectedSector:
    """From the given vector, and the lowest states of the first determinants."""
    states, sector = problem.state.count + 2, (problem, irrep, parity)
    low = SelectedWavefunction.lowest_on(*sector, keys[:DIAGONALISED_WHOLE], 0.0, states, keys[:0])
    psi = SelectedWavefunction(*sector, keys)
    vectors = np.hstack([psi.support.placed(low.keys(), low.c), psi.support.placed(keys, values)])
    vectors /= np.maximum(np.linalg.norm(vectors, axis=0), 1e-300)
    psi.start_from(vectors @ orthonormaliser(vectors.T @ vectors, 1e-4))
    smallest = np.quantile(np.abs(psi.c[:, 0]), 0.2)
    cut = min(max(bin_of(2 * float(smallest)), bin_of(1e-3 / psi.size**0.5)), FIRST_CUT)
    return SelectedSector(psi, Schedule(cut=cut))


def _sectors(problem: Problem, given: Given) -> Iterator[SelectedSector]:
    energies, irreps = _by_pieces(problem, given.keys)
    order = np.lexsort((energies, -np.abs(given.coefficients)))
    both = np.concatenate([given.keys, given.keys[:, ::-1]])
    has_flip = given.may_grow or len(distinct_keys(both)[0]) == len(given.keys)
    for irrep, parity in dict.fromkeys((s.irrep, s.parity * has_flip) for s in problem.seeds):
        rows = order[irreps[order] == irrep]
        rows = rows[is_pair(given.keys[rows], parity)] if parity < 0 else rows
        keys, values = given.keys[rows], given.coefficients[rows, None]
        if len(rows):
            values = values * np.sqrt(1 + is_pair(keys, parity))[:, None]
            yield _sector(problem, irrep, parity, keys, values)


class Within(Search):
    """The lowest states of a fixed support. One survey then tells how far FCI is."""

    def advance(self, goal: Goal) -> str | None:
        for sector in self.sectors:
            assert isinstance(sector, SelectedSector)
            if sector.is_midway:
                sector.finish_move()
                return None
            if sector.psi.scan().gain[: self.count].max() > _EXHAUSTED:
                sector.polish(_EXHAUSTED, 1)
                self.problem.engine.advances += 1
                return None
        for sector in dict.fromkeys(root.sector for root in self.roots()):
            assert isinstance(sector, SelectedSector)
            if not sector.schedule.is_surveyed:
                sector.survey(dataclasses.replace(goal, pt2=False))
                return None
        is_exact = all(root.sector.is_trusted(goal.tolerance) for root in self.roots())
        return (
            "converged" if is_exact and max(self.standing().errors) <= goal.tolerance else "stopped"
        )

    def roots(self) -> list[Root]:
        return self._lowest()

    def open_doubts(self) -> list[str]:
        return []


def search_from(problem: Problem, given: Given) -> Search:
    """In the irreps that the determinants have."""
    sectors, count = list(_sectors(problem, given)), problem.state.count
    if (held := sum(sector.psi.states for sector in sectors)) < count:
        raise InputError(f"start: {count} wanted, but the determinants hold {held} such states")
    if not given.may_grow:
        return Within(problem, sectors)
    for sector in sectors:
        sector.polish(_EXHAUSTED, _FIRST_STEPS)
    return new_search(problem, sectors)
