"""Which determinants do not earn their place.

Dropping a determinant raises the energy by its removal cost, c_j^2 (H_jj - E), in second order.
That is on the scale of the contribution with which it was added, and can turn out far below it.
"""

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.solver.ci.selected.histograms import BIN_CENTRES, first_bin_holding
from cdfci_hpc.solver.tuning import Pruning


def first_bin(costs: Array, threshold_bin: int, last_size: int) -> int | None:
    """Below which a diagonalised space drops its determinants, if there are enough of those."""
    size = int(costs.sum())
    kept = max(size / 2, Pruning.LEAST_GROWTH * last_size)
    first = min(threshold_bin - Pruning.MARGIN, first_bin_holding(costs, kept))
    return first if costs[:first].sum() >= Pruning.LEAST_SHARE * size else None


def exchange_bin(
    costs: Array, candidates: Array, lowest: int, missing: float, last_gain: float
) -> int | None:
    """Where as many determinants lie below as candidates above, if swapping them pays."""
    if last_gain < Pruning.LEAST_PROMISE * missing / 2:
        return None
    below, above = np.cumsum(costs) - costs, np.cumsum(candidates[::-1])[::-1]
    met = int(np.count_nonzero(below < above))
    first = min(met, first_bin_holding(costs, (1 - Pruning.EXCHANGED) * int(costs.sum())))
    taken = max(lowest, first_bin_holding(candidates, int(below[first])))
    promise = (candidates * BIN_CENTRES)[taken:].sum() - (costs * BIN_CENTRES)[:first].sum()
    return first if promise > Pruning.LEAST_PROMISE * missing else None
