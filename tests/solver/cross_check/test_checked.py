"""`converged` needs an independent run where no determinant leads, and one limit is reported."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.allocations import in_allocations, stop_in_every_task
from support.models import hubbard, hydrogen, metal_dimer
from support.molecules import WATER, built, dense_states, mean_field

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.cross_check import checked
from cdfci_hpc.solver.cross_check.verdict import Opinion
from cdfci_hpc.solver.driver.method import Standing
from cdfci_hpc.solver.pt2.extrapolation import Estimate
from cdfci_hpc.store import methods

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
def test_the_singlet_of_mn2_in_delocalised_orbitals():
    """Selection dwells 83 mHa above the limit, which is from orbitals on the atoms and agrees with
    Lande's rule from S = 5 and 4."""
    window = "molecule.frozen_core=18", "molecule.active=18", "state.multiplicity=11"
    h = Hamiltonian(**vars(built("Mn 0 0 0; Mn 0 0 3.4", "6-31g", *window)))
    asked = {"multiplicity": 1, "irrep": "Ag", "pt2": True, "tolerance": 1e-3}
    result = solve(h, **asked, whole_space="never", max_iterations=8_000_000)
    assert result.status == "stopped"
    assert abs(result.limit.energy + 2299.40060) < result.limit.uncertainty + 4e-5 < 1e-3
    assert result.estimated_error > result.energy + 2299.40060
    assert any("independent run in localized orbitals" in text for text in result.warnings)


@pytest.mark.slow
def test_a_high_spin_that_selection_misses_at_a_low_ms():
    model = metal_dimer("Co", 3.1, 18, ("3d", "4s")).localized
    septet = dense_states(model.h1e, model.eri, (12, 6), model.ecore)[0][0]
    result = solve(model.hamiltonian(), tolerance=1e-5, whole_space="never")
    assert result.limit.energy == pytest.approx(septet, abs=1e-7)
    assert result.status == "stopped" and result.estimated_error > 4e-5
    assert any("set state.multiplicity: 7" in text for text in result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_the_singlet_of_a_lattice_in_random_orbitals(seed):
    """Its triplet, 0.03 higher, is ahead at first. The energy is from PySCF."""
    model = hubbard(4, 4, 16.0, 4).canonical.scrambled(np.random.default_rng(seed))
    result = solve(model.hamiltonian(), tolerance=1e-2, whole_space="never")
    assert result.status == "converged"
    assert result.energy == pytest.approx(-11.1323450, abs=1e-2)


def test_an_excited_irrep_is_not_refuted_by_the_ground_state():
    model = hydrogen("chain", 8, 2.4).canonical
    labels = {"irrep": "6", "multiplicity": 1, "whole_space": "never"}
    result = solve(model.hamiltonian(), **labels, tolerance=1e-4)
    assert result.status == "converged"
    assert result.energy == pytest.approx(model.lowest_energy(True, irrep=5), abs=1e-4)


@pytest.mark.parametrize("method", ["sweep", "greedy"])
def test_no_room_for_the_second_run_is_not_converged(method, monkeypatch):
    h, asked = hubbard(1, 8, 10.0, 8).canonical.hamiltonian(), {"multiplicity": 1}
    asked |= {"tolerance": 1e-2, "whole_space": "never", "method": method}
    assert solve(h, **asked).status == "converged"
    monkeypatch.setattr(checked, "has_room", lambda *_: False)
    result = solve(h, **asked)
    assert result.status == "memory_limit"
    assert any("no room for an independent run" in text for text in result.warnings)


def test_no_room_for_the_trials_is_told_where_a_determinant_leads(monkeypatch):
    monkeypatch.setattr(checked, "has_room", lambda *_: False)
    h = hubbard(1, 8, 6.0, 8).canonical.hamiltonian()
    result = solve(h, multiplicity=1, tolerance=1e-2, whole_space="never")
    assert result.status == "converged"
    assert any("no room for the short independent runs" in text for text in result.warnings)


@pytest.mark.slow
def test_the_second_run_is_saved_inside_its_tasks(monkeypatch):
    h = hydrogen("chain", 8, 2.2).canonical.hamiltonian()
    options = {"multiplicity": 1, "tolerance": 1e-3, "whole_space": "never"}
    expected, restored = solve(h, **options), []
    restore = methods._restored_second_run
    monkeypatch.setattr(
        methods, "_restored_second_run", lambda *a: restored.append(1) or restore(*a)
    )
    stop_in_every_task(monkeypatch)
    result = in_allocations(h, options, 25)[0]
    assert restored
    assert (result.status, result.limit) == ("converged", expected.limit)


def standing(limit):
    return Standing([max(limit.energy, 0.0)], [1.0], [limit], 0, 0, int, 0.0, [])


ESTIMATES = st.builds(
    Estimate, st.floats(-2, 0), st.floats(0, 1), st.sampled_from(["variational", "extrapolated"])
)


@given(ESTIMATES, ESTIMATES, st.floats(0, 1), st.booleans())
def test_agreement_holds_if_either_estimate_does(own, other, share, is_own_right):
    opinion = Opinion("natural", [0.0], [other], is_converged=True)
    right = own if is_own_right else other
    exact = right.lowest + share * (right.highest - right.lowest)
    if opinion.agrees(standing(own), 1.0) and exact <= 0:
        limit = opinion.applied_to(standing(own), 1.0).limits[0]
        assert abs(limit.energy - exact) <= limit.uncertainty + 1e-9 <= 1 + 1e-9


def test_an_estimate_that_the_iterations_have_refuted_is_not_reported():
    h = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g"))
    settings = settings_from({"max_iterations": 3000, "irrep": "A1", "multiplicity": 1})
    calculation = Calculation(h, settings, Runtime(1, 10**10))
    calculation.run()
    assert np.isfinite(calculation.standing.errors[0])
    sector = calculation.method.roots()[0].sector
    *earlier, last = sector.history
    last = dataclasses.replace(last, energy=[e + 2 * last.error[0] for e in last.energy])
    sector.schedule = dataclasses.replace(sector.schedule, history=(*earlier, last))
    result = conclude(calculation, "stopped")
    assert (result.estimated_error, result.limit.uncertainty) == (None, None)


def test_the_limit_of_feo_is_within_the_tolerance_that_it_converged_to():
    asked = {"multiplicity": 5, "irrep": "Delta"}
    window = "molecule.frozen_core=10", "molecule.active=18", "state.multiplicity=5"
    h = Hamiltonian(**vars(built("Fe 0 0 0; O 0 0 1.616", "def2-SVP", *window)))
    result = solve(h, **asked, pt2=True, tolerance=1e-3)
    assert result.status == "converged"
    assert result.limit.uncertainty <= min(1e-3, result.estimated_error)
    assert result.limit == result.states[0].limit
