"""The plan of levels, on errors that fall exactly as a power of the size."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.solver.sweep import growth
from cdfci_hpc.solver.sweep.estimate import Level


def level(size, decay):
    error = [size**-decay]
    return Level(size, error, error, [0.0], [0.0], [1.0], None, 0.0, [1.0])


def plenty_outside(size):
    histogram = np.zeros(BINS, np.uint64)
    histogram[1000:2000] = size // 200
    return histogram


@given(st.floats(0.5, 1.5), st.floats(2, 2000))
def test_the_last_level_ends_just_within_the_tolerance_and_follows_no_near_miss(decay, way):
    levels, is_last = [level(10_000, decay), level(30_000, decay)], False
    tolerance = (30_000 * way) ** -decay
    while not is_last:
        size = levels[-1].size
        factor = growth.factor_to_tolerance(levels, np.array(levels[-1].outside), tolerance)
        outside = plenty_outside(size)
        cut, is_last = growth.choose_cut(outside, size, math.inf, growth.Need(math.inf, factor))
        levels.append(level(size + int(outside[cut:].sum()), decay))
    assert 0.85 < levels[-1].outside[0] / tolerance < 1
    assert levels[-1].size > 2 * levels[-2].size
