"""Which determinants do not earn their place.

A determinant's worth, c^2 (H_jj - E), is what its loss would cost in second order. It is on the
scale of the score with which a candidate is added, and can turn out far below that. The constants
change only the cost, and were tuned on the `variational` suite of `scripts/benchmark.py`.
"""

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.solver.state.scores import BINS_PER_DOUBLING, SCORES, first_bin_holding

_MARGIN = BINS_PER_DOUBLING // 2
"""Below the cut. Closer ones would be among the first that the next growth takes back."""
_WORTH_A_PASS = 0.15
"""Of the support. A trim costs about half of a step."""
_LEAST_GROWTH = 1.6
"""Over the last level, that a trim must leave. Otherwise the two could undo each other for ever."""
EXCHANGED = 0.2
"""The share of a full support that is given up for better determinants at once, at most."""
_WORTH_A_LEVEL = 0.01
"""Of the second-order energy: the least that an exchange must promise. It is the last one unless
it then gains half of that."""


def trim_bin(worths: Array, cut: int, last_size: int) -> int | None:
    """Below which a relaxed level drops its determinants, if there are enough of those."""
    size = int(worths.sum())
    first_bin = min(
        cut - _MARGIN, first_bin_holding(worths, max(size / 2, _LEAST_GROWTH * last_size))
    )
    return first_bin if worths[:first_bin].sum() >= _WORTH_A_PASS * size else None


def exchange_bin(
    worths: Array, candidates: Array, lowest: int, missing: float, last_gain: float
) -> int | None:
    """Where as many members lie below as candidates above, if swapping them pays."""
    if last_gain < _WORTH_A_LEVEL * missing / 2:
        return None
    below, above = np.cumsum(worths) - worths, np.cumsum(candidates[::-1])[::-1]
    met = int(np.count_nonzero(below < above))
    first_bin = min(met, first_bin_holding(worths, (1 - EXCHANGED) * int(worths.sum())))
    taken = max(lowest, first_bin_holding(candidates, int(below[first_bin])))
    promise = (candidates * SCORES)[taken:].sum() - (worths * SCORES)[:first_bin].sum()
    return first_bin if promise > _WORTH_A_LEVEL * missing else None
