"""Which rank owns which strings, and how much of a wavefunction each can take."""

import heapq

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.solver.tuning import Parallel


def shares_of(threads: Floats, rooms: Floats, needed: float) -> Floats:
    """In proportion to the threads, as far as each rank's room allows:

    share = min(room / needed, scale * threads), with the scale that makes the sum 1.
    """
    most = np.maximum(rooms, 1.0) / min(needed, np.maximum(rooms, 1.0).sum())
    shares, left = np.zeros(len(threads)), 1.0
    order = np.argsort(most / threads, kind="stable")
    for n, rank in enumerate(order):
        shares[rank] = min(most[rank], left * threads[rank] / threads[order[n:]].sum())
        left -= shares[rank]
    return np.asarray(shares / shares.sum())


def dealt_by_weight(weights: list[float], shares: Floats) -> Array:
    """Gives each item in turn to the rank that is furthest from its share."""
    per_weight, ranks = (1 / shares).tolist(), []
    loads = [(0.0, rank) for rank in range(len(shares))]
    for weight in weights:
        load, rank = loads[0]
        heapq.heapreplace(loads, (load + weight * per_weight[rank], rank))
        ranks.append(rank)
    return np.array(ranks, np.uint16)


def owners_of(weights: Array, shares: Floats) -> Array:
    """By string. They come by excitation level, so the heavy ones are dealt first, and every rank
    gets its share of every level, whatever work that level makes."""
    before = np.concatenate([[0], np.cumsum(weights.astype(np.int64))])
    marks = np.linspace(0, before[-1], Parallel.STRETCHES * len(shares) + 1)
    cuts = np.unique([0, *np.searchsorted(before, marks).clip(max=len(weights)), len(weights)])
    return np.repeat(dealt_by_weight(np.diff(before[cuts]).tolist(), shares), np.diff(cuts))


def own_range(count: int, shares: Floats, rank: int) -> tuple[int, int]:
    """A rank's part of some rows, if all take theirs in turn."""
    ends = [0, *(count * np.cumsum(shares)[:-1]).astype(int).clip(max=count).tolist(), count]
    return ends[rank], ends[rank + 1]
