"""Two-electron integrals as matrices over orbital pairs.

A folded matrix has one row for (p, q) and (q, p), as real orbitals allow. An unfolded one has both.
"""

import functools
from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Array, Floats


def pair_count(norb: int, folded: bool) -> int:
    return norb * (norb + 1) // 2 if folded else norb * norb


@functools.lru_cache(maxsize=8)
def pair_orbitals(norb: int, folded: bool) -> tuple[Array, Array]:
    """p and q of each row."""
    p, q = np.tril_indices(norb) if folded else np.divmod(np.arange(norb * norb), norb)
    return p, q


@functools.lru_cache(maxsize=8)
def pair_index(norb: int, folded: bool) -> Array:
    """The row of each (p, q)."""
    p, q = pair_orbitals(norb, folded)
    index = np.empty((norb, norb), np.intp)
    index[q, p] = index[p, q] = np.arange(len(p))
    return index


def row_blocks(rows: int) -> Iterator[slice]:
    """Slices of a square matrix whose temporaries stay at a few megabytes."""
    step = max(1, (1 << 18) // rows)
    return (slice(first, first + step) for first in range(0, rows, step))


def rotate_pairs(eri: Floats, left: Floats, right: Floats, folded: bool) -> Floats:
    """(pq|rs) with p and q in the orbitals that are the columns of `left`, r and s in `right`."""
    norb = len(left)
    index, (p, q) = pair_index(norb, folded), pair_orbitals(norb, folded)
    rotated = eri.copy()
    for matrix, rotation in ((rotated, right), (rotated.T, left)):
        for rows in row_blocks(len(eri)):
            matrix[rows] = (rotation.T @ matrix[rows][:, index] @ rotation)[:, p, q]
    return rotated
