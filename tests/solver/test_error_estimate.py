"""Each term of the error estimates, on a case whose true error it alone covers."""

import numpy as np
import pytest
from support.models import hydrogen, molecule

from cdfci_hpc.job.settings import State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci.full.space import FullResidual
from cdfci_hpc.solver.driver import full_sector
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.error_estimate import Correlation, MacroIteration, slowness, with_errors
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem


def chain(spacing, orbitals):
    model = getattr(hydrogen("chain", 8, spacing), orbitals)
    return model, model.lowest_energy()


def beryllium():
    model = molecule("Be", "aug-cc-pvtz").canonical
    return model, -14.6244241  # PySCF's FCI


@pytest.mark.parametrize(
    "system",
    [
        pytest.param(beryllium, id="safety and screening"),
        pytest.param(lambda: chain(1.5, "canonical"), id="slope"),
        pytest.param(lambda: chain(2.5, "canonical"), id="mixing"),
        pytest.param(lambda: chain(1.5, "localized"), id="recoupling"),
    ],
)
def test_every_macro_iteration_of_a_selected_ci_covers_its_error(system):
    model, exact = system()
    state = State(multiplicity=1, irrep=None if model.orbsym is None else "1")
    search = Search(Problem(model.hamiltonian(), state, Runtime(1, 10**10)))
    while not search.advance(Goal(1e-5, size=15_000)):
        pass
    history, floor = search.roots()[0].sector.history, exact - search.problem.offset
    ratios = [(m.energy[0] - floor) / m.error[0] for m in history if m.energy[0] > floor + 1e-5]
    assert len(ratios) >= 3
    assert 0.1 < max(ratios) <= 1


def estimate(*sizes, gap=None):
    """Each is (size, true error, external E2, internal E2), with the limit at zero."""
    history = ()
    for size, energy, external, internal in sizes:
        slow = slowness(np.array([energy]), gap, 1e-9).tolist()
        found = MacroIteration(
            size, [energy], [external], [0.0], [internal], slow, None, 0.0, [0.9]
        )
        history = with_errors((*history, found))
    return history[-1].error[0]


@pytest.mark.parametrize("gap", [0.15, 0.003])
def test_a_share_of_the_next_state_is_covered_however_close_that_is(gap):
    """With the weight w it costs w gap, and leaves a squared residual of w gap^2."""
    weight, denominator = 0.01, 0.2
    error, internal = weight * gap, weight * gap**2 / denominator
    assert error <= estimate((1000, error, 0.0, internal), gap=gap) < 5 * error


def test_far_from_the_limit_the_error_exceeds_the_second_order_energy():
    """As on benzene, where it is 1.4 times that, though the last gain showed a slope of 1."""
    assert estimate((10**5, 0.13, 0.10, 0.0), (10**6, 0.105, 0.075, 0.0)) >= 0.105


def test_the_slope_of_a_steep_fall_is_not_relied_on():
    """The triplet of Ti2 at 2.07 angstrom, with six electrons in 3d and 4s, against PySCF. Then
    VH2 in natural orbitals, from its one leading determinant, against its full CI."""
    assert estimate((355, 0.03481, 0.03861, 0.0), (1763, 1.084e-3, 8.4e-4, 0.0)) >= 1.084e-3
    assert estimate((1, 0.0121, 0.0156, 0.0), (184, 1.06e-3, 6.9e-4, 1.5e-4)) >= 1.06e-3


def test_an_estimate_that_has_failed_gives_way_to_the_last_gain():
    """The error falls by two fifths with each growth, and second order sees little of it."""
    assert estimate((1000, 1e-2, 2.2e-3 / 2, 0.0), (3000, 6e-3, 1e-4, 0.0)) >= 6e-3


def full_ci_error(energies, internal, stiffness, leading=0.1, cycles=1e6):
    residual = FullResidual(*(np.array([x]) for x in (internal, stiffness, leading)))
    return full_sector.estimated_error(residual, [[e] for e in energies], cycles)[0]


def test_a_full_ci_allows_for_a_lower_state_that_it_has_little_of():
    weight, lower_by = 2e-4, 1e-3
    assert full_ci_error([0.0] * 3, weight * lower_by**2, 1.0) >= lower_by


def test_a_full_ci_allows_for_a_share_of_a_close_higher_state():
    weight, higher_by = 1e-6, 1e-4
    assert full_ci_error([0.0] * 3, weight * higher_by**2, 1.0) >= weight * higher_by


def test_a_full_ci_allows_for_iterations_that_creep():
    energies = 1e-6 * 0.9 ** np.arange(-40.0, 1)
    assert full_ci_error(energies, 1e-15, 1.0) >= energies[-1]


def test_a_full_ci_allows_for_what_the_next_iteration_gains():
    assert full_ci_error([0.0] * 3, 1e-6, 1e-3, leading=0.9, cycles=1e12) >= 1e-6


def test_strong_correlation_is_a_low_leading_weight_or_spins_that_recouple():
    found = [Correlation.of(*given) for given in ((0.9,), (0.5,), (0.2,), (0.9, True))]
    assert [kind.name for kind in found] == ["WEAK", "MODERATE", "STRONG", "STRONG"]
