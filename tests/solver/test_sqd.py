"""`sqd_solver` against dense matrices, and inside qiskit-addon-sqd."""

import functools
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci
from support import models, twins

from cdfci_hpc import InputError, sqd_solver


def some_strings(rng, norb, nelec, is_symmetric):
    """The lists in no order, and the rows that their sorted product has in a twin's matrix."""
    keys = [np.array([sum(1 << p for p in s) for s in twins.strings(norb, n)]) for n in nelec]
    chosen = [rng.permutation(len(own))[: rng.integers(1, len(own) + 1)] for own in keys]
    if is_symmetric and nelec[0] == nelec[1]:
        chosen[1] = rng.permutation(chosen[0])
    alpha, beta = (n[np.argsort(own[n])] for own, n in zip(keys, chosen, strict=True))
    return (keys[0][chosen[0]], keys[1][chosen[1]]), (alpha[:, None] * len(keys[1]) + beta).ravel()


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    nelec=st.sampled_from([(3, 3), (3, 3), (2, 2), (4, 4), (2, 3), (4, 1), (2, 0), (6, 3), (1, 1)]),
    is_symmetric=st.booleans(),
    kind=st.sampled_from(["restricted", "four-fold", "lattice"]),
)
def test_the_lowest_state_of_any_lists(seed, nelec, is_symmetric, kind):
    rng = np.random.default_rng(seed)
    model = twins.random_model(seed, 6, nelec, kind, irreps=rng.integers(4, size=6))
    model = twins.hubbard(6, 4.0, nelec) if kind == "lattice" else model
    lists, rows = some_strings(rng, 6, nelec, is_symmetric)
    matrix = model.matrix()[np.ix_(rows, rows)] - model.ecore * np.eye(len(rows))
    (found,) = sqd_solver([lists], model.h1e[0], model.eri[0], 6, nelec, threads=1)
    c = found.sci_state.amplitudes.ravel()
    assert found.energy == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-7)
    assert (c @ c, c @ matrix @ c) == pytest.approx((1, found.energy), abs=1e-10)
    assert list(found.sci_state.ci_strs_b) == sorted(lists[1])
    weights = found.sci_state.amplitudes**2
    for spin, own in enumerate(lists):
        occupied = np.sort(own)[:, None] >> np.arange(6) & 1
        assert found.orbital_occupancies[spin] == pytest.approx(weights.sum(1 - spin) @ occupied)


@pytest.mark.parametrize(
    ("nelec", "spin_sq", "is_symmetric"),
    [
        ((3, 3), 0, True),
        ((3, 3), 0, False),
        ((3, 3), 2, True),
        ((4, 3), 0.75, False),
        ((2, 3), 3.75, False),
    ],
)
def test_the_spin_penalty(nelec, spin_sq, is_symmetric):
    model = twins.random_model(3, 6, nelec, irreps=[0, 1, 0, 1, 1, 0], strength=0.05)
    lists, rows = some_strings(np.random.default_rng(4), 6, nelec, is_symmetric)
    h, spin = (m[np.ix_(rows, rows)] for m in (model.matrix(), model.spin_matrix()))
    spin -= spin_sq * np.eye(len(rows))
    vectors = np.linalg.eigh(h + 0.1 * (spin @ spin if spin_sq > 1 else spin))[1].T
    if is_symmetric:
        square = vectors.reshape(len(rows), *map(len, lists))
        vectors = vectors[np.einsum("nij,nji->n", square, square) * (1 - spin_sq) > 0]
    arguments = model.h1e[0], model.eri[0], 6, nelec
    (found,) = sqd_solver([lists], *arguments, spin_sq=spin_sq, tolerance=1e-12)
    assert found.energy + model.ecore == pytest.approx(vectors[0] @ h @ vectors[0], abs=1e-6)


def test_a_triplet_below_the_closed_shell_in_single_precision():
    """O2, whose orbitals are those of the singlet's SCF."""
    model = models.molecule("O 0 0 0; O 0 0 1.2", "6-31g", (12, 10)).canonical
    strings = fci.cistring.make_strings(range(10), 6)
    (found,) = sqd_solver([(strings, strings)], model.h1e, model.eri, 10, (6, 6), threads=1)
    assert found.sci_state.spin_square() == pytest.approx(2, abs=1e-5)
    triplet = fci.direct_spin1.kernel(model.h1e, model.eri, 10, (7, 5))[0]
    assert found.energy == pytest.approx(triplet, abs=1e-7)


