"""All strings of one spin, and the shorter strings that join them.

Beyond half filling a string lists its holes, which are then fewer. With (-1)^p a_p as the creator
of a hole, every determinant keeps its phase.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array

MOST_ORBITALS = 64


def combinations(norb: int, count: int) -> Array:
    """Ascending within a row. The rows are ordered by their last orbital, then the one before."""
    rows = np.zeros((1, 0), np.uint8)
    for length in range(count):
        heads = [
            rows[: math.comb(last, length)] for last in range(max(norb - count + length + 1, 1))
        ]
        lasts = np.repeat(np.arange(len(heads), dtype=np.uint8), [len(head) for head in heads])
        rows = np.column_stack([np.concatenate(heads), lasts])
    return rows


def ranks_of(members: Array, norb: int) -> Array:
    """The places that `combinations` gives these rows."""
    ranks = np.zeros(len(members), np.int64)
    for n, orbitals in enumerate(members.T):
        ranks += np.array([math.comb(p, n + 1) for p in range(norb)])[orbitals]
    return ranks


@dataclass(frozen=True)
class Above:
    """For each string that lacks one or two members, the strings that add a tuple to it."""

    strings: Array
    tuples: Array
    """Their places among the `combinations` of that length."""
    signs: Array


class Strings:
    def __init__(self, irreps: tuple[int, ...], count: int, are_holes: bool) -> None:
        self.norb, self.count, self.are_holes = len(irreps), count, are_holes
        self.orbital_irreps = np.array(irreps, np.uint8)
        self.members = combinations(self.norb, count)
        self.irreps = np.bitwise_xor.reduce(self.orbital_irreps[self.members], axis=1)
        self.of_irrep = {
            g: np.flatnonzero(self.irreps == g) for g in np.unique(self.irreps).tolist()
        }
        self.places = np.zeros(len(self.members), np.int32)
        """Among the strings of the same irrep."""
        for strings in self.of_irrep.values():
            self.places[strings] = np.arange(len(strings))
        self._bits = np.bitwise_or.reduce(np.uint64(1) << self.members.astype(np.uint64), axis=1)
        self._inverted = np.uint64(((1 << self.norb) - 1) * are_holes)
        self.keys = self._bits ^ self._inverted
        self.above = functools.cache(self._above)

    def find(self, keys: Array) -> Array:
        return np.asarray(np.searchsorted(self._bits, keys ^ self._inverted))

    def _above(self, length: int) -> Above:
        shorter, tuples, signs = [], [], []
        for places in itertools.combinations(range(self.count), length):
            taken = self.members[:, places]
            shorter.append(ranks_of(np.delete(self.members, places, axis=1), self.norb))
            tuples.append(ranks_of(taken, self.norb).astype(np.int32))
            swaps = sum(places) - (length - 1) + taken.sum(axis=1, dtype=int) * self.are_holes
            signs.append((1 - 2 * (swaps % 2)).astype(np.int8))
        order = np.argsort(np.column_stack(shorter).ravel(), kind="stable")
        order = order.reshape(math.comb(self.norb, self.count - length), -1)
        return Above(
            (order // len(tuples)).astype(np.int32),
            np.column_stack(tuples).ravel()[order],
            np.column_stack(signs).ravel()[order],
        )


@functools.lru_cache(maxsize=4)
def strings_of(irreps: tuple[int, ...], count: int, are_holes: bool) -> Strings:
    return Strings(irreps, count, are_holes)
