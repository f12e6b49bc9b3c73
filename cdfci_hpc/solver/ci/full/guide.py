"""A wavefunction in other orbitals, as the start of a full CI.

Its determinant with the strings J and K has the coefficient det A[I, J] det B[L, K] on the one with
I and L, where A and B are its alpha and beta orbitals. That is two products of matrices.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.ci.full.strings import Strings, combinations, ranks_of
from cdfci_hpc.solver.problem.goal import Guide

_ROWS = 512
"""That a thread multiplies at once."""
_LEAST_WEIGHT = 1e-3
"""With less in a sector, what a guide has there is mostly its error."""


def _minors(strings: Strings, orbitals: Floats, wanted: Array) -> Array:
    """det orbitals[I, J] for all strings I and the wanted J, by Laplace's expansion."""
    if strings.are_holes:  # by Jacobi's theorem on the complementary minors
        signs = (-1) ** np.arange(strings.norb)
        orbitals = signs[:, None] * orbitals * signs
    minors = np.ones((1, len(wanted)), np.float32)
    for size, columns in enumerate(strings.members[wanted].T, 1):
        rows, elements = combinations(strings.norb, size), orbitals[:, columns].astype(np.float32)
        larger = np.zeros((len(rows), len(wanted)), np.float32)
        for place in range(size):
            others = minors[ranks_of(np.delete(rows, place, axis=1), strings.norb)]
            larger += (-1) ** place * elements[rows[:, place]] * others
        minors = larger
    return minors


def _factors(guide: Guide, space: FullSpace) -> tuple[Array, Array]:
    """By alpha and by beta string, of so many determinants that they are smaller than a vector."""
    strings, count = space.layout.strings, len(guide.values)
    most = max(space.size // max(len(own.keys) for own in strings) // 4, _ROWS)
    numbers = [own.find(guide.keys[:, spin, 0]) for spin, own in enumerate(strings)]
    for own in numbers:
        count = min([count, *np.sort(np.unique(own, return_index=True)[1])[most : most + 1]])
    (alpha, rows), (beta, columns) = (np.unique(n[:count], return_inverse=True) for n in numbers)
    c = np.zeros((len(alpha), len(beta)), np.float32)
    c[rows, columns] = guide.values[:count]
    left, right = map(_minors, strings, guide.orbitals, (alpha, beta))
    return left @ c, right


def guided_start(guide: Guide, space: FullSpace) -> Floats | None:
    """The normalised part that has the symmetry of this space, if there is one."""
    layout, runtime, (left, right) = space.layout, space.runtime, _factors(guide, space)
    squares = np.zeros((layout.sides, layout.square_size), np.float32)
    with ThreadPoolExecutor(runtime.budget.threads) as pool:
        for block in layout.blocks:
            matrix = squares[0, block.square].reshape(block.shape[:2])
            alpha, beta = left[layout.strings_in(block, 0)], right[layout.strings_in(block, 1)].T
            pieces = [slice(first, first + _ROWS) for first in range(0, len(matrix), _ROWS)]
            lefts, outs = ([x[rows] for rows in pieces] for x in (alpha, matrix))
            list(pool.map(np.dot, lefts, itertools.repeat(beta), outs))
    x = space.own(runtime.briefly(layout.from_squares, squares))
    weight = space.comm.allreduce_sum(np.array([x @ x]))[0]
    return np.divide(x, np.sqrt(weight), out=x)[:, None] if weight > _LEAST_WEIGHT else None
