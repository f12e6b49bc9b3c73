"""b on the external determinants, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.spaces import Sample, runs_of
from support.twins import random_model

from cdfci_hpc.kernel.selection import ExternalSums
from cdfci_hpc.solver.ci.selected.histograms import bin_of

ENERGIES = np.array([-30.0, -29.0])


def summed(sample, c, first_bin=0, capacity=500, memory=10**7, epsilon=0.0):
    selection = ExternalSums(
        sample.space, ENERGIES[: c.shape[1]], epsilon, first_bin, capacity, "exact", 12
    )
    selection.run(runs_of(sample.space, c, sample.control), memory, sample.control)
    return selection


def check_against_dense(sample, states):
    c = sample.vector(states)
    selection = summed(sample, c)
    b = sample.matrix @ sample.basis @ c * ~sample.basis.any(axis=1)[:, None]
    gaps = sample.matrix.diagonal()[:, None] - ENERGIES[:states]
    np.testing.assert_allclose(
        selection.pt2.sum(axis=0)[:states], (b * b / gaps).sum(axis=0), rtol=1e-12
    )
    found = sample.basis_of(selection.selected()[0])
    assert not (found.T @ sample.basis).any()
    np.testing.assert_allclose(found @ (found.T @ b), b, atol=1e-11)


@given(
    st.integers(0, 10**6),
    st.sampled_from([((3, 3), 1), ((3, 3), -1), ((4, 2), 0), ((2, 0), 0), ((1, 5), 0)]),
    st.integers(1, 2),
    st.booleans(),
)
def test_unscreened_selection_is_the_dense_one(instructions, seed, sector, states, is_plain):
    kind = "restricted" if is_plain else "four-fold" if sector[1] else "unrestricted"
    check_against_dense(
        Sample(random_model(seed, 6, sector[0], kind), 6, sector[1], seed, share=0.3), states
    )


@pytest.mark.parametrize("norb", [40, 66])
def test_wide_strings(instructions, norb):
    check_against_dense(Sample(random_model(3, 6, (3, 3)), norb, 1, penalty=0.1, share=0.3), 1)


def test_screening_drops_exactly_the_small_double_excitations():
    sample = Sample(random_model(4, 6, (3, 2)), share=0.2)
    c, epsilon = sample.vector(1), 0.1
    degree = np.bitwise_count(sample.all_keys[:, None] ^ sample.all_keys).sum(axis=(2, 3)) // 2
    terms = sample.matrix * (sample.basis @ c).T
    # Screening may also miss a large single excitation, so compare where none contributes.
    rows = ~sample.basis.any(axis=1) & ~((degree == 1) & (np.abs(terms) > epsilon)).any(axis=1)
    b = (terms * (np.abs(terms) > epsilon)).sum(axis=1)
    keys, bins = summed(sample, c, epsilon=epsilon).selected()
    found = {
        sample.row_of[key.tobytes()]: int(contribution)
        for key, contribution in zip(keys, bins, strict=True)
    }
    gaps = sample.matrix.diagonal() - ENERGIES[0]
    assert rows.sum() > 10
    for row in np.flatnonzero(rows):
        assert found.get(row) == (bin_of(abs(b[row]) / np.sqrt(gaps[row])) if b[row] else None)


def test_slices_add_up_to_the_whole():
    sample = Sample(random_model(5, 6, (3, 3)), share=0.3)
    c = sample.vector(1)
    whole, sliced = summed(sample, c), summed(sample, c, memory=3000)
    np.testing.assert_array_equal(sliced.pt2, whole.pt2)
    np.testing.assert_array_equal(sliced.histogram, whole.histogram)


def test_a_full_buffer_keeps_the_best():
    sample = Sample(random_model(6, 6, (3, 3)), share=0.3)
    c = sample.vector(1)
    every, best = summed(sample, c).selected()[1], summed(sample, c, capacity=40)
    assert 20 < len(best.selected()[1]) <= 40
    assert sorted(best.selected()[1]) == sorted(every[every >= best.first_complete_bin])
