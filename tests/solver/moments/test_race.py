"""The rounds of the race, which end of the ladder is run, and what `auto` makes of moments."""

import numpy as np
import pytest
from support.allocations import in_allocations, stop_in_every_task
from support.models import hubbard, hund_cluster, hydrogen
from support.molecules import built

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.solver.moments.race import Race
from cdfci_hpc.solver.orbitals import optimized
from cdfci_hpc.solver.tuning import BrokenSymmetry, Switch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BROKEN = {"orbitals": "broken_symmetry", "whole_space": "never", "pt2": True, "tolerance": 1e-3}


def test_a_frustrated_triangle_has_a_spin_that_no_determinant_has():
    model = hund_cluster([2, 2, 2], 6, 0.02, 3).localized
    singlet, triplet = (model.with_spin(n).lowest_energy(True) for n in (0, 2))
    result = solve(model.hamiltonian(), **BROKEN, multiplicity=1)
    assert all(abs(sum(pairing.spins)) > 1.5 for pairing in result.moments.pairings)
    assert abs(result.limit.energy - singlet) < result.limit.uncertainty < 2e-2
    assert result.energy > triplet - 1e-9


def test_a_spin_within_a_dimer_s_ladder_can_be_named():
    model = hund_cluster([4, 4], 8, 0.01, 0).localized
    exact = [model.with_spin(n).lowest_energy(True) for n in (2, 4, 6)]
    result = solve(model.hamiltonian(), **BROKEN, multiplicity=5)
    assert result.moments.multiplicity == 5
    assert abs(result.limit.energy - exact[1]) < result.limit.uncertainty < np.diff(exact).min()


def test_a_ferromagnet_is_run_at_its_high_spin_and_gives_its_ladder():
    """The singlet is that in orbitals on the atoms, and agrees with Lande's rule."""
    window = "molecule.frozen_core=18", "molecule.active=18", "state.multiplicity=11"
    h = Hamiltonian(**vars(built("Mn 0 0 0; Mn 0 0 3.4", "6-31g", *window)))
    result = solve(h, orbitals="auto", pt2=True, tolerance=1e-4)
    assert (result.status, result.states[0].multiplicity, result.warnings) == ("converged", 11, ())
    assert result.energy == pytest.approx(-2299.400906, abs=1e-4)
    assert result.moments.ladder[0].energy == pytest.approx(-2299.40060, abs=1e-4)
    assert result.moments.coupling_cm == pytest.approx(-4.8, rel=0.1)


@pytest.fixture
def small_rounds(monkeypatch):
    """Lists the rounds that a race has begun."""
    sizes = {"OPTIMIZED_SIZE": 400, "GROWTH": 3, "ROUND_COST": 2, "RACED": (4, 4), "FINALISTS": 2}
    for name, value in sizes.items():
        monkeypatch.setattr(BrokenSymmetry, name, value)
    for name in ("FIRST_STEPS", "LATER_STEPS"):
        monkeypatch.setattr(BrokenSymmetry, name, 4)
    rounds, go_on = {}, Race._go_on

    def noted(race, findings, to):
        go_on(race, findings, to)
        rounds[to.size] = to.entrants

    monkeypatch.setattr(Race, "_go_on", noted)
    return rounds


@pytest.mark.slow
def test_a_longer_run_optimises_again_and_carries_on_from_anywhere(small_rounds, monkeypatch):
    model = hund_cluster([3, 3, 2], 9, 0.02, 0).localized
    expected = solve(model.hamiltonian(), **BROKEN)
    assert {400, 1200} <= set(small_rounds)
    assert abs(expected.limit.energy - model.lowest_energy()) < expected.limit.uncertainty
    stop_in_every_task(monkeypatch)
    result, names = in_allocations(model.hamiltonian(), BROKEN, 40)
    assert "spin" in names
    assert result.limit.energy == pytest.approx(expected.limit.energy, abs=1e-8)


def test_a_ruinous_step_of_the_orbitals_is_taken_back(monkeypatch):
    h, options = hubbard(1, 12, 8.0, 12).localized.hamiltonian(), BROKEN | {"max_iterations": 3000}
    monkeypatch.setattr(BrokenSymmetry, "OPTIMIZED_SIZE", 1000)
    monkeypatch.setattr(BrokenSymmetry, "FIRST_STEPS", 3)
    exponential, factors = optimized.exponential, iter([1, 1, 100])
    monkeypatch.setattr(optimized, "exponential", lambda step: exponential(next(factors) * step))
    assert solve(h, **options).energy < -3.5  # UHF has -2.95, and the ground state -3.96


def test_density_matrices_get_a_pure_spin_in_orbitals_on_the_sites():
    h = hydrogen("chain", 14, 2.4).canonical.hamiltonian()
    options = {"whole_space": "never", "density_matrices": True, "max_iterations": 100_000}
    result = solve(h, orbitals="auto", multiplicity=1, **options)
    assert result.moments is None and result.energy < 14 * -0.46658185 - 0.015
    assert np.diag(result.states[0].densities.rdm1) == pytest.approx(np.ones(14), abs=0.02)


def test_auto_leaves_a_tight_tolerance_to_a_full_ci(monkeypatch):
    monkeypatch.setattr(Switch, "AFFORDABLE", 0)
    model = hund_cluster([5, 5], 10, 0.02, 0).localized
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    result = solve(model.rotated(rotation).hamiltonian(), orbitals="auto")
    assert (result.status, result.states[0].multiplicity) == ("converged", 1)
    assert result.energy == pytest.approx(model.lowest_energy(), abs=1e-6)
    assert np.abs(result.states[0].leading_determinants[0].coefficient) > 0.2


def test_density_matrices_of_a_broken_symmetry_give_its_energy():
    model = hund_cluster([4, 4], 8, 0.02, 0).canonical
    result = solve(model.hamiltonian(), **BROKEN, density_matrices=True)
    densities, orbitals = result.states[0].densities, result.states[0].determinants().orbitals
    energy = sum(
        np.vdot(c.T @ model.h1e @ c, d) for c, d in zip(orbitals, densities.rdm1s, strict=True)
    )
    for (left, right), two in zip([(0, 0), (0, 1), (1, 1)], densities.rdm2s, strict=True):
        four = orbitals[[left, left, right, right]]
        eri = np.einsum("pqrs,pi,qj,rk,sl->ijkl", model.eri, *four, optimize=True)
        energy += np.vdot(eri, two) / (1 + (left == right))
    assert energy == pytest.approx(result.energy, abs=1e-9)
