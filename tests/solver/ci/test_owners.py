"""How the strings are shared out over a team."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdfci_hpc.solver.ci.selected.cost import Cost
from cdfci_hpc.solver.ci.selected.owners import owners_of, shares_of

RANKS = st.lists(st.tuples(st.integers(1, 128), st.floats(1e6, 1e12)), min_size=1, max_size=9)


@given(RANKS, st.floats(0.01, 1))
def test_shares_follow_the_threads_as_far_as_the_memory_allows(ranks, filled):
    threads, rooms = np.array(ranks).T
    needed = filled * rooms.sum()
    shares = shares_of(threads, rooms, needed)
    assert shares.sum() == pytest.approx(1)
    assert (shares * needed <= rooms * (1 + 1e-9)).all()
    has_room = shares * needed < rooms * (1 - 1e-9)
    assert (shares / threads)[has_room] == pytest.approx((shares / threads).max())


@given(st.integers(0, 10**6), st.integers(2, 16))
def test_loads_are_even_though_the_first_rows_are_long(seed, ranks):
    rng = np.random.default_rng(seed)
    weights = (1 + 3e3 * rng.random(200_000) / np.arange(1, 200_001) ** 0.7).astype(np.uint64)
    shares = rng.uniform(1, 3, ranks)
    loads = np.bincount(owners_of(weights, shares / shares.sum()), weights.astype(float))
    assert loads / loads.sum() == pytest.approx(shares / shares.sum(), rel=0.02)


def test_unequal_budgets_add_up():
    cost = Cost(divided=100.0, repeated=0.0)
    assert cost.capacity(np.array([1e9, 3e9])) == cost.capacity(np.array([4e9])) == 40_000_000
