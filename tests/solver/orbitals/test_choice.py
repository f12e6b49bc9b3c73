"""Whatever the orbitals, the states are PySCF's; and the better ones need fewer determinants."""

import dataclasses
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci, gto, mp, scf
from support.models import anderson
from support.molecules import METHYLENE, WATER, mean_field, model_of, pyscf_fci
from support.twins import random_model

from cdfci_hpc import Hamiltonian, InputError, solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.hamiltonian.pairs import pair_index
from cdfci_hpc.hamiltonian.rotation import exponential, rotate
from cdfci_hpc.kernel.jacobi import jacobi_sweep
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.orbitals.compact import compacted
from cdfci_hpc.solver.orbitals.freedom import Freedom
from cdfci_hpc.solver.orbitals.gradient import derivatives
from cdfci_hpc.solver.orbitals.plan import Plan, plan_for
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import OrbitalTrials

KINDS = ("localized", "optimized", "auto")
DIMERS = "; ".join(f"H 0 0 {2.6 * (n // 2) + 0.8 * (n % 2)}" for n in range(10))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("irrep", "multiplicity"), [("A1", 1), ("B1", 1), ("B1", 3), (None, None)])
def test_the_named_state_with_its_density_and_dipole(kind, irrep, multiplicity):
    mf = mean_field(WATER)
    model, c = model_of(mf), mf.mo_coeff
    solver = fci.FCI(mf).set(wfnsym=irrep or "A1", conv_tol=1e-13)
    energies, vectors = solver.kernel(nroots=3)
    spins = [round(solver.spin_square(vector, 7, 10)[1]) for vector in vectors]
    n = spins.index(multiplicity or 1)
    result = solve(
        Hamiltonian.from_pyscf(mf),
        orbitals=kind,
        irrep=irrep,
        multiplicity=multiplicity,
        tolerance=1e-10,
        density_matrices=True,
    )
    assert (result.energy, result.irrep) == (pytest.approx(energies[n], abs=1e-9), irrep or "A1")
    expected = c @ solver.make_rdm1(vectors[n], model.norb, model.nelec) @ c.T
    ours = result.states[0].densities
    np.testing.assert_allclose(
        ours.orbitals[0] @ ours.rdm1 @ ours.orbitals[0].T, expected, atol=1e-4
    )
    dipole = mf.dip_moment(dm=expected, verbose=0)
    np.testing.assert_allclose(result.states[0].dipole_debye, dipole, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_several_states_of_an_open_shell(kind):
    mf = mean_field(METHYLENE, spin=2)
    result = solve(Hamiltonian.from_pyscf(mf), orbitals=kind, count=3, tolerance=1e-9)
    assert result.energies == pytest.approx(pyscf_fci(model_of(mf), 3)[0], abs=1e-8)


@pytest.mark.parametrize("kind", ["restricted", "unrestricted", "four-fold"])
def test_the_gradient_is_that_of_the_energy_on_fixed_determinants(kind):
    h = random_model(3, 7, (3, 3), kind).hamiltonian()
    problem = Problem(h, settings_from({"count": 2}).state, Runtime(2, 10**10))
    roots = Search(problem).roots()

    def mean_energy(generators):
        rotated = problem.in_orbitals(
            rotate(h, exponential(generators)[[0, -1]]), is_searched=False
        )
        energies = []
        for root in roots:
            keys, c = root.psi.space.keys(), root.psi.c[:, [root.column]]
            psi = SelectedWavefunction.spanned_by(rotated, *root.sector.symmetry, keys, c, 0.0)
            energies.append(psi.total_energies()[0])
        return np.mean(energies)

    gradient = derivatives(h, roots).gradient
    step = np.random.default_rng(0).normal(size=gradient.shape) * 1e-5
    step -= step.mT
    change = (mean_energy(step) - mean_energy(-step)) / 2
    assert abs(change) > 1e-8
    assert np.vdot(gradient, step) / 2 == pytest.approx(change, rel=1e-4)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 9))
def test_a_jacobi_sweep_gains_what_it_says_and_keeps_irreps_apart(seed, size, depth):
    rng = np.random.default_rng(seed)
    stack, irreps = rng.normal(size=(size, size, depth)), rng.integers(2, size=size)
    stack += stack.transpose(1, 0, 2)
    before, rotation = stack.copy(), np.eye(size)
    gain = jacobi_sweep(stack, irreps, rotation)
    diagonals = np.einsum("pi,pj,ijk->pk", rotation, rotation, before)
    assert gain == pytest.approx((diagonals**2).sum() - (before.diagonal() ** 2).sum(), abs=1e-9)
    assert gain >= 0 and not rotation[irreps[:, None] != irreps].any()
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(size), atol=1e-12)


def chosen(h, threads=2, **options):
    trial = Calculation(h, settings_from(options), Runtime(threads, 10**10))
    assert trial.run() == "chosen"
    return trial.method.chosen


def energy_at(h, size):
    search = Search(Problem(h, settings_from({"multiplicity": 1}).state, Runtime(2, 10**10)))
    while not search.advance(Goal(1e-9, size=size)):
        pass
    return search.standing().energies[0]


def test_a_chain_of_molecules_gains_from_localising():
    mf = mean_field(DIMERS)
    h, exact = Hamiltonian.from_pyscf(mf), fci.FCI(mf).kernel()[0]
    natural, local = (
        energy_at(chosen(h, orbitals=kind, multiplicity=1), 700) - exact
        for kind in ("natural", "localized")
    )
    assert 0 < local < natural / 3


