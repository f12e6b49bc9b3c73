"""The next states of a spin ladder, from one that is known.

Flipping the largest groups of local spins against each other changes S by one, and leaves the
correlation within each as it is. So O c, with O = sum w_p (n_p,alpha - n_p,beta) and the w that
makes <O^2> largest, is close to the lowest state of the other spin-flip parity.
"""

import functools

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.solver.state.whole import WholeWavefunction
from cdfci_hpc.solver.whole.layout import Block, Layout

_ROWS = 256


def _occupations(layout: Layout, block: Block, spin: int) -> Array:
    members = layout.strings[spin].members[layout.strings_in(block, spin)]
    return np.asarray(np.eye(layout.norb, dtype=np.float32)[members].sum(axis=1))


def neighbour(known: WholeWavefunction, psi: WholeWavefunction) -> Floats | None:
    """Of the lowest known state, in the rows of `psi`. None if it has no spins to flip."""
    layout, squares = known.support.layout, known.support.squares(known.c, 0, np.float32)
    blocks = [
        (squares[0, b.square].reshape(b.shape[:2]), *(_occupations(layout, b, s) for s in (0, 1)))
        for b in layout.blocks
    ]
    correlation = np.zeros((layout.norb,) * 2)
    for matrix, alpha, beta in blocks:
        for first in range(0, len(matrix), _ROWS):
            weights, own = matrix[first : first + _ROWS] ** 2, alpha[first : first + _ROWS]
            correlation += 2 * own.T @ (weights.sum(axis=1)[:, None] * own - weights @ beta)
    values, vectors = np.linalg.eigh(correlation)
    *flips, square = psi.engine.team.agree(np.append(vectors[:, -1], values[-1]))
    if square < 1:  # which a single pair of opposite spins exceeds
        return None
    for matrix, alpha, _ in blocks:
        matrix *= (alpha @ flips / np.sqrt(square)).astype(np.float32)[:, None]
    x = psi.engine.briefly(functools.partial(psi.support.layout.packed, squares))
    return x[psi.support.rows.start : psi.support.rows.stop, None].copy()
