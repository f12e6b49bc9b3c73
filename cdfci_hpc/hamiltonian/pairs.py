"""Two-electron integrals as matrices over orbital pairs.

A folded matrix has one row for (p, q) and (q, p), as real orbitals allow. An unfolded one has both.
"""

import functools
from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Array, Floats


def pair_count(norb: int, packed: bool) -> int:
    return norb * (norb + 1) // 2 if packed else norb * norb


@functools.lru_cache(maxsize=8)
def pair_orbitals(norb: int, packed: bool) -> tuple[Array, Array]:
    """p and q of each row."""
    p, q = np.tril_indices(norb) if packed else np.divmod(np.arange(norb * norb), norb)
    return p, q


@functools.lru_cache(maxsize=8)
def pair_index(norb: int, packed: bool) -> Array:
    """The row of each (p, q)."""
    p, q = pair_orbitals(norb, packed)
    index = np.empty((norb, norb), np.intp)
    index[q, p] = index[p, q] = np.arange(len(p))
    return index


def coulomb(eri: Floats, densities: Floats) -> Floats:
    """J[..., p, q] = sum of (pq|rs) D[..., r, s], for symmetric D."""
    norb = densities.shape[-1]
    packed = len(eri) == pair_count(norb, packed=True)
    p, q = pair_orbitals(norb, packed)
    weights = 1 + (p != q) * packed
    return np.asarray((densities[..., p, q] * weights @ eri.T)[..., pair_index(norb, packed)])


def exchange(eri: Floats, densities: Floats) -> Floats:
    """K[..., p, r] = sum of (pq|rs) D[..., q, s]."""
    norb = densities.shape[-1]
    index = pair_index(norb, len(eri) == pair_count(norb, packed=True))
    rows = [np.tensordot(densities, eri[own][:, index], ([-2, -1], [0, 2])) for own in index]
    return np.stack(rows, axis=-2)


def row_blocks(rows: int) -> Iterator[slice]:
    """Slices of a square matrix whose temporaries stay at a few megabytes."""
    step = max(1, (1 << 18) // rows)
    return (slice(first, first + step) for first in range(0, rows, step))


def tiles(size: int) -> Iterator[tuple[slice, slice]]:
    """Of the lower triangle, each small enough that its transpose stays in cache."""
    edges = [slice(first, min(first + 256, size)) for first in range(0, size, 256)]
    return ((rows, columns) for n, rows in enumerate(edges) for columns in edges[: n + 1])


def symmetrise(matrix: Floats) -> None:
    for rows, columns in tiles(len(matrix)):
        matrix[rows, columns] = mean = (matrix[rows, columns] + matrix[columns, rows].T) / 2
        matrix[columns, rows] = mean.T


def is_momentum_like(unfolded: Floats, norb: int) -> bool:
    """Whether the integrals make sense as they stand, for orbitals that carry a momentum.

    A move that changes it cannot happen beside a spectator. And (pq|sr), as a matrix, obeys the
    Cauchy-Schwarz inequality for any real force.
    """
    reverse = pair_index(norb, False).T.ravel()
    moves = np.flatnonzero(reverse != np.arange(norb * norb))
    changing = moves[unfolded[moves, moves] == 0]
    if np.abs(unfolded[:, :: norb + 1][changing]).max(initial=0) > 1e-5:
        return False
    sizes = np.sqrt(np.abs(unfolded[moves, reverse[moves]]))
    coupled = 0
    for rows in row_blocks(len(moves)):
        block = np.abs(unfolded[np.ix_(moves[rows], reverse[moves])])
        if (block > 1.001 * np.outer(sizes[rows], sizes) + 1e-5).any():
            return False
        coupled += int(np.count_nonzero(block))
    return coupled > int(np.count_nonzero(sizes))
