"""The wavefunction out and in, and its analysis, against PySCF's vector and dense matrices."""

import dataclasses
import itertools
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci
from support.molecules import METHYLENE, WATER, as_array, mean_field, model_of
from support.twins import hubbard, random_model, strings

from cdfci_hpc import Hamiltonian, InputError, solve


@pytest.mark.parametrize("is_selected", [False, True])
@pytest.mark.parametrize(("atoms", "spin"), [(WATER, 0), (METHYLENE, 2), ("O; H 1 1.0", 1)])
def test_phases_are_those_of_pyscf(atoms, spin, is_selected, monkeypatch):
    if is_selected:
        monkeypatch.setenv("CDFCI_SELECTED_ONLY", "1")
    mf = mean_field(atoms, symmetry=spin != 1, spin=spin)
    model, h = model_of(mf), Hamiltonian.from_pyscf(mf)
    for state in solve(h, tolerance=1e-10, count=2).states:
        found = state.determinants()
        c = as_array(found, model.norb, model.nelec)
        energy = fci.direct_spin1.energy(model.h1e[0], model.eri[0], c, model.norb, model.nelec)
        assert (np.vdot(c, c), energy + model.ecore) == pytest.approx((1, state.energy), abs=1e-10)
        assert (np.diff(np.abs(found.coefficients)) <= 0).all() and found[0].coefficient > 0
        assert list(state.determinants(0.02)) == found[: np.count_nonzero(np.abs(c) > 0.02)]
        assert found.alpha[-1].tolist() == list(found[-1].alpha)


def test_a_result_is_still_plain_data_and_keeps_its_states_when_pickled():
    result = solve(hubbard(8, 4.0).hamiltonian(), multiplicity=1, tolerance=1e-2)
    assert json.loads(json.dumps(dataclasses.asdict(result)))["energy"] == result.energy
    copy = pickle.loads(pickle.dumps(result))
    assert list(copy.states[0].determinants(0.1)) == list(result.states[0].determinants(0.1))


@pytest.mark.filterwarnings("ignore:state . has")
@settings(max_examples=15)
@given(st.integers(0, 99), st.sampled_from([(2, 2), (3, 2)]), st.integers(3, 200), st.booleans())
def test_the_lowest_states_within_given_determinants(seed, nelec, size, has_flip):
    model = random_model(seed, 6, nelec, irreps=[0, 1, 0, 0, 1, 0])
    pairs = list(itertools.product(*(strings(6, n) for n in nelec)))
    chosen = {pairs[n] for n in np.random.default_rng(seed).permutation(len(pairs))[:size]}
    chosen |= {pair[::-1] for pair in chosen if has_flip and nelec == (2, 2)}
    rows = [pairs.index(pair) for pair in chosen]
    result = solve(model.hamiltonian(), start=chosen, grow=False, count=2)
    exact = np.linalg.eigvalsh(model.matrix()[np.ix_(rows, rows)])
    assert result.energies == pytest.approx(exact[:2], abs=1e-9)
    assert {d[1:] for d in result.states[0].determinants()} <= chosen
    assert result.status == "stopped"


def test_a_start_grows_to_the_limit_or_gets_its_correction(selected_only):
    mf = mean_field(WATER, "6-31g")
    h, options = Hamiltonian.from_pyscf(mf, 1, 9), {"tolerance": 1e-5}
    cold = solve(h, **options)
    start = cold.states[0].determinants(1e-3)
    fixed = solve(h, start=start, grow=False, pt2=True)
    assert fixed.determinants == len(start) and fixed.pt2.extrapolated is None
    assert abs(fixed.pt2.total - cold.energy) < (fixed.energy - cold.energy) / 10
    warm = solve(h, start=start, **options)
    assert (warm.status, warm.energy) == ("converged", pytest.approx(cold.energy, abs=1e-5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grow": False}, "grow"),
        ({"start": []}, "no determinants"),
        ({"start": "2200"}, "expected a list"),
        ({"start": [(1.0, "ab", "cd")]}, r"start\[0\]: expected"),
        ({"start": [((0, 1), (0, 1)), ((0, 0), (0, 1))]}, r"start\[1\]: needs distinct"),
        ({"start": [((0, 4), (0, 1))]}, "from 0 to 3"),
        ({"start": [((0,), (0, 1))]}, "2 alpha and 2 beta"),
        ({"start": [(np.nan, (0, 1), (0, 1))]}, "nan"),
        ({"start": [((0, 1), (0, 1))], "count": 2}, "hold 1"),
        ({"start": [((0, 1), (0, 1))], "orbitals": "natural"}, "would change"),
        ({"output": 3}, "path of a folder"),
    ],
)
def test_bad_starts(options, message):
    with pytest.raises(InputError, match=message):
        solve(hubbard(4, 2.0).hamiltonian(), **options)


def reduced_entropy(determinants, orbitals):
    """With these orbitals' operators moved to the front, one at a time."""
    columns = {}
    for c, alpha, beta in determinants:
        operators = [(p, 0) for p in alpha] + [(p, 1) for p in beta]
        places = [(p not in orbitals, p, spin) for p, spin in operators]
        sign = (-1) ** sum(a > b for a, b in itertools.combinations(places, 2))
        own, rest = (tuple(sorted(x for x in places if x[0] == side)) for side in (False, True))
        columns.setdefault(own, {})[rest] = sign * c
    rho = [
        [sum(v * b.get(k, 0) for k, v in a.items()) for a in columns.values()]
        for b in columns.values()
    ]
    weights = np.linalg.eigvalsh(rho).clip(1e-300)
    return -weights @ np.log(weights)


@pytest.mark.parametrize("nelec", [(2, 2), (3, 1)])
def test_the_analysis(nelec):
    model, groups = random_model(4, 5, nelec), [[0, 3], [1, 2, 4]]
    state = solve(model.hamiltonian(), tolerance=1e-10, density_matrices=True).states[0]
    found, determinants = state.analysis(groups), list(state.determinants())
    single = [reduced_entropy(determinants, {p}) for p in range(5)]
    assert found.entropies == pytest.approx(single)
    for p, q in itertools.permutations(range(5), 2):
        on_every_rank = reduced_entropy(determinants, {p, q})
        assert found.mutual_information[p, q] == pytest.approx(
            single[p] + single[q] - on_every_rank
        )
    one, two = state.densities.rdm1s, state.densities.rdm2
    assert found.spin_populations == pytest.approx((one[0] - one[1]).diagonal())
    spins = -np.einsum("pqqp->pq", two) / 2 - np.einsum("ppqq->pq", two) / 4
    spins += 0.75 * np.diag(one.sum(axis=0).diagonal())
    wanted = [[spins[np.ix_(a, b)].sum() for a in groups] for b in groups]
    np.testing.assert_allclose(found.spin_correlation, wanted, atol=1e-10)
    assert found.spin_correlation.sum() == pytest.approx(state.spin_square, abs=1e-8)
    rebuilt = found.natural_orbitals * found.natural_occupations @ found.natural_orbitals.T
    np.testing.assert_allclose(rebuilt, one.sum(axis=0), atol=1e-10)
    with pytest.raises(InputError, match="groups"):
        state.analysis([[5]])
