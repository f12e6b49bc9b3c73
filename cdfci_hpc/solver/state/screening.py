"""Which terms of b a survey drops, and the second-order energy in them.

In a large basis millions of small terms can hold more energy than all that is above epsilon, and
nothing in the survey shows it. Their sum is modelled by giving every determinant the reference's
distribution of matrix elements:

    dropped = sum over k of c_k^2 * (sum of H_j0^2 / (H_jj - H_00) over |H_j0| < epsilon / |c_k|)

The share of epsilon changes the cost, and was tuned as the constants of `sweep/growth.py` were.
"""

import math

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.state.outside import Request, SurveyPass
from cdfci_hpc.solver.state.scores import SCORES, bins_of, threshold_of
from cdfci_hpc.solver.state.selected import SelectedWavefunction

_SHARE = 0.15
"""epsilon as a share of the threshold that the support was selected with."""
_CHEAP_TERMS = 5e4
"""A pass with fewer terms than this is not screened."""


def usual(cut: int) -> float:
    return _SHARE * threshold_of(cut)


def trusted(tolerance: float) -> float:
    """A million terms dropped at this size could not add up to the tolerance."""
    return 1e-3 * math.sqrt(tolerance)


def epsilon_for(psi: SelectedWavefunction, cut: int, goal: Goal) -> float:
    terms = psi.size * psi.problem.column_length
    if goal.pt2:
        return goal.pt2_epsilon or 0.0
    if goal.paper_epsilon:
        norm_square = max(1.0, -(psi.energies[0] + psi.problem.offset))
        return goal.paper_epsilon / math.sqrt(norm_square)
    return 0.0 if terms < _CHEAP_TERMS else usual(cut)


def _energy_below(psi: SelectedWavefunction) -> Floats:
    """For each bin: what the reference's elements with a square below it give in second order."""
    problem = psi.problem
    if problem.energy_below is None:
        reference = SelectedWavefunction(problem, 0, 0, problem.reference[None], psi.penalty)
        c = np.ones((reference.space.size, 1))
        reference.start_from(c, np.zeros_like(c))
        request = Request(0.0, 0, problem.longest_column)
        by_score = SurveyPass(reference, request).run().candidates.histogram * SCORES
        reference.energies = np.array([1e9])  # no gap is left above 1, so scores are plain squares
        by_square = np.cumsum(SurveyPass(reference, request).run().candidates.histogram * SCORES)
        problem.energy_below = by_square * by_score.sum() / max(by_square[-1], 1e-300)
    return problem.energy_below


def dropped_energy(psi: SelectedWavefunction, epsilon: float) -> Floats:
    """By state."""
    if epsilon == 0:
        return np.zeros(psi.states)
    floors = epsilon**2 / np.maximum(SCORES, 1e-30 * epsilon**2)
    return psi.engine.team.agree(psi.magnitudes().weights @ _energy_below(psi)[bins_of(floors)])
