"""Seeded noise on a whole sector, where its low states are likely to have weight."""

from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.solver.state.whole import WholeWavefunction
from cdfci_hpc.solver.support.support import PIECE

_TEMPERATURE = 0.08
"""Hartree. Chosen so that charge transfer, at 0.5, has little share however many do it."""


def _uniform(first: int, rows: int, columns: int) -> Floats:
    """From -1 to 1, and the same for a row whoever asks."""
    generator = np.random.Generator(np.random.PCG64(0).advance(first * columns))
    return generator.uniform(-1, 1, (rows, columns))


def signs(rows: int, columns: int) -> Floats:
    return np.sign(_uniform(0, rows, columns))


def add(psi: WholeWavefunction, x: Floats, amplitude: float, evenly: float = 0.0) -> None:
    """Half of it lies where x does, and half on the determinants with a low diagonal. Beside those,
    a part of the length `evenly` is spread over all."""

    def thermal() -> Iterator[tuple[slice, Array]]:
        for first in range(0, len(x), PIECE):
            rows = slice(first, first + PIECE)
            above = (psi.diagonal[rows] - lowest) / np.float32(_TEMPERATURE)
            yield rows, np.exp(-np.minimum(above, 20))

    lowest = np.float32(psi.lowest_diagonal)
    square = psi.engine.team.add(np.array([sum(float(part @ part) for _, part in thermal())]))[0]
    for rows, part in thermal():
        random = _uniform(psi.support.rows.start + rows.start, len(part), x.shape[1])
        shape = part[:, None] / np.sqrt(square) + evenly / np.sqrt(psi.size)
        x[rows] += amplitude * random * (np.abs(x[rows]) + shape)
