"""Starting vectors for a full CI: seeded noise, the next state of a spin ladder, or exact ones."""

from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.solver.ci.full.layout import Block, Layout
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.ci.full.spin import projected
from cdfci_hpc.solver.ci.full.wavefunction import FullWavefunction
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.solver.tuning import Switch


def uniform(first: int, rows: int, columns: int) -> Floats:
    """From -1 to 1, and the same for a row on whichever rank it is."""
    generator = np.random.Generator(np.random.PCG64(0).advance(first * columns))
    return generator.uniform(-1, 1, (rows, columns))


def add_noise(space: FullSpace, x: Floats, amplitude: float, evenly: float = 0.0) -> None:
    """Half of it lies where x does, and half on the determinants with a low diagonal. Beside those,
    a part of the length `evenly` is spread over all."""

    def thermal() -> Iterator[tuple[slice, Array]]:
        for first in range(0, len(x), PIECE):
            rows = slice(first, first + PIECE)
            above = (space.diagonal[rows] - lowest) / np.float32(Switch.NOISE_TEMPERATURE)
            yield rows, np.exp(-np.minimum(above, 20))

    lowest = np.float32(space.lowest_diagonal)
    square = space.comm.allreduce_sum(np.array([sum(float(p @ p) for _, p in thermal())]))[0]
    for rows, part in thermal():
        random = uniform(space.rows.start + rows.start, len(part), x.shape[1])
        shape = part[:, None] / np.sqrt(square) + evenly / np.sqrt(space.size)
        x[rows] += amplitude * random * (np.abs(x[rows]) + shape)


def _occupations(layout: Layout, block: Block, spin: int) -> Array:
    orbitals = layout.strings[spin].members[layout.strings_in(block, spin)]
    return np.asarray(np.eye(layout.norb, dtype=np.float32)[orbitals].sum(axis=1))


def ladder_neighbour(known: FullWavefunction, space: FullSpace) -> Floats | None:
    """A guess at the lowest state of the other spin-flip symmetry, or None if no spins can flip.

    Flipping the largest groups of local spins against each other changes S by one, and leaves the
    correlation within each as it is. So the guess is O c, with O = sum w_p (n_p,alpha - n_p,beta)
    and the w that makes <O^2> largest.
    """
    layout, squares = known.space.layout, known.space.squares(known.c, 0, np.float32)
    blocks = [
        (squares[0, b.square].reshape(b.shape[:2]), *(_occupations(layout, b, s) for s in (0, 1)))
        for b in layout.blocks
    ]
    correlation = np.zeros((layout.norb,) * 2)
    for matrix, alpha, beta in blocks:
        for first in range(0, len(matrix), 256):
            weights, own = matrix[first : first + 256] ** 2, alpha[first : first + 256]
            correlation += 2 * own.T @ (weights.sum(axis=1)[:, None] * own - weights @ beta)
    values, vectors = np.linalg.eigh(correlation)
    *flips, square = space.comm.bcast_array(np.append(vectors[:, -1], values[-1]))
    if square < 1:  # which a single pair of opposite spins exceeds
        return None
    for matrix, alpha, _ in blocks:
        matrix *= (alpha @ flips / np.sqrt(square)).astype(np.float32)[:, None]
    return space.own(space.runtime.briefly(space.layout.from_squares, squares))[:, None]


def lowest_exactly(space: FullSpace, states: int, spin: float | None) -> Floats:
    """From the dense matrix. With `spin`, the other spins are lifted out of the way."""
    unit = np.eye(len(space.rows), space.size, space.rows.start)
    matrix = space.product(unit)
    if spin is not None:
        width = 1 + 2 * space.comm.allreduce_max(np.abs(matrix).sum(axis=1).max(initial=0))[0]
        columns = map(np.ascontiguousarray, np.array_split(unit, 1 + space.size // 32, 1))
        matrix -= width * np.hstack([projected(space, x, spin) for x in columns])
    vectors = np.linalg.eigh(space.comm.allgather_rows(matrix))[1][:, :states].copy()
    return space.own(space.comm.bcast_array(vectors))
