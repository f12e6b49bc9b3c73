"""The full CI space, against the matrices of second quantisation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.twins import hopping, hubbard, random_model

from cdfci_hpc.job.settings import State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.ci.full.spin import spin_excesses
from cdfci_hpc.solver.ci.space import CIState
from cdfci_hpc.solver.problem.problem import Problem


class Full:
    def __init__(self, model, choice=0, threads=2):
        self.model = model
        self.problem = Problem(model.hamiltonian(), State(), Runtime(threads, 10**10))
        seed = self.problem.seeds[choice % len(self.problem.seeds)]
        self.space = FullSpace(self.problem, seed.irrep, seed.spin_flip)
        self.size = self.space.layout.size
        assert self.size == self.problem.dimension(seed.irrep, seed.spin_flip)
        self.keys = self.space.keys(np.arange(self.size))

    @property
    def basis(self):
        row_of = {key.tobytes(): row for row, key in enumerate(self.model.keys())}
        basis = np.zeros((len(row_of), self.size))
        for column, key in enumerate(self.keys):
            basis[row_of[key.tobytes()], column] = 1
            if spin_flip := self.space.layout.spin_flip:
                basis[row_of[key[::-1].tobytes()], column] += spin_flip
        return basis / np.linalg.norm(basis, axis=0)

    def vector(self, states=1):
        return np.random.default_rng(0).normal(size=(self.size, states))

    def product(self, x, kind=np.float64):
        return self.space.sigma(
            x, self.space.new_product("product", x.shape[1]), kind is np.float64
        )


@st.composite
def models(draw, kinds=("restricted", "restricted", "unrestricted", "four-fold")):
    norb = draw(st.integers(1, 6))
    alpha = draw(st.integers(1, norb))
    beta = alpha if draw(st.booleans()) else draw(st.integers(0, norb))
    irreps = draw(
        st.lists(st.integers(0, draw(st.sampled_from([0, 1, 7]))), min_size=norb, max_size=norb)
    )
    return random_model(
        draw(st.integers(0, 99)), norb, (alpha, beta), draw(st.sampled_from(kinds)), irreps
    )


def check_product(full):
    x, basis = full.vector(2), full.basis
    wanted = basis.T @ full.model.matrix() @ basis @ x - full.problem.offset * x
    assert np.allclose(full.product(x), wanted, rtol=0, atol=1e-11)
    assert np.allclose(full.product(x, np.float32), wanted, rtol=0, atol=2e-5)


@settings(max_examples=60)
@given(models(), st.integers(0, 15))
def test_products(model, choice):
    check_product(Full(model, choice))


@pytest.mark.parametrize(
    "model",
    [
        hubbard(6, 4.0),
        hubbard(6, 4.0, (5, 3)),
        random_model(1, 7, (3, 3)),
        random_model(1, 7, (2, 4)),
    ],
)
def test_products_in_each_build(model, instructions):
    check_product(Full(model, threads=3))


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_threads_change_no_bit(kind):
    model = random_model(2, 9, (4, 4), irreps=[0, 1, 0, 0, 1, 0, 0, 1, 0])
    products = [(full := Full(model, 1, n)).product(full.vector(), kind) for n in (1, 2, 5)]
    assert np.array_equal(products[0], products[1]) and np.array_equal(products[0], products[2])


@given(models(), st.integers(0, 15))
def test_keys_are_found_again(model, choice):
    full = Full(model, choice)
    rows, signs = full.space.locate(model.keys())
    assert np.array_equal(
        np.sign(full.basis), (rows[:, None] == np.arange(full.size)) * signs[:, None]
    )
    assert full.space.layout.determinants == np.count_nonzero(rows >= 0)


@given(models(("restricted", "four-fold")), st.integers(0, 15))
def test_spin_and_a_diagonal_that_commutes_with_it(model, choice):
    full = Full(model, choice)
    basis, one = full.basis, np.eye(full.size)
    excess = basis.T @ model.spin_matrix() @ basis - full.problem.lowest_spin_square * one
    assert np.allclose(full.space.spin_product(full.vector(2)), excess @ full.vector(2))
    assert set(np.linalg.eigvalsh(excess).round(6)) <= set(spin_excesses(full.space))

    shells = [(int(a & b), int(a ^ b)) for a, b in model.keys()[:, :, 0]]
    exact = model.matrix().diagonal() - full.problem.offset
    means = {key: exact[[key == other for other in shells]].mean() for key in set(shells)}
    wanted = [means[int(a & b), int(a ^ b)] for a, b in full.keys[:, :, 0]]
    assert np.allclose(full.space.diagonal, wanted, atol=1e-5)


@settings(max_examples=40)
@given(models(), st.integers(0, 15), st.integers(0, 15))
def test_density_matrices(model, choice, other_choice):
    ket, bra = Full(model, choice), Full(model, other_choice)
    alpha, beta = (hopping(model.norb, n) for n in model.nelec)
    x, y = ket.vector(), bra.vector(2)[:, 1:].copy()
    x /= np.linalg.norm(x)
    c, d = ((w.basis @ v).reshape(len(alpha[0, 0]), -1) for w, v in ((ket, x), (bra, y)))
    moved = [alpha @ c, c @ beta.mT]

    state = CIState(ket.space, x, 0)
    task = ket.space.rdm((state, state), True, None, lambda _: None)
    one = np.einsum("ij,spqij->sqp", c, moved)
    assert np.allclose(task.sums["one"], one)
    for two, (first, second) in zip(task.sums["two"], ((0, 0), (0, 1), (1, 1)), strict=True):
        wanted = np.einsum("qpij,rsij->pqrs", moved[first], moved[second])
        wanted -= np.einsum("qr,sp->pqrs", np.eye(model.norb), one[first]) * (first == second)
        assert np.allclose(two, wanted)

    task = ket.space.rdm((CIState(bra.space, y, 0), state), False, None, lambda _: None)
    assert np.allclose(task.sums["one"], np.einsum("ij,spqij->sqp", d, moved))
