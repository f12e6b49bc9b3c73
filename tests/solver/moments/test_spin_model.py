"""The Heisenberg model of the pairings, against dense spin matrices."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdfci_hpc.solver.moments.spin_model import SpinModel, site_spins


def spin_vectors(spins):
    """By site and axis."""

    def own(s):
        m = np.arange(-s, s + 1)
        raising = np.diag(np.sqrt(s * (s + 1) - m[:-1] * (m[:-1] + 1)), -1)
        return (raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)

    ones = [np.eye(round(2 * s + 1)) for s in spins]
    return np.array(
        [
            [functools.reduce(np.kron, [*ones[:n], x, *ones[n + 1 :]]) for x in own(s)]
            for n, s in enumerate(spins)
        ]
    )


def model_of(spins, couplings):
    directions = np.array([*itertools.product([1], *[(-1, 1)] * (len(spins) - 1))])
    directions *= np.where(directions @ spins < 0, -1, 1)[:, None]
    energies = [7 + (spins * d) @ couplings @ (spins * d) for d in directions]
    return SpinModel.fitted(spins, directions, np.array(energies))


@given(st.lists(st.integers(1, 3), min_size=3, max_size=4), st.integers(0, 10**6))
def test_the_levels_follow_from_the_pairings(doubled, seed):
    spins = np.array(doubled) / 2
    couplings = np.triu(np.random.default_rng(seed).normal(size=(len(spins),) * 2), 1)
    s = spin_vectors(spins)
    h = sum(j * (s[a] @ s[b]).sum(axis=0) for (a, b), j in np.ndenumerate(couplings))
    squares, vectors = np.linalg.eigh((s.sum(axis=0) @ s.sum(axis=0)).sum(axis=0))
    multiplicities, expected = np.sqrt(1 + 4 * squares).round(), {}
    for n in set(multiplicities):
        own = vectors[:, multiplicities == n]
        expected[int(n)] = np.linalg.eigvalsh(own.T.conj() @ h @ own)[0]
    assert model_of(spins, couplings).levels == pytest.approx(expected, abs=1e-9)


def test_like_couplings_give_a_straight_ladder_and_unlike_ones_do_not():
    spins, alike = np.full(3, 2.5), np.triu(np.ones((3, 3)), 1)
    model = model_of(spins, alike)
    assert [model.deviation(n, 12.0) for n in model.levels] == pytest.approx([0] * 8, abs=1e-9)
    chain = model_of(spins, alike * [0, 1, 1] * [[1], [0], [0]])
    assert min(chain.levels, key=chain.levels.get) == 6
    assert chain.deviation(6, 12.0) == pytest.approx(0, abs=1e-9) and chain.deviation(2, 12.0) > 1


def test_extra_electrons_go_to_the_smaller_moments():
    moments, directions = np.array([4.2, 3.8, 3.9, 4.1]), np.array([1, 1, -1, -1])
    assert site_spins(moments, directions, 0, 18).tolist() == [2.5, 2, 2, 2.5]
    assert site_spins(moments, directions, 2, 18).tolist() == [2.5, 2.5, 2, 2]
    assert site_spins(moments, directions, 16, 18) is None
