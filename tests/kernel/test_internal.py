"""Each loop over the variational space, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.spaces import Sample, all_visits, extend, kets_of
from support.twins import hopping, hubbard, random_model

from cdfci_hpc.kernel.library import Cancelled, Control

SECTORS = [
    ((3, 3), 1),
    ((3, 3), -1),
    ((3, 3), 0),
    ((4, 2), 0),
    ((1, 4), 0),
    ((3, 0), 0),
    ((6, 2), 0),
]


def product(sample, x, wanted=1):
    y = np.zeros_like(x)
    kets_of(sample.space, x, sample.control).add_product(
        y, all_visits(sample.space, wanted), sample.control
    )
    return y


@given(
    st.integers(0, 10**6),
    st.sampled_from(SECTORS),
    st.sampled_from(["restricted", "four-fold", "unrestricted"]),
    st.integers(1, 6),
    st.sampled_from([0, 0.3]),
)
def test_product_is_the_dense_one(instructions, seed, sector, kind, states, penalty):
    nelec, spin_flip = sector
    sample = Sample(
        random_model(seed, 6, nelec, kind), 6, spin_flip * (kind != "unrestricted"), seed, penalty
    )
    x = sample.vector(states) * (sample.rng.random((sample.space.size, 1)) < 0.7)
    wanted = (sample.rng.random(sample.space.size) < 0.8).astype(np.uint8)
    expected = sample.basis.T @ sample.matrix @ sample.basis @ x
    np.testing.assert_allclose(product(sample, x, wanted), expected * wanted[:, None], atol=1e-11)


@given(
    st.integers(0, 10**6),
    st.sampled_from(SECTORS),
    st.sampled_from([6, 66]),
    st.sampled_from([0, 0.3]),
)
def test_a_lattice_only_hops(instructions, seed, sector, norb, neighbours):
    model = hubbard(6, 4.0, sector[0])
    model.h1e[0][...] += np.diag(np.cos(np.arange(6.0)))
    model.eri[0][0, 0, 2, 2] = model.eri[0][2, 2, 0, 0] = neighbours
    sample = Sample(model, norb, sector[1], seed)
    x = sample.vector(1 + seed % 2)
    expected, y = sample.basis.T @ sample.matrix @ sample.basis @ x, np.zeros_like(x)
    visits = all_visits(sample.space)._replace(opposite=0)
    kets_of(sample.space, x, sample.control).add_product(y, visits, sample.control)
    assert not sample.tables.move_both_spins and not sample.control.counters["same_pairs"]
    np.testing.assert_allclose(y, expected, atol=1e-11)


@pytest.mark.parametrize("norb", [40, 66])
@pytest.mark.parametrize(("nelec", "spin_flip"), SECTORS[1:4:2])
def test_wide_strings(instructions, norb, nelec, spin_flip):
    sample = Sample(random_model(1, 6, nelec), norb, spin_flip)
    x = sample.vector(1)
    dense = sample.basis @ x
    np.testing.assert_allclose(
        product(sample, x), sample.basis.T @ sample.matrix @ dense, atol=1e-11
    )
    assert sample.spin_excess(x) == pytest.approx((dense.T @ sample.excess @ dense)[0])
    energy = sample.energies_from_nothing(x, np.zeros(norb))
    assert energy + 0.7 - sample.offset == pytest.approx(
        (dense.T @ sample.matrix @ dense)[0] / np.sum(x * x), abs=1e-12
    )


@given(st.integers(0, 10**6), st.sampled_from(SECTORS))
def test_spin_and_energy_from_nothing(seed, sector):
    sample = Sample(
        random_model(seed, 6, sector[0], "restricted" if sector[1] else "unrestricted"),
        6,
        sector[1],
        seed,
    )
    x = sample.vector(2)
    dense = sample.basis @ x
    np.testing.assert_allclose(
        sample.spin_excess(x),
        np.diag(dense.T @ sample.excess @ dense),
        atol=1e-10,
    )
    # Labels that the keys do not obey must not make verify skip anything.
    energies = sample.energies_from_nothing(x, np.arange(6) % 4, 0.2)
    np.testing.assert_allclose(
        energies + 0.7 - sample.offset,
        np.diag(dense.T @ (sample.matrix + 0.2 * sample.excess) @ dense) / (x * x).sum(axis=0),
        atol=1e-12,
    )


@pytest.mark.parametrize("with_two", [False, True])
def test_transition_density_of_an_open_shell(instructions, with_two):
    sample = Sample(random_model(2, 6, (3, 2), "four-fold"))
    bra, ket = sample.vector(1), sample.vector(1)
    one, two = np.zeros((2, 6, 6)), np.zeros((3, 6, 6, 6, 6))
    visits = all_visits(sample.space)._replace(opposite=4 * with_two)
    kets_of(sample.space, ket, sample.control).add_density(
        bra, one, two if with_two else None, visits, sample.control
    )
    left, right = ((sample.basis @ x).reshape(20, 15) for x in (bra, ket))
    alpha, beta = hopping(6, 3), hopping(6, 2)
    np.testing.assert_allclose(one[0], np.einsum("ik,pqij,jk->pq", left, alpha, right), atol=1e-11)
    np.testing.assert_allclose(one[1], np.einsum("ik,pqkl,il->pq", left, beta, right), atol=1e-11)
    if with_two:
        np.testing.assert_allclose(
            two[1],
            np.einsum("ik,pqij,rskl,jl->pqrs", left, alpha, beta, right, optimize=True),
            atol=1e-11,
        )


def test_keys_are_found_in_either_order():
    sample = Sample(random_model(0, 6, (3, 3)), spin_flip=-1)
    index, sign = sample.space.locate(
        np.ascontiguousarray(sample.space.keys()[:, ::-1]), sample.control
    )
    assert (index.tolist(), set(sign)) == (list(range(sample.space.size)), {-1})
    np.testing.assert_allclose(sample.basis.T @ sample.basis, np.eye(sample.space.size), atol=1e-15)
    assert sample.space.counts.determinants == np.count_nonzero(sample.basis)


def test_a_cancelled_call_leaves_the_space_whole():
    sample = Sample(random_model(0, 6, (3, 3)))
    before, control = sample.space.keys(), Control(2)
    control.cancel()
    with pytest.raises(Cancelled):
        extend(sample.space, sample.all_keys, control)
    np.testing.assert_array_equal(sample.space.keys(), before)
