"""Heat-bath screening: which terms of b a selection drops, and the second-order energy in them.

In a large basis millions of small terms can hold more energy than all that is above epsilon, and
nothing in the selection shows it. Their sum is modelled by giving every determinant the reference's
distribution of matrix elements:

    screened = sum over k of c_k^2 * (sum of H_j0^2 / (H_jj - H_00) over |H_j0| < epsilon / |c_k|)
"""

import math

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.ci.selected.histograms import BIN_CENTRES, bins_of, threshold_of
from cdfci_hpc.solver.ci.selected.selection import Selection, SelectionRequest
from cdfci_hpc.solver.ci.selected.space import SelectedSpace
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.tuning import Growth


def usual(threshold_bin: int) -> float:
    return Growth.SCREENING * threshold_of(threshold_bin)


def trusted(tolerance: float) -> float:
    """A million terms dropped at this size could not add up to the tolerance."""
    return 1e-3 * math.sqrt(tolerance)


def epsilon_for(psi: SelectedWavefunction, threshold_bin: int, goal: Goal) -> float:
    if goal.pt2:
        return goal.pt2_epsilon or 0.0
    if goal.paper_epsilon:
        return goal.paper_epsilon / math.sqrt(max(1.0, -(psi.energies[0] + psi.problem.offset)))
    is_cheap = psi.size * psi.problem.column_length < Growth.UNSCREENED_TERMS
    return 0.0 if is_cheap else usual(threshold_bin)


def _energy_below(psi: SelectedWavefunction) -> Floats:
    """For each bin: what the reference's elements with a square below it give in second order."""
    problem = psi.problem
    if problem.energy_below is None:
        space = SelectedSpace(problem, 0, 0, problem.reference[None], psi.penalty)
        reference, c = SelectedWavefunction(space), np.ones((space.index.size, 1))
        reference.start_from(c, np.zeros_like(c))
        request = SelectionRequest(0.0, 0, problem.longest_column)
        energies = Selection(reference, request).run().candidates.histogram * BIN_CENTRES
        reference.energies = np.array([1e9])  # every denominator is then 1, its least
        squares = np.cumsum(Selection(reference, request).run().candidates.histogram * BIN_CENTRES)
        problem.energy_below = squares * energies.sum() / max(squares[-1], 1e-300)
    return problem.energy_below


def screened_energy(psi: SelectedWavefunction, epsilon: float) -> Floats:
    """By state."""
    if epsilon == 0:
        return np.zeros(psi.states)
    floors = bins_of(epsilon**2 / np.maximum(BIN_CENTRES, 1e-30 * epsilon**2))
    return psi.runtime.comm.bcast_array(psi.magnitudes.weights @ _energy_below(psi)[floors])
