"""The sampled second-order energy and its variance, against dense matrices."""

import numpy as np
import pytest
from support.spaces import Sample, runs_of
from support.twins import random_model

from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.selection import ExternalSums

ENERGIES = np.array([-30.0, -29.0])
THRESHOLDS = [0.3, 0.6, 0.4, 1.0, 1.0, 1.0, 1.0, 1.0]


def spread_vector(sample, states):
    """Over orders of magnitude, so that some terms are sure, some likely and some rare."""
    return sample.vector(states) * 10 ** sample.rng.uniform(-2, 0, (sample.space.size, 1))


def exact(sample, c):
    b = sample.matrix @ sample.basis @ c * ~sample.basis.any(axis=1)[:, None]
    return (b * b / (sample.matrix.diagonal()[:, None] - ENERGIES[: c.shape[1]])).sum(axis=0)


def sampled(sample, c, seed, below=THRESHOLDS, memory=10**7, threads=1):
    """G, L^2 and Q^2, by state."""
    selection = ExternalSums(
        sample.space, ENERGIES[: c.shape[1]], 0.0, 0, 0, "exact", 20, seed, below
    )
    selection.run(runs_of(sample.space, c, sample.control, 1.0), memory, Control(threads))
    selection.pt2[:, c.shape[1] :] **= 2
    return selection.pt2.sum(axis=0)[:-1].reshape(3, -1)


@pytest.mark.parametrize(
    ("nelec", "spin_flip", "kind", "norb", "states"),
    [
        ((3, 3), 1, "restricted", 6, 1),
        ((3, 3), -1, "four-fold", 6, 2),
        ((4, 2), 0, "unrestricted", 6, 1),
        ((3, 2), 0, "restricted", 40, 2),
        ((3, 3), 1, "restricted", 66, 1),
    ],
)
def test_there_is_no_bias_and_the_variance_is_the_scatter(nelec, spin_flip, kind, norb, states):
    sample = Sample(random_model(7, 6, nelec, kind), norb, spin_flip, seed=1, share=0.4)
    c, draws = spread_vector(sample, states), 2000
    gain, jackknife, counted_twice = np.stack(
        [sampled(sample, c, seed) for seed in range(1, draws + 1)], axis=1
    )
    scatter = gain.std(axis=0)
    assert (scatter > 0.01 * gain.mean(axis=0)).all()
    assert (np.abs(gain.mean(axis=0) - exact(sample, c)) < 4 * scatter / np.sqrt(draws)).all()
    assert np.sqrt((jackknife - counted_twice).mean(axis=0)) == pytest.approx(scatter, rel=0.12)


def test_below_every_term_the_sample_is_the_whole(instructions):
    sample = Sample(random_model(2, 6, (3, 3)), spin_flip=1, share=0.3)
    c = sample.vector(2)
    gain, *variances = sampled(sample, c, 1, [1e-12] * 8)
    assert gain == pytest.approx(exact(sample, c), rel=1e-12)
    assert not np.any(variances)


def test_threads_and_slices_draw_the_same():
    sample = Sample(random_model(5, 6, (3, 3)), share=0.3)
    c = spread_vector(sample, 1)
    whole = sampled(sample, c, 9)
    assert sampled(sample, c, 9, memory=3000, threads=2) == pytest.approx(whole, rel=1e-12)
    assert sampled(sample, c, 10)[0] != pytest.approx(whole[0], rel=1e-4)
