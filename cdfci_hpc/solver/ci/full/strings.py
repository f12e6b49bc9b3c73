"""The strings of one spin, and the shorter strings that join them.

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
    """A group for each string that lacks one or two members: the strings that add a tuple to it."""

    first: Array
    """Where each group begins in the other arrays, and where the last one ends."""
    strings: Array
    tuples: Array
    """Their places among the `combinations` of that length."""
    signs: Array

    @property
    def sizes(self) -> Array:
        return np.diff(self.first)

    def entries(self, groups: Array) -> Array:
        """The places of these groups' members, one group after the other."""
        sizes = self.first[groups + 1] - self.first[groups]
        shifts = self.first[groups] + sizes - np.cumsum(sizes)
        return np.asarray(np.arange(sizes.sum()) + shifts.repeat(sizes))


def padded_rows(values: Array, sizes: Array, filling: int) -> Array:
    """The values one row after the other, with so many in each row."""
    is_there = np.arange(sizes.max()) < sizes[:, None]
    rows = np.full(is_there.shape + values.shape[1:], filling, values.dtype)
    rows[is_there] = values
    return rows


def _bits_of(members: Array) -> Array:
    return np.asarray(np.bitwise_or.reduce(np.uint64(1) << members.astype(np.uint64), axis=1))


class Strings:
    def __init__(
        self, irreps: tuple[int, ...], count: int, are_holes: bool, listed: Array | None = None
    ) -> None:
        """With `listed`, only the strings that have those distinct keys."""
        self.norb, self.count, self.are_holes = len(irreps), count, are_holes
        self.orbital_irreps = np.array(irreps, np.uint8)
        self._inverted = np.uint64(((1 << self.norb) - 1) * are_holes)
        if listed is None:
            self.members = combinations(self.norb, count)
        else:
            bits = np.sort(listed ^ self._inverted)[:, None] >> np.arange(self.norb, dtype="u8")
            self.members = np.nonzero(bits & 1)[1].astype(np.uint8).reshape(len(listed), count)
        self.irreps = np.bitwise_xor.reduce(self.orbital_irreps[self.members], axis=1)
        self.of_irrep = {
            g: np.flatnonzero(self.irreps == g) for g in np.unique(self.irreps).tolist()
        }
        self.places = np.zeros(len(self.members), np.int32)
        """Among the strings of the same irrep."""
        for strings in self.of_irrep.values():
            self.places[strings] = np.arange(len(strings))
        self._bits = _bits_of(self.members)
        self.keys = self._bits ^ self._inverted
        self.above = functools.cache(self._above)

    def find(self, keys: Array) -> Array:
        return np.asarray(np.searchsorted(self._bits, keys ^ self._inverted))

    def _above(self, length: int) -> Above:
        places = np.array(list(itertools.combinations(range(self.count), length)))
        taken = self.members[:, places].reshape(-1, length)
        shorter = self._bits.repeat(len(places)) ^ _bits_of(taken)
        swaps = np.tile((places.sum(axis=1) - (length - 1)).astype(np.uint8), len(self._bits))
        swaps += taken.sum(axis=1, dtype=np.uint8) * self.are_holes
        order = np.argsort(shorter, kind="stable")
        shorter = shorter[order]
        return Above(
            np.flatnonzero(np.concatenate([[True], shorter[1:] != shorter[:-1], [True]])),
            (order // len(places)).astype(np.int32),
            ranks_of(taken, self.norb).astype(np.int32)[order],
            (1 - 2 * (swaps % 2).astype(np.int8))[order],
        )


@functools.lru_cache(maxsize=4)
def strings_of(irreps: tuple[int, ...], count: int, are_holes: bool) -> Strings:
    return Strings(irreps, count, are_holes)
