"""The second-order energy from a sample of the small terms, to a given standard error.

A term t = c_k H_jk is drawn with the chance min(1, |t| / epsilon), so none is left out and the sum
has no bias; `native/outside/estimator.h` has the estimator. Each excitation level of the leading
string has an epsilon of its own. A quick round shows what each level costs and how much it
scatters, and the next spends the work where it lowers the variance most. Should that fall short,
further rounds make up the rest, and are averaged with it.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.kernel.library import LEVELS
from cdfci_hpc.solver.state.outside import Request, SurveyPass

_SCATTER = 2.5
"""The standard error over epsilon * sqrt(E2): 2 to 4 on N2, and about 2 on benzene."""
_POWER = 1.7
"""The variance goes as epsilon to this power, and the work as 1 / epsilon. Fitted to the same."""
_FIRST_ROUND = 8.0
"""Its standard error, over the one that is wanted."""
_WIDEST_RATIO = 16.0
"""Between two levels' epsilon. A level that showed no scatter may have had too few draws."""
_AIM, _MOST_ROUNDS = 0.95, 4
_COARSEST_ROUND = 4.0
"""Of a round that makes up a shortfall, over the epsilon of the last."""

Precision = Callable[[Floats], Floats]
"""The standard error that is wanted of each state, given its second-order energy."""


@dataclass(frozen=True)
class Sample:
    gain: Floats
    """By state: the estimate of the sum of b^2 / (H_jj - E)."""
    standard_error: Floats
    """Both are over all the rounds that count."""
    variance: Floats
    work: Floats
    """Of the last round: by level and state, and by level."""

    @staticmethod
    def of(done: SurveyPass) -> "Sample":
        sums = done.found.gain.copy()
        sums[:, done.psi.states : -1] **= (
            2  # blocks are drawn independently, so their variances add
        )
        sums = sums.reshape(LEVELS, -1, sums.shape[1]).sum(axis=1)
        gains, jackknife, counted_twice = np.split(sums[:, :-1], 3, axis=1)
        # The jackknife counts each part of the variance once or twice, whatever the noise says.
        by_level = np.maximum(jackknife - counted_twice, jackknife / 2)
        gain, variance = gains.sum(axis=0), by_level.sum(axis=0)
        if done.request.earlier:
            earlier_gain, earlier_variance = np.array(done.request.earlier)
            weight = earlier_variance / np.maximum(earlier_variance + variance, 1e-300)
            gain, variance = earlier_gain + weight * (gain - earlier_gain), weight * variance
        return Sample(gain, np.sqrt(variance), by_level, sums[:, -1])


def first_round(size: int, expected_gain: Floats, precision: Precision) -> Request:
    """The size sets the seed, so that the stages of one run are independent."""
    gain = np.maximum(expected_gain, 1e-14)
    epsilon = _FIRST_ROUND * float((precision(gain) / np.sqrt(gain)).min()) / _SCATTER
    return Request(0.0, exact=True, seed=_MOST_ROUNDS * size, sampled_below=[epsilon] * LEVELS)


def next_round(last: Request, sample: Sample, precision: Precision) -> Request | None:
    """None if the sample will do. The least work for a given variance is at

    epsilon_level / last epsilon_level  ~  (work_level / variance_level) ^ (1 / (1 + _POWER))
    """
    wanted = precision(np.abs(sample.gain) + sample.standard_error)
    rounds = 1 + last.seed % _MOST_ROUNDS
    counts = rounds > 1  # a first round can be too thin to know its own scatter
    if rounds == _MOST_ROUNDS or (counts and (sample.standard_error <= wanted).all()):
        return None
    before, variance = np.array(last.sampled_below), sample.standard_error**2
    missing = np.maximum(_AIM * wanted, 1e-100) ** -2 - counts / np.maximum(variance, 1e-200)
    shares = np.maximum(sample.variance * missing, 1e-30)
    ideal = before * ((sample.work + 1) / shares.max(axis=1)) ** (1 / (1 + _POWER))
    ideal[0] = ideal[1]  # that level is one or two rows, too few to show their scatter
    factors = np.minimum(ideal, _WIDEST_RATIO * ideal.min()) / before
    expected = float((factors**_POWER @ shares).max())
    factors *= min(
        math.pow(expected, -1 / _POWER), (_COARSEST_ROUND if counts else 0.5) / factors.min()
    )
    return dataclasses.replace(
        last,
        seed=last.seed + 1,
        sampled_below=(factors * before).tolist(),
        earlier=[sample.gain.tolist(), variance.tolist()] if counts else (),
    )