def test_strings_that_fill_a_word():
    model, places = twins.random_model(1, 4, (2, 1)), [0, 31, 62, 63]
    h1e, eri = np.zeros((64, 64)), np.zeros((64 * 65 // 2,) * 2)
    h1e[np.ix_(places, places)] = model.h1e[0]
    pairs = [max(p, q) * (max(p, q) + 1) // 2 + min(p, q) for p in places for q in places]
    eri[np.ix_(pairs, pairs)] = model.eri[0].reshape(16, 16)
    lists = [[sum(1 << places[p] for p in s) for s in twins.strings(4, n)] for n in (2, 1)]
    (found,) = sqd_solver([lists], h1e, eri, 64, (2, 1), threads=1)
    assert found.energy + model.ecore == pytest.approx(model.energies()[0], abs=1e-9)
    assert found.sci_state.ci_strs_b[-1] == 1 << 63


@pytest.mark.parametrize("symmetrize_spin", [False, True])
def test_inside_the_addon_as_its_own_solver(symmetrize_spin):
    from qiskit_addon_sqd.counts import generate_bit_array_uniform
    from qiskit_addon_sqd.fermion import diagonalize_fermionic_hamiltonian, solve_sci_batch

    model = models.molecule("O 0 0 0; H 0 0.8 0.6; H 0 -0.7 0.6", "6-31g", (8, 9)).canonical
    loop = functools.partial(
        diagonalize_fermionic_hamiltonian,
        *(model.h1e, model.eri, generate_bit_array_uniform(600, 18, rand_seed=1), 25, 9, (4, 4)),
        **{"num_batches": 2, "max_iterations": 2, "symmetrize_spin": symmetrize_spin, "seed": 2},
        include_configurations=[0b1111],
    )
    ours = loop(sci_solver=functools.partial(sqd_solver, spin_sq=0, tolerance=1e-11))
    state = ours.sci_state
    arguments = [(state.ci_strs_a, state.ci_strs_b)], model.h1e, model.eri, 9, (4, 4)
    (theirs,) = solve_sci_batch(*arguments, spin_sq=0, tol=1e-13)
    assert ours.energy == pytest.approx(theirs.energy, abs=1e-7)
    assert abs(np.vdot(state.amplitudes, theirs.sci_state.amplitudes)) > 1 - 1e-8
    assert ours.rdm1 == pytest.approx(state.rdm(1, spin_summed=True), abs=1e-12)
    assert ours.rdm2 == pytest.approx(state.rdm(2, spin_summed=True), abs=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ci_strings": [([3, 7], [3])]}, r"ci_strings\[0\]\[0\]: 0b111 is not 2 electrons"),
        ({"ci_strings": [([3], [3]), ([3], [48])]}, r"\[1\]\[1\]: 0b110000 .* in 4 orbitals"),
        ({"ci_strings": [([3], [-3])]}, "is not 2 electrons"),
        ({"ci_strings": [([3, 3], [3])]}, "listed twice"),
        ({"ci_strings": [([], [3])]}, "there are none"),
        ({"ci_strings": [([3.0], [3])]}, "whole numbers"),
        ({"ci_strings": ([3, 5, 6], [3])}, "the alpha and the beta strings"),
        ({"norb": 5}, "norb: 5, but"),
        ({"spin_sq": 1}, r"spin_sq: expected S\(S \+ 1\)"),
        ({"tolerance": 0}, "tolerance"),
        ({"memory": "1 MB"}, "memory"),
    ],
)
def test_bad_arguments(changes, message):
    model = twins.random_model(0, 4, (2, 2))
    arguments = {"one_body_tensor": model.h1e[0], "two_body_tensor": model.eri[0], "norb": 4}
    with pytest.raises(InputError, match=message):
        sqd_solver(**{"ci_strings": [([3], [3])], "nelec": (2, 2)} | arguments | changes)


def test_importing_the_solver_imports_no_other_program():
    code = (
        "import sys; from cdfci_hpc import *; "
        "sys.exit(any(name.startswith(('qiskit', 'jax', 'ipie')) for name in sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
