"""The plan of growths, on errors that fall exactly as a power of the size."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.solver.driver import growth
from cdfci_hpc.solver.error_estimate import MacroIteration


def macro_iteration(size, decay):
    error = [size**-decay]
    return MacroIteration(size, error, error, [0.0], [0.0], [1.0], None, 0.0, [1.0])


def plenty_of_candidates(size):
    histogram = np.zeros(BINS, np.uint64)
    histogram[1000:2000] = size // 200
    return histogram


@given(st.floats(0.5, 1.5), st.floats(2, 2000))
def test_the_last_growth_ends_just_within_the_tolerance_and_follows_no_near_miss(decay, way):
    history, is_last = [macro_iteration(10_000, decay), macro_iteration(30_000, decay)], False
    tolerance = (30_000 * way) ** -decay
    while not is_last:
        size = history[-1].size
        factor = growth.factor_to_tolerance(history, np.array(history[-1].external), tolerance)
        external = plenty_of_candidates(size)
        first, is_last = growth.choose_bin(external, size, math.inf, growth.Need(math.inf, factor))
        history.append(macro_iteration(size + int(external[first:].sum()), decay))
    assert 0.85 < history[-1].external[0] / tolerance < 1
    assert history[-1].size > 2 * history[-2].size
