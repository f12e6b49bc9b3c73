"""The semistochastic PT2 correction: a sample of the small terms, to a given standard error.

A term t = c_k H_jk is drawn with the chance min(1, |t| / epsilon), so none is left out and the sum
has no bias; `native/external/estimator.h` has the estimator. Each excitation level of the major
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
from cdfci_hpc.solver.ci.selected.selection import Selection, SelectionRequest
from cdfci_hpc.solver.error_estimate import MacroIteration
from cdfci_hpc.solver.tuning import Sampling

_MOST_ROUNDS = 4
"""A stored seed modulo this is the number of its round."""

Precision = Callable[[Floats], Floats]
"""The standard error that is wanted of each state, given its second-order energy."""


def precision_for(size: int, tolerance: float, is_closing: bool) -> Precision:
    """A share of the correction that falls as 1 / sqrt(size), unless the tolerance needs less.
    `is_closing`: this is the correction with which a run ends short of its tolerance."""
    coarsest = Sampling.CLOSING if is_closing else Sampling.COARSEST
    share = min(max(Sampling.PER_ROOT_OF_SIZE / math.sqrt(size), Sampling.FINEST), coarsest)
    enough = Sampling.OF_TOLERANCE * tolerance
    return lambda pt2: np.asarray(np.clip(enough, share * pt2, 2 * Sampling.COARSEST * pt2))


def is_precise(last: MacroIteration, tolerance: float) -> bool:
    """Enough for a run to end with."""
    wanted = precision_for(last.size, tolerance, is_closing=True)(np.abs(last.external))
    return bool((last.standard_error <= 1.2 * wanted).all())


@dataclass(frozen=True)
class Sample:
    pt2: Floats
    """By state, the estimate of the sum of b_j^2 / (H_jj - E)."""
    standard_error: Floats
    """Both are over all the rounds that count."""
    variance: Floats
    work: Floats
    """Of the last round: by excitation level and state, and by level."""

    @staticmethod
    def of(done: Selection) -> "Sample":
        sums = done.sums.pt2.copy()
        sums[:, done.psi.states : -1] **= 2  # blocks are independent, so their variances add
        sums = sums.reshape(LEVELS, -1, sums.shape[1]).sum(axis=1)
        energies, jackknife, counted_twice = np.split(sums[:, :-1], 3, axis=1)
        # The jackknife counts each part of the variance once or twice, whatever the noise says.
        by_level = np.maximum(jackknife - counted_twice, jackknife / 2)
        pt2, variance = energies.sum(axis=0), by_level.sum(axis=0)
        if done.request.earlier:
            earlier, earlier_variance = np.array(done.request.earlier)
            weight = earlier_variance / np.maximum(earlier_variance + variance, 1e-300)
            pt2, variance = earlier + weight * (pt2 - earlier), weight * variance
        return Sample(pt2, np.sqrt(variance), by_level, sums[:, -1])


def first_round(size: int, expected: Floats, precision: Precision) -> SelectionRequest:
    """The size sets the seed, so that the corrections of one run are independent."""
    pt2 = np.maximum(expected, 1e-14)
    epsilon = Sampling.FIRST_ROUND * float((precision(pt2) / np.sqrt(pt2)).min()) / Sampling.SCATTER
    seed = _MOST_ROUNDS * size
    return SelectionRequest(0.0, exact=True, seed=seed, sampled_below=[epsilon] * LEVELS)


def next_round(done: Selection, precision: Precision) -> SelectionRequest | None:
    """None if the sample will do. The least work for a given variance is at

    epsilon_level / last epsilon_level  ~  (work_level / variance_level) ^ (1 / (1 + POWER))
    """
    last, sample, power = done.request, Sample.of(done), Sampling.POWER
    wanted = precision(np.abs(sample.pt2) + sample.standard_error)
    rounds = 1 + last.seed % _MOST_ROUNDS
    counts = rounds > 1  # a first round can be too thin to know its own scatter
    if rounds == _MOST_ROUNDS or (counts and (sample.standard_error <= wanted).all()):
        return None
    before, variance = np.array(last.sampled_below), sample.standard_error**2
    aim = np.maximum(Sampling.AIM * wanted, 1e-100)
    shares = np.maximum(sample.variance * (aim**-2 - counts / np.maximum(variance, 1e-200)), 1e-30)
    ideal = before * ((sample.work + 1) / shares.max(axis=1)) ** (1 / (1 + power))
    ideal[0] = ideal[1]  # that level is one or two rows, too few to show their scatter
    factors = np.minimum(ideal, Sampling.WIDEST_RATIO * ideal.min()) / before
    coarsest = math.inf if counts else 0.5 / factors.min()
    factors *= min(math.pow(float((factors**power @ shares).max()), -1 / power), coarsest)
    return dataclasses.replace(
        last,
        seed=last.seed + 1,
        sampled_below=(factors * before).tolist(),
        earlier=[sample.pt2.tolist(), variance.tolist()] if counts else (),
    )
