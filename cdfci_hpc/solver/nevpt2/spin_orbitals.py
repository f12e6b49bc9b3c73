"""Determinants as single strings of spin orbitals, alpha before beta, and tuples of those."""

import itertools
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, unpack_keys, words_for
from cdfci_hpc.kernel.triples import Grouped
from cdfci_hpc.solver.ci.space import PIECE


def packed(occupied: Array) -> Array:
    padded = np.zeros((len(occupied), 64 * words_for(occupied.shape[1])), bool)
    padded[:, : occupied.shape[1]] = occupied
    return np.packbits(padded, axis=1, bitorder="little").view(np.uint64)


def strings_of(keys: Keys, norb: int) -> Array:
    pieces = (unpack_keys(keys[n : n + PIECE], norb) for n in range(0, len(keys), PIECE))
    return np.concatenate([packed(piece.reshape(len(piece), -1)) for piece in pieces])


def masks_of(tuples: Array, norb: int) -> Array:
    return packed((tuples[:, :, None] == np.arange(2 * norb)).any(axis=1))


def tuples_by_irrep(alpha: int, beta: int, irreps: Array) -> dict[int, Array]:
    """Rows of so many alpha and beta spin orbitals, ascending."""
    norb = len(irreps)
    choices = (
        itertools.combinations(range(norb), alpha),
        itertools.combinations(range(norb, 2 * norb), beta),
    )
    rows = np.array([a + b for a, b in itertools.product(*choices)], int).reshape(-1, alpha + beta)
    products = np.bitwise_xor.reduce(irreps[rows % norb], axis=1)
    return {int(irrep): rows[products == irrep] for irrep in np.unique(products)}


@dataclass(frozen=True)
class Grouping:
    """A string's group is the XOR of a random code for each of its electrons. So what is left of a
    group without some tuple lies in one other group."""

    count: int
    """A power of two."""

    def of(self, strings: Array) -> Array:
        raw, rng = strings.view(np.uint8), np.random.default_rng(0)
        bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
        groups = np.zeros(len(strings), np.uint32)
        for column in raw.T:
            codes = rng.integers(self.count, size=8).astype(np.uint32)
            groups ^= np.bitwise_xor.reduce(bits * codes, axis=1)[column]
        return groups

    def sorted(self, strings: Array, ranks: Array, values: Floats) -> tuple[Grouped, Floats]:
        order = np.argsort(groups := self.of(strings), kind="stable")
        start = np.searchsorted(groups[order], np.arange(self.count + 1)).astype(np.uint64)
        return Grouped(strings[order], start, ranks[order].astype(np.uint32)), values[order]
