"""Which states are solved: pinned ones, excited ones, and warnings about competing roots."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci
from support.molecules import METHYLENE, WATER, mean_field, model_of
from support.twins import Model, hubbard, random_model

from cdfci_hpc import Hamiltonian, InputError, solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.driver.competition import Outlook, Ranking
from cdfci_hpc.solver.driver.schedule import Schedule
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.error_estimate import MacroIteration
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import Competition

pytestmark = pytest.mark.filterwarnings("ignore:.*degenerate")


@given(
    st.integers(0, 10**6),
    st.sampled_from([(6, (3, 3)), (6, (3, 2)), (7, (3, 3)), (7, (4, 3))]),
    st.integers(1, 6),
    st.sampled_from([None, 0, 2]),
    st.integers(1, 4),
)
@settings(max_examples=30)
def test_random_spectra_match_a_dense_matrix(seed, system, count, extra_spin, irreps):
    norb, nelec = system
    model = random_model(seed, norb, nelec, irreps=np.arange(norb) % irreps)
    multiplicity = None if extra_spin is None else nelec[0] - nelec[1] + 1 + extra_spin
    result = solve(model.hamiltonian(), count=count, multiplicity=multiplicity, tolerance=1e-9)
    np.testing.assert_allclose(
        result.energies, model.energies(multiplicity)[:count], atol=1e-8, rtol=0
    )
    if multiplicity:
        assert {state.multiplicity for state in result.states} == {multiplicity}


@pytest.mark.parametrize("multiplicity", [None, 1])
def test_degenerate_states_are_not_skipped(multiplicity):
    model = hubbard(7, 4, (3, 3))
    expected = model.energies(multiplicity)[:7]
    assert np.diff(expected).min() < 1e-10
    result = solve(model.hamiltonian(), count=7, multiplicity=multiplicity, tolerance=1e-9)
    np.testing.assert_allclose(result.energies, expected, atol=1e-8, rtol=0)


def test_a_quintet_is_not_taken_for_a_singlet():
    mf = mean_field("N 0 0 0; N 0 0 1.1", symmetry="D2h")
    theirs = fci.FCI(mf).set(wfnsym="Ag", nroots=8, conv_tol=1e-12)
    spins = [round(theirs.spin_square(c, 10, 14)[1]) for c in theirs.kernel()[1]]
    even = [energy for energy, spin in zip(theirs.eci, spins, strict=True) if spin != 3]
    h = Hamiltonian.from_pyscf(mf)
    any_spin = solve(h, irrep="Ag", count=3, tolerance=1e-9)
    assert any_spin.energies == pytest.approx(even[:3], abs=1e-8)
    assert [state.multiplicity for state in any_spin.states] == [1, 5, 1]
    singlets = solve(h, irrep="Ag", count=2, multiplicity=1, tolerance=1e-9)
    assert singlets.energies[1] == pytest.approx(even[2], abs=1e-8)


@pytest.mark.parametrize("method", ["sweep", "greedy"])
def test_a_singlet_far_above_a_high_spin_ground_state(method):
    model = random_model(3, 6, (3, 3), strength=0.1)
    one = np.eye(6)
    hund = 0.4 * np.einsum("ps,qr->pqrs", one, one)
    hund[(range(6),) * 4] += 4
    model = Model(model.h1e, (model.eri[0] + hund,) * 3, model.nelec)
    assert model.energies(5)[0] < model.energies(1)[0] - 0.1
    result = solve(model.hamiltonian(), multiplicity=1, method=method, tolerance=1e-9)
    assert result.energy == pytest.approx(model.energies(1)[0], abs=1e-8)


def test_the_order_of_the_orbitals_does_not_matter():
    model = model_of(mean_field(WATER))
    order = [6, 2, 5, 0, 4, 1, 3]
    h = Hamiltonian.from_arrays(
        model.h1e[0][np.ix_(order, order)], model.eri[0][np.ix_(*[order] * 4)], 10, model.ecore
    )
    assert solve(h).reference_energy == pytest.approx(mean_field(WATER).e_tot, abs=1e-9)


def test_an_irrep_or_a_determinant_pins_the_state():
    mf = mean_field(METHYLENE)
    h = Hamiltonian.from_pyscf(mf)
    closed = solve(h, determinant={"alpha": [1, 2, 3, 4], "beta": [1, 2, 3, 4]}, tolerance=1e-9)
    assert (closed.energy, closed.irrep) == (pytest.approx(-38.3961872343, abs=1e-8), "A1")
    triplet = solve(h, determinant={"alpha": [1, 2, 3, 4, 5], "beta": [1, 2, 3]}, tolerance=1e-9)
    assert triplet.energy == pytest.approx(-38.4723340963, abs=1e-8)
    assert solve(h, irrep="a2", tolerance=1e-9).energy == pytest.approx(
        min(fci.FCI(mf).kernel(wfnsym="A2", nroots=3)[0]), abs=1e-8
    )


def test_a_competitor_that_the_trials_cannot_settle_is_named(monkeypatch):
    for name in ("ALLOWANCE", "SHARE", "UNLIMITED_SIZE"):
        monkeypatch.setattr(Competition, name, 0)
    with pytest.warns(match="too close to call"):
        solve(
            Hamiltonian.from_pyscf(mean_field("O; H 1 1.0", "cc-pvdz", spin=1), 1), tolerance=2e-3
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"multiplicity": 2}, "impossible"),
        ({"multiplicity": 7}, "impossible"),
        ({"irrep": "Eg"}, "use one of A1"),
        ({"multiplicity": 5, "irrep": "A1", "count": 50}, "only"),
        ({"determinant": {"alpha": [1, 1], "beta": [9]}}, "distinct orbitals"),
        ({"determinant": {"alpha": [1], "beta": [1]}}, "needs 5 alpha"),
        ({"count": 2, "method": "greedy"}, "sweep"),
    ],
)
def test_impossible_states(options, message):
    with pytest.raises(InputError, match=message):
        solve(Hamiltonian.from_pyscf(mean_field(WATER)), **options)


@pytest.mark.parametrize(
    ("gap", "weight", "is_told"), [(0.35, 0.8, False), (0.1, 0.8, True), (0.35, 0.05, True)]
)
def test_a_vague_competitor_far_above_a_weakly_correlated_state_is_no_warning(gap, weight, is_told):
    problem = Problem(hubbard(4, 2).hamiltonian(), settings_from({}).state, Runtime(1, 10**10))
    sector = Search(problem).sectors[0]
    found = MacroIteration(1, [0, gap], [0.1] * 2, [0, 0], [0, 0], [1, 1], None, 0.0, [weight] * 2)
    sector.schedule = Schedule(history=(found,))
    wanted, other = (Outlook(sector, n, n * gap, -2.0, 1.0, 2.0, 1.0) for n in (0, 1))
    assert bool(Ranking([wanted], [other], 1e-6, {}).warnings([other])) == is_told
