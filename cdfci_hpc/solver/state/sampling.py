"""The second-order energy from a sample of the small terms, to a given standard error.

A term t = c_k H_jk is drawn with the chance min(1, |t| / epsilon), so none is left out and the sum
has no bias; `native/outside/estimator.h` has the estimator. Each excitation level of the leading
string has an epsilon of its own. A quick round shows what each level costs and how much it
scatters, and the next spends the work where it lowers the variance most.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.kernel.library import LEVELS
from cdfci_hpc.solver.state.outside import Request, SurveyPass

_SCATTER = 2.5
"""The standard error over epsilon * sqrt(E2): 2 to 4 on N2 and 1.5 to 5 on benzene."""
_POWER = 1.7
"""The variance goes as epsilon to this power, and the work as 1 / epsilon. Fitted to the same."""
_FIRST_ROUND = 8.0
"""Its standard error, over the one that is wanted."""
_WIDEST_RATIO = 16.0
"""Between two levels' epsilon. A level that showed no scatter may have had too few draws."""
_AIM, _MOST_ROUNDS = 0.85, 4

Precision = Callable[[Floats], Floats]
"""The standard error that is wanted of each state, given its second-order energy."""


@dataclass(frozen=True)
class Sample:
    gain: Floats
    """By state: the estimate of the sum of b^2 / (H_jj - E)."""
    variance: Floats
    """Of that, by level and state."""
    work: Floats
    """By level."""

    @staticmethod
    def of(done: SurveyPass) -> "Sample":
        sums = done.found.gain.reshape(LEVELS, -1, done.found.gain.shape[1]).sum(axis=1)
        gain, jackknife, counted_twice = np.split(sums[:, :-1], 3, axis=1)
        # The jackknife counts each part of the variance once or twice, whatever the noise says.
        variance = np.maximum(jackknife - counted_twice, jackknife / 2)
        return Sample(gain.sum(axis=0), variance, sums[:, -1])

    @property
    def standard_error(self) -> Floats:
        return np.asarray(np.sqrt(self.variance.sum(axis=0)))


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
    # A first round can be too thin to know its own scatter, and never stands.
    if rounds == _MOST_ROUNDS or (rounds > 1 and (sample.standard_error <= wanted).all()):
        return None
    before = np.array(last.sampled_below)
    shares = np.maximum(sample.variance / np.maximum(wanted, 1e-100) ** 2, 1e-30)
    ideal = before * ((sample.work + 1) / shares.max(axis=1)) ** (1 / (1 + _POWER))
    ideal[0] = ideal[1]  # that level is one or two rows, too few to show their scatter
    factors = np.minimum(ideal, _WIDEST_RATIO * ideal.min()) / before
    expected = float((factors**_POWER @ shares).max())
    factors *= min(math.pow(_AIM**2 / expected, 1 / _POWER), 0.5 / factors.min())
    return Request(0.0, exact=True, seed=last.seed + 1, sampled_below=(factors * before).tolist())
