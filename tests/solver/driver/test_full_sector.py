"""Runs that switch to full CI, and the stop rule under strong correlation."""

from pathlib import Path

import numpy as np
import pytest
from pyscf import fci
from support.allocations import in_allocations, stop_in_every_task
from support.models import hubbard, hydrogen, molecule
from support.molecules import dense_states
from support.twins import random_model

from cdfci_hpc import solve
from cdfci_hpc.report.plots import plot
from cdfci_hpc.report.status import describe
from cdfci_hpc.solver.ci.full import cost
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.tuning import Competition, FullCICost, Switch


@pytest.mark.filterwarnings("ignore:another state")
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("orbitals", ["canonical", "localized"])
@pytest.mark.parametrize(
    "system", [lambda: hydrogen("ring", 6, 2.5), lambda: hubbard(2, 3, 12.0, 6)], ids=["H6", "2x3"]
)
def test_no_converged_energy_misses_its_tolerance(system, orbitals, tolerance):
    model = getattr(system(), orbitals)
    exact = dense_states(model.h1e, model.eri, model.nelec, model.ecore)[0][0]
    for each in (model, model.scrambled(np.random.default_rng(5))):
        result = solve(each.hamiltonian(), tolerance=tolerance)
        assert result.status == "converged"
        assert -1e-10 < result.energy - exact <= tolerance


@pytest.mark.filterwarnings("ignore:another state")
@pytest.mark.parametrize("is_selected", [False, True])
def test_spins_in_localised_orbitals_recouple(is_selected, monkeypatch):
    if is_selected:
        monkeypatch.setenv("CDFCI_SELECTED_ONLY", "1")
    result = solve(hydrogen("chain", 8, 2.6).localized.hamiltonian(), tolerance=1e-3)
    assert result.status == "converged"
    assert 0 < result.energy + 3.7411086 < 1e-3  # PySCF's FCI


@pytest.mark.filterwarnings("ignore:.*degenerate")
def test_a_ladder_of_close_spins_is_taken_apart():
    model = hubbard(1, 7, 60.0, 7).localized
    exact, vectors = fci.direct_spin1.kernel(
        model.h1e, model.eri, 7, model.nelec, nroots=5, pspace_size=1225
    )
    result = solve(model.hamiltonian(), count=5, tolerance=1e-5)
    assert result.determinants == 1225
    assert result.energies == pytest.approx(exact, abs=1e-5)
    spins = [round(fci.spin_square(c, 7, model.nelec)[1]) for c in vectors]
    assert [state.multiplicity for state in result.states] == spins
    assert len(set(spins)) > 1


def test_a_dear_ladder_ends_as_a_singlet_with_no_warning_left_over(monkeypatch):
    """As on a metal cluster: spare states are given up long before the switch."""
    for name in ("ALLOWANCE", "SHARE", "UNLIMITED_SIZE", "GUARDED_SIZE"):
        monkeypatch.setattr(Competition, name, 0)
    monkeypatch.setattr(Switch, "AFFORDABLE", 0)
    monkeypatch.setattr(Switch, "HEAD_START", 30)
    warned, switch = [], Search._switch

    def watched(self, sector, goal):
        warned.extend(self.ledger.warnings)
        switch(self, sector, goal)

    monkeypatch.setattr(Search, "_switch", watched)
    model = hydrogen("chain", 10, 2.2).localized
    result = solve(model.hamiltonian(), tolerance=1e-4)
    assert warned and not result.warnings
    assert (result.status, result.states[0].multiplicity) == ("converged", 1)
    assert abs(result.energy + 4.7077148) < 1e-4  # PySCF's FCI


