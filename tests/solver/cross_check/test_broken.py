"""The short run from a broken symmetry, as the check of other runs and the start of a full CI."""

import numpy as np
import pytest
from support.allocations import in_allocations, stop_in_every_task
from support.models import hund_cluster, hydrogen

from cdfci_hpc import solve
from cdfci_hpc.solver.driver import switch
from cdfci_hpc.solver.tuning import IndependentRun, Switch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("state", [{}, {"multiplicity": 1}, {"count": 2}])
def test_a_run_far_above_a_broken_symmetry_is_told_so(state, monkeypatch):
    monkeypatch.setattr(IndependentRun, "LATEST_SIZE", 3000)
    monkeypatch.setattr(IndependentRun, "TRIAL_SIZES", (1000, 1000))
    h = hydrogen("chain", 20, 2.2).canonical.hamiltonian()
    result = solve(h, **state, max_iterations=40_000)
    atoms = 20 * -0.46658185
    assert result.status == "stopped" and result.energy > atoms + 0.3
    assert abs(result.states[0].limit.energy - atoms) < 0.1
    assert result.states[0].estimated_error > 0.3
    assert any("start afresh with `orbitals: auto`" in text for text in result.warnings)


@pytest.fixture
def guided(monkeypatch):
    """Makes a small full CI count as expensive, and lists the starts that guides have given it."""
    starts, guided_start = [], switch.guided_start

    def noted(guide, space):
        if (start := guided_start(guide, space)) is not None:
            starts.append((space, start.copy()))
        return start

    monkeypatch.setattr(switch, "guided_start", noted)
    monkeypatch.setattr(Switch, "AFFORDABLE", 0)
    return starts


@pytest.fixture(scope="module")
def dimer():
    model = hund_cluster([5, 5], 10, 0.02, 0).localized
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    return model.rotated(rotation).hamiltonian(), model.lowest_energy()


def test_a_full_ci_starts_from_it(dimer, guided):
    result = solve(dimer[0])
    assert (result.status, result.energy) == ("converged", pytest.approx(dimer[1], abs=1e-6))
    space, x = guided[0]
    assert np.vdot(x, space.product(x)) + space.problem.offset < dimer[1] + 0.02


def test_the_guide_is_saved(dimer, guided, monkeypatch):
    stop_in_every_task(monkeypatch)
    result = in_allocations(dimer[0], {"multiplicity": 1, "tolerance": 1e-4}, 25)[0]
    assert (result.status, result.energy) == ("converged", pytest.approx(dimer[1], abs=1e-4))
    assert guided
