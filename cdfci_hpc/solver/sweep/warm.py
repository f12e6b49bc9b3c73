"""Starts a search from given states, such as those of the last step of a CASSCF."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats, Keys, unpack_keys
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.state.whole import WholeWavefunction
from cdfci_hpc.solver.sweep import changeover
from cdfci_hpc.solver.sweep.schedule import Schedule
from cdfci_hpc.solver.sweep.sector import Sector
from cdfci_hpc.solver.sweep.selected import SelectedSector
from cdfci_hpc.solver.sweep.whole import Course, WholeSector

_FIRST_LOOK = 5
"""Products. The few steps of a response need no look at the spins."""
_FILLED = 0.1
"""A guess on this share of its sector is cheaper on all of it."""


@dataclass(frozen=True)
class Guess:
    """States on shared determinants, stored as a wavefunction of this parity stores them."""

    keys: Keys
    c: Floats
    parity: int
    penalty: float = 0.0


def _irreps(problem: Problem, keys: Keys) -> np.ndarray:
    occupied = unpack_keys(keys, problem.hamiltonian.norb)
    return problem.diagonal.irrep(occupied.reshape(len(keys), -1))


def from_plain(problem: Problem, keys: Keys, vectors: Sequence[Floats]) -> list[Guess]:
    """For (alpha, beta) matrices whose keys are given in the same order. Empty unless each lies in
    one sector: a vector that spans several leads to the lowest state of all, as no guess does."""
    irreps, by_sector = _irreps(problem, keys), dict[tuple[int, int], list[Floats]]()
    for matrix in vectors:
        matrix = matrix / np.linalg.norm(matrix)
        flipped = float(np.vdot(matrix, matrix.T)) if problem.flip else 0.0
        irrep = int(irreps[np.abs(matrix).argmax()])
        is_mixed = np.linalg.norm(matrix.ravel()[irreps != irrep]) > 1e-6
        if is_mixed or (problem.flip and abs(flipped) < 1 - 1e-10):
            return []
        if problem.flip:
            matrix = np.triu(matrix, 1) * np.sqrt(2) + np.diag(matrix.diagonal())
        by_sector.setdefault((irrep, round(flipped)), []).append(matrix.ravel())
    guesses = []
    for (_, parity), columns in by_sector.items():
        c = np.array(columns).T
        if np.linalg.matrix_rank(c, tol=1e-3) < len(columns):
            return []
        used = np.abs(c).max(axis=1) > 1e-10
        guesses.append(Guess(keys[used], c[used], parity))
    return guesses


def whole(psi: WholeWavefunction, c: Floats) -> WholeSector:
    psi.begin_anew(np.ascontiguousarray(c), is_exact=False)
    sector = WholeSector(psi, Schedule(), Course(next_look=_FIRST_LOOK))
    sector.finish_move(is_kept=False)
    return sector


def carried(problem: Problem, guess: Guess, schedule: Schedule) -> Sector | None:
    """None if the states do not lie in one of the sectors that are now allowed."""
    irreps = _irreps(problem, guess.keys)
    irrep = int(irreps[np.abs(guess.c[:, 0]).argmax()])
    keys, c = guess.keys[irreps == irrep], guess.c[irreps == irrep]
    is_allowed = any((seed.irrep, seed.parity) == (irrep, guess.parity) for seed in problem.seeds)
    if not is_allowed or np.linalg.norm(c, axis=0).min() < 0.9:
        return None
    sector = problem, irrep, guess.parity
    if len(keys) > _FILLED * problem.dimension(*sector[1:]) and changeover.fits(
        *sector, c.shape[1]
    ):
        psi = WholeWavefunction(*sector)
        return whole(psi, psi.support.placed(keys, c))
    return SelectedSector(
        SelectedWavefunction.spanned_by(*sector, keys, c, guess.penalty), schedule
    )
