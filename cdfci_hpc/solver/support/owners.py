"""Which member of a team owns which strings, and how much of a wavefunction each can take."""

import heapq

import numpy as np

from cdfci_hpc.arrays import Array, Floats

LEAD_WEIGHT = 3
"""A determinant's weight on the owner of its lead, where that on its partner's is 1. By memory it
would be 2, and by the time of a product on Cr2 about 5."""
_STRETCHES_EACH = 256
"""Of neighbouring strings. The members' loads then differ by less than one of those."""


def shares_of(threads: Floats, rooms: Floats, needed: float) -> Floats:
    """In proportion to the threads, as far as each member's room allows:

    share = min(room / needed, scale * threads), with the scale that makes the sum 1.
    """
    most = np.maximum(rooms, 1.0) / min(needed, np.maximum(rooms, 1.0).sum())
    shares, left = np.zeros(len(threads)), 1.0
    order = np.argsort(most / threads, kind="stable")
    for n, member in enumerate(order):
        shares[member] = min(most[member], left * threads[member] / threads[order[n:]].sum())
        left -= shares[member]
    return np.asarray(shares / shares.sum())


def dealt_by_weight(weights: list[float], shares: Floats) -> Array:
    """Gives each item in turn to the member that is furthest from its share."""
    per_weight, members = (1 / shares).tolist(), []
    loads = [(0.0, member) for member in range(len(shares))]
    for weight in weights:
        load, member = loads[0]
        heapq.heapreplace(loads, (load + weight * per_weight[member], member))
        members.append(member)
    return np.array(members, np.uint16)


def owners_of(weights: Array, shares: Floats) -> Array:
    """By string. They come by excitation level, so the heavy ones are dealt first, and every member
    gets its share of every level, whatever work that level makes."""
    before = np.concatenate([[0], np.cumsum(weights.astype(np.int64))])
    marks = np.linspace(0, before[-1], _STRETCHES_EACH * len(shares) + 1)
    cuts = np.unique([0, *np.searchsorted(before, marks).clip(max=len(weights)), len(weights)])
    return np.repeat(dealt_by_weight(np.diff(before[cuts]).tolist(), shares), np.diff(cuts))


def own_range(count: int, shares: Floats, member: int) -> tuple[int, int]:
    """A member's part of some rows, if all take theirs in turn."""
    ends = [0, *(count * np.cumsum(shares)[:-1]).astype(int).clip(max=count).tolist(), count]
    return ends[member], ends[member + 1]
