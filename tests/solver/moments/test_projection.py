"""Limits of a pure spin from a broken-symmetry start, against PySCF."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import fci, gto, scf
from support.allocations import in_allocations, stop_in_every_task
from support.models import hydrogen, metal_dimer
from support.molecules import WATER, built, dense_states, mean_field
from support.processes import cli

from cdfci_hpc import Hamiltonian, InputError, load, solve
from cdfci_hpc.solver.moments.projection import Ladder
from cdfci_hpc.solver.pt2.extrapolation import Estimate
from cdfci_hpc.units import WAVENUMBERS_PER_HARTREE

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BROKEN = {"orbitals": "broken_symmetry", "whole_space": "never"}


@given(st.integers(1, 5), st.floats(-1e-2, 1e-2), st.integers(0, 10**6))
def test_a_heisenberg_ladder_is_recovered_from_any_mixture(top, coupling, seed):
    squares = np.array([s * (s + 1) for s in range(top + 1)], float)
    weights = np.random.default_rng(seed).dirichlet(np.arange(top + 1, 0, -1) ** 3)
    weights = (weights + np.eye(top + 1)[0]) / 2
    energies = coupling / 2 * squares
    mixed, high = (Estimate(e, 0.0, "variational") for e in (weights @ energies, energies[-1]))
    ladder = Ladder(mixed, weights @ squares, high, 2 * top + 1)
    assert [ladder.rung(2 * s + 1).energy for s in range(top + 1)] == pytest.approx(energies)
    assert 2 * ladder.slope == pytest.approx(coupling)


@pytest.fixture(scope="module")
def manganese():
    """With its singlet, from PySCF's Lanczos, and its high spin, which is one determinant."""
    model = metal_dimer("Mn", 2.4, 10, ("3d",)).canonical
    high = dense_states(model.h1e, model.eri, (10, 0), model.ecore)[0][0]
    return model.hamiltonian(), model.lowest_energy(), high


def test_a_dimer_gives_its_singlet_its_ladder_and_its_coupling(manganese):
    h, singlet, high = manganese
    result = solve(h, **BROKEN, tolerance=1e-3)
    moments, limit = result.moments, result.limit
    assert (result.status, limit.method, moments.multiplicity) == ("converged", "spin-projected", 1)
    assert abs(limit.energy - singlet) <= limit.uncertainty <= 1e-3
    assert singlet < result.energy <= singlet + result.estimated_error
    assert result.spin_square > 3 and result.states[0].multiplicity is None
    assert [rung.multiplicity for rung in moments.ladder] == [1, 3, 5, 7, 9, 11]
    assert moments.ladder[-1].energy == pytest.approx(high, abs=1e-9)
    assert (
        abs(moments.coupling_cm - WAVENUMBERS_PER_HARTREE * (high - singlet) / 15)
        < moments.coupling_uncertainty_cm
    )
    assert moments.pairings[0].electrons == pytest.approx((5, 5), abs=1e-3)


def test_the_highest_spin_needs_no_projection(manganese):
    h, _, high = manganese
    result = solve(h, **BROKEN, multiplicity=11)
    assert (result.status, result.limit.energy) == ("converged", pytest.approx(high, abs=1e-9))
    assert result.spin_square == pytest.approx(30)


@pytest.mark.parametrize("orbitals", ["broken_symmetry", "auto"])
def test_the_singlet_of_mn2_lies_above_its_high_spin(orbitals):
    """The limit is that in orbitals on the atoms, and agrees with Lande's rule from S = 5 and 4."""
    window = "molecule.frozen_core=18", "molecule.active=18", "state.multiplicity=11"
    h = Hamiltonian(**vars(built("Mn 0 0 0; Mn 0 0 3.4", "6-31g", *window)))
    result = solve(h, orbitals=orbitals, memory="2 GB", multiplicity=1, pt2=True, tolerance=1e-4)
    assert result.status == "converged"
    assert result.limit.energy == pytest.approx(-2299.40060, abs=1e-4)
    assert result.moments.coupling_cm == pytest.approx(-4.8, rel=0.1)


@pytest.mark.parametrize(
    ("model", "multiplicity"),
    [
        (lambda: hydrogen("ring", 7, 2.3).canonical, 2),
        (lambda: hydrogen("chain", 7, 3.1).canonical, 4),
        (lambda: metal_dimer("Ti", 2.0, 4, ("3d",)).canonical, 3),
    ],
    ids=["frustrated", "an excited spin", "shells that are not half full"],
)
def test_several_ladders_are_never_falsely_converged(model, multiplicity):
    model = model()
    exact = model.with_spin(multiplicity - 1).lowest_energy(True)
    result = solve(model.hamiltonian(), **BROKEN, multiplicity=multiplicity, tolerance=1e-2)
    assert abs(result.limit.energy - exact) <= result.limit.uncertainty + 1e-8
    assert result.status == ("stopped" if result.moments else "converged")
    for rung in result.moments.ladder if result.moments else ():
        assert result.limit.energy - result.limit.uncertainty <= rung.energy + 1e-8


def test_a_full_ci_regains_the_spin_and_converges():
    model = hydrogen("chain", 6, 2.0).canonical
    result = solve(model.hamiltonian(), orbitals="broken_symmetry")
    assert (result.status, result.moments.multiplicity) == ("converged", 1)
    assert result.limit.energy == pytest.approx(model.lowest_energy(), abs=1e-6)


def test_without_moments_the_orbitals_are_auto_s():
    mf = mean_field(WATER)
    result = solve(Hamiltonian.from_pyscf(mf), orbitals="broken_symmetry")
    assert result.energy == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-6)
    assert result.moments is None and "`auto` chose" in result.warnings[0]


@pytest.mark.parametrize("options", [{"count": 2}, {"irrep": "1"}, {"method": "greedy"}])
def test_what_a_broken_start_cannot_give_is_refused(manganese, options):
    with pytest.raises(InputError, match="only the multiplicity"):
        solve(manganese[0], **BROKEN, **options)


def test_the_spin_in_the_orbitals_of_a_uhf_is_known():
    mf = scf.UHF(gto.M(atom="O 0 0 0; H 0 0 1.6", basis="sto-3g", spin=1, verbose=0)).run()
    h = Hamiltonian.from_pyscf(mf)
    alone = solve(h, start=[(range(5), range(4))], grow=False)
    assert alone.spin_square == pytest.approx(mf.spin_square()[0], abs=1e-9)
    assert solve(h, tolerance=1e-10).spin_square == pytest.approx(0.75, abs=1e-4)
    with pytest.raises(InputError, match="restricted, real"):
        solve(h, **BROKEN)


def test_it_carries_on_from_inside_every_task(manganese, monkeypatch):
    options = BROKEN | {"tolerance": 3e-4, "pt2": True}
    expected = solve(manganese[0], **options)
    stop_in_every_task(monkeypatch)
    result, names = in_allocations(manganese[0], options, 10)
    assert "PT2" in names
    assert result.status == expected.status
    assert dataclasses.astuple(result.limit)[:2] == pytest.approx(
        dataclasses.astuple(expected.limit)[:2], abs=1e-9
    )


def test_the_command_tells_draws_and_keeps_the_moments(manganese):
    manganese[0].to_fcidump("mn2.fcidump")
    said = cli(
        "run", "mn2.fcidump", "--set", "orbitals=broken_symmetry", "--set", "solver.tolerance=1e-3"
    )
    moments = load("mn2.out").moments
    assert f"{moments.coupling_cm:.1f} +-" in said and "multiplicity 1" in said
    assert "moments.png" in cli("plot", "mn2.out")
    cli("verify", "mn2.out")
