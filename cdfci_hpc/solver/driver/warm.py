"""Starts a search from given states, such as those of the last step of a CASSCF."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats, Keys
from cdfci_hpc.solver.ci.full import cost
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver.full_sector import Course, FullSector
from cdfci_hpc.solver.driver.schedule import Schedule
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import Spin, Switch


@dataclass(frozen=True)
class Guess:
    """States on shared determinants, in the rows that this spin-flip symmetry stores."""

    keys: Keys
    c: Floats
    spin_flip: int
    penalty: float = 0.0


def from_plain(problem: Problem, keys: Keys, vectors: Sequence[Floats]) -> list[Guess]:
    """For (alpha, beta) matrices whose keys are given in the same order. Empty unless each lies in
    one sector: a vector that spans several leads to the lowest state of all, as no guess does."""
    irreps, by_sector = problem.diagonal.irreps_of(keys), dict[tuple[int, int], list[Floats]]()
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
    for (_, spin_flip), columns in by_sector.items():
        c = np.array(columns).T
        if np.linalg.matrix_rank(c, tol=1e-3) < len(columns):
            return []
        used = np.abs(c).max(axis=1) > 1e-10
        guesses.append(Guess(keys[used], c[used], spin_flip))
    return guesses


def carried(problem: Problem, guess: Guess, schedule: Schedule) -> Sector | None:
    """None if the states do not lie in one of the sectors that are now allowed."""
    irreps = problem.diagonal.irreps_of(guess.keys)
    irrep = int(irreps[np.abs(guess.c[:, 0]).argmax()])
    keys, c = guess.keys[irreps == irrep], guess.c[irreps == irrep]
    is_allowed = any(
        (seed.irrep, seed.spin_flip) == (irrep, guess.spin_flip) for seed in problem.seeds
    )
    if not is_allowed or np.linalg.norm(c, axis=0).min() < 0.9:
        return None
    sector = problem, irrep, guess.spin_flip
    is_filled = len(keys) > Switch.WARM_SHARE * problem.dimension(irrep, guess.spin_flip)
    if is_filled and cost.fits(*sector, c.shape[1]):
        space, course = FullSpace(*sector), Course(next_analysis=Spin.FIRST_WARM_CHECK)
        return FullSector.starting_from(space, space.scatter(keys, c), course)
    psi = SelectedWavefunction.spanned_by(*sector, keys, c, guess.penalty)
    return SelectedSector(psi, schedule)