def test_a_higher_spin_that_lies_below_is_kept_out():
    model = molecule("C 0 0 0; C 0 0 1.75", "sto-3g", (8, 8)).canonical
    result = solve(model.hamiltonian(), multiplicity=1, irrep=1, count=4)
    solver, given = fci.direct_spin1_symm.FCI().set(pspace_size=700), (model.h1e, model.eri, 8, 8)
    found = solver.kernel(*given, orbsym=model.orbsym, wfnsym=0, nroots=12, ecore=model.ecore)
    exact = [e for e, c in zip(*found, strict=True) if fci.spin_square(c, 8, 8)[0] < 0.1]
    assert result.energies == pytest.approx(exact[:4], abs=1e-6)
    assert result.iterations < 300 * result.determinants


@pytest.mark.filterwarnings("ignore:another state")
def test_the_triplet_of_chromium_does_not_sink_to_its_quintet():
    model = molecule("Cr", "6-31g", (6, 9)).canonical
    result = solve(model.hamiltonian(), multiplicity=3, tolerance=1e-4)
    assert result.energy == pytest.approx(model.with_spin(2).lowest_energy(True), abs=1e-4)
    assert result.spin_square == pytest.approx(2, abs=1e-3)


def test_a_mixture_of_spins_has_no_multiplicity():
    h = hydrogen("chain", 8, 2.6).localized.hamiltonian()
    with pytest.warns(match="mixture of spins"):
        result = solve(h, start=[((0, 2, 4, 6), (1, 3, 5, 7))], grow=False)
    assert (result.spin_square, result.states[0].multiplicity) == (pytest.approx(4), None)


def test_single_precision_leaves_no_trace(monkeypatch):
    monkeypatch.setattr(FullCICost, "DOUBLE_PRECISION", 0)
    model = hydrogen("chain", 8, 1.8).localized
    state = solve(model.hamiltonian(), multiplicity=1, density_matrices=True, pt2=True).states[0]
    one, two = state.densities.rdm1, state.densities.rdm2
    energy = model.ecore + np.vdot(one, model.h1e) + np.vdot(two, model.eri) / 2
    assert state.energy == pytest.approx(energy, abs=1e-11)
    assert state.pt2.correction == 0
    assert abs(state.pt2.extrapolated - model.lowest_energy()) <= state.pt2.uncertainty + 1e-9


def test_the_limit_of_a_full_ci_is_drawn_and_told():
    result = solve(
        hubbard(1, 8, 8.0, 8).localized.hamiltonian(), multiplicity=1, pt2=True, output="run"
    )
    assert (result.pt2.slope, result.pt2.extrapolated) == (None, result.energy)
    assert Path("run/extrapolation.png") in plot(Path("run"))
    assert f"{result.energy:.10f} +-" in describe(Path("run"))


def test_a_sector_that_does_not_fit_stays_selected(monkeypatch):
    h = hydrogen("chain", 8, 1.5).canonical.hamiltonian()
    options = {"multiplicity": 1, "irrep": 1, "tolerance": 1e-2}
    assert solve(h, **options).determinants == 2468
    monkeypatch.setattr(cost, "peak_bytes", lambda *_: 1e15)
    assert solve(h, **options).determinants < 2468


@pytest.mark.filterwarnings("ignore:.*threads get only")
@pytest.mark.parametrize(("nelec", "count"), [((4, 4), 1), ((5, 4), 2)])
def test_the_same_bits_when_stopped_inside_every_task(nelec, count, monkeypatch):
    h = random_model(3, 8, nelec).hamiltonian()
    options = {"tolerance": 1e-2, "count": count, "density_matrices": True}
    options["multiplicity"] = 1 + nelec[0] - nelec[1]
    expected = solve(h, **options)
    monkeypatch.setattr(FullCICost, "UNINTERRUPTED", 0)
    stop_in_every_task(monkeypatch)
    result, names = in_allocations(h, options, 40)
    assert names >= {"product", "LOBPCG", "density matrices"}
    assert (result.energies, result.iterations) == (expected.energies, expected.iterations)
    ours, theirs = (each.states[-1].densities for each in (result, expected))
    np.testing.assert_allclose(ours.rdm2s, theirs.rdm2s, atol=1e-12)