def test_the_steps_of_the_optimisation_lower_the_energy(monkeypatch):
    h = Hamiltonian.from_pyscf(mean_field("N 0 0 0; N 0 0 1.6", "6-31g"), frozen_core=2)
    monkeypatch.setattr(OrbitalTrials, "SIZE", 2000)
    optimized = energy_at(chosen(h, orbitals="optimized", multiplicity=1), 2000)
    monkeypatch.setattr(OrbitalTrials, "MOST_STEPS", 0)
    assert optimized < energy_at(chosen(h, orbitals="optimized", multiplicity=1), 2000) - 1e-4


def test_symmetry_is_given_up_only_for_the_lowest_state():
    h = Hamiltonian.from_pyscf(mean_field(DIMERS))
    lowest, higher = (
        chosen(h, orbitals="localized", multiplicity=1, irrep=irrep) for irrep in ("Ag", "B1u")
    )
    assert (len(set(lowest.symmetry.irreps)), dict(lowest.symmetry.names)) == (1, {"Ag": 0})
    assert higher.symmetry == h.symmetry


def test_the_choice_is_the_same_on_any_threads():
    h = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g"), frozen_core=1)
    one, two = (chosen(h, threads, orbitals="optimized", multiplicity=1) for threads in (1, 2))
    np.testing.assert_array_equal(one.two_body[0], two.two_body[0])


def test_only_a_long_and_weakly_correlated_run_pays_for_more_than_natural_orbitals():
    def plan(length, is_strong=False, is_real=True, is_extended=False):
        return plan_for("auto", length, is_strong, 1, is_real, is_extended)

    assert plan(2) == plan(1e6, is_strong=True) == Plan(("natural",))
    long = plan(1e6)
    assert long.trials == ("natural", "localized", "lz") and long.steps and long.compacts
    assert plan(1e6, is_real=False) == dataclasses.replace(long, trials=("natural",))
    assert "localized" in plan(8, is_extended=True).trials and "localized" not in plan(8).trials


def test_an_open_shell_singlet_is_not_lost_in_its_natural_orbitals():
    model = anderson(7, 4.0, hopping=0.3)
    with mock.patch.object(OrbitalTrials, "SMALLEST_SIZE", 500):
        result = solve(model.hamiltonian(), orbitals="auto", whole_space="never")
    assert result.status == "converged" and result.states[0].multiplicity == 1
    assert result.energy == pytest.approx(model.lowest_energy(), abs=1e-6)


@pytest.mark.parametrize(("first", "is_told"), [(1e-2, True), (1e-9, False)])
def test_a_run_that_outgrows_its_orbitals_is_told_so(monkeypatch, tmp_path, first, is_told):
    monkeypatch.setenv("CDFCI_SELECTED_ONLY", "1")
    monkeypatch.setattr(OrbitalTrials, "WORTH_ADVICE", 1000)
    h = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g"), frozen_core=1)
    options = {"orbitals": "auto", "multiplicity": 1, "output": tmp_path / "water"}
    with warnings.catch_warnings(action="ignore"):
        solve(h, tolerance=first, **options)
        result = solve(h, tolerance=1e-10, **options)
    assert any("start afresh" in text for text in result.warnings) == is_told


@pytest.mark.parametrize(("spin", "method"), [(0, scf.RHF), (2, scf.ROHF), (2, scf.UHF)])
def test_compacting_gathers_the_amplitudes_and_keeps_the_determinant(spin, method):
    mf = method(gto.M(atom=WATER, basis="6-31g", spin=spin, verbose=0)).run()
    h, by_spin = Hamiltonian.from_pyscf(mf), mf.to_uhf()
    occupied = np.array(by_spin.mo_occ) > 0
    start, freedom = np.array([np.eye(h.norb)] * 2), Freedom.of(h, occupied)
    rotations = compacted(h, occupied, start, freedom, lambda: None)
    np.testing.assert_allclose(rotations @ rotations.mT, start, atol=1e-12)
    assert not rotations[~freedom.may_mix].any()
    t = mp.UMP2(by_spin).kernel()[1][1]
    blocks = [rotations[n % 2][np.ix_(m, m)] for n, m in enumerate([*occupied, *~occupied])]
    rotated = np.einsum("ijab,ik,jl,ac,bd->klcd", t, *blocks, optimize=True)
    assert (np.abs(rotated) ** 1.5).sum() < 0.93 * (np.abs(t) ** 1.5).sum()


@given(st.integers(0, 10**6), st.sampled_from(["restricted", "unrestricted", "four-fold"]))
def test_a_rotation_by_blocks_is_the_plain_one(seed, kind):
    rng = np.random.default_rng(seed)
    model = random_model(seed, 7, (2, 2), kind, rng.integers(4, size=7))
    h = model.hamiltonian()
    generators = Freedom.of(h).part_of(rng.normal(size=(2, 7, 7)))
    a, b = rotations = exponential(generators - generators.mT)[[0, 0 if h.restricted else 1]]
    index = pair_index(7, h.packed)
    rotated = rotate(h, rotations, 2).two_body[1][index][:, :, index]
    expected = np.einsum("pqrs,pi,qj,rk,sl->ijkl", model.eri[1], a, a, b, b, optimize=True)
    np.testing.assert_allclose(rotated, expected, atol=1e-12)


def test_complex_orbitals_are_not_localised():
    with pytest.raises(InputError, match="real orbitals"):
        solve(random_model(6, 5, (3, 2), "four-fold").hamiltonian(), orbitals="localized")
