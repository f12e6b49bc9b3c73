"""The second-order energy in the terms that a survey dropped.

In a large basis millions of small terms can hold more energy than all that is above epsilon, and
nothing in the survey shows it. Their sum is modelled by giving every determinant the reference's
distribution of matrix elements.
"""

import weakref

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.solver.outside import SCORES, survey
from cdfci_hpc.solver.problem import Problem
from cdfci_hpc.solver.wavefunction import Wavefunction

_READ_WHOLE = 200_000
"""The first rows hold the large coefficients. The rest are sampled."""
_known: weakref.WeakKeyDictionary[Problem, Floats] = weakref.WeakKeyDictionary()


def _energy_below(psi: Wavefunction) -> Floats:
    """For each bin: what the reference's elements with a square below it give in second order."""
    problem = psi.problem
    if problem not in _known:
        reference = Wavefunction(problem, 0, 0, problem.reference[None], psi.penalty)
        reference.start_from(np.ones((1, 1)), np.zeros((1, 1)))
        by_score = survey(reference, 0.0, 0, problem.longest_column).histogram * SCORES
        reference.energies = np.array([1e9])  # no gap is left above 1, so scores are plain squares
        by_square = np.cumsum(survey(reference, 0.0, 0, problem.longest_column).histogram * SCORES)
        _known[problem] = by_square * by_score.sum() / max(by_square[-1], 1e-300)
    return _known[problem]


def dropped_energy(psi: Wavefunction, epsilon: float) -> Floats:
    """By state."""
    if epsilon == 0:
        return np.zeros(psi.states)
    below, stride = _energy_below(psi), 1 + psi.size // _READ_WHOLE
    total = np.zeros(psi.states)
    for rows, weight in ((psi.c[:_READ_WHOLE], 1), (psi.c[_READ_WHOLE::stride], stride)):
        squares = rows * rows
        floor = epsilon**2 / np.maximum(squares.max(axis=1), 1e-30 * epsilon**2)
        bins = np.minimum(floor.astype(np.float32).view(np.uint32) >> 19, BINS - 1)
        total += weight * (below[bins, None] * squares).sum(axis=0)
    return psi.engine.team.agree(total)
