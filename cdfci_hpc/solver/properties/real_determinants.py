"""The determinants over real orbitals, of a state that was solved in those of definite Lz."""

import math

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, pack_keys, unpack_keys
from cdfci_hpc.hamiltonian.model import Axis
from cdfci_hpc.solver.properties.determinants import is_pair, largest_determinants
from cdfci_hpc.solver.state.wavefunction import Wavefunction

_LOOKED_AT = 6
"""Complex determinants, for each real one that is wanted."""


def _turned(occupied: Array, values: Floats, axis: Axis, sense: int) -> tuple[Array, Floats]:
    """Each electron that is alone in its pair and spin is shared between x and y.

    x -> (x + sense y) / sqrt 2, and y -> (y - sense x) / sqrt 2. Equal determinants are summed.
    """
    for x in np.flatnonzero(np.array(axis.momenta) > 0).tolist():
        y = axis.partners[x]
        for spin in (0, 1):
            alone = occupied[:, spin, x] != occupied[:, spin, y]
            moved, values = occupied[alone], np.where(alone, values * math.sqrt(0.5), values)
            passed = moved[:, spin, min(x, y) + 1 : max(x, y)].sum(axis=1) + moved[:, spin, y]
            moved[:, spin, [x, y]] ^= True
            occupied = np.concatenate([occupied, moved])
            values = np.concatenate([values, sense * values[alone] * (-1.0) ** passed])
            _, first, which = np.unique(pack_keys(occupied), True, True, axis=0)
            occupied, values = occupied[first], np.bincount(which.ravel(), values).astype(float)
    return occupied, values


def _coefficients(psi: Wavefunction, column: int, keys: Keys) -> Floats:
    index, sign = psi.locate(keys)
    values = np.zeros(len(keys))
    values[index >= 0] = sign[index >= 0] * psi.c[index[index >= 0], column]
    return np.asarray(psi.engine.team.add(values) / np.sqrt(1 + is_pair(psi, keys)))


def largest_real_determinants(
    psi: Wavefunction, column: int, count: int, floor: float, axis: Axis
) -> tuple[Keys, Floats]:
    """Among those that share their shells with the largest complex ones. The values are exact."""
    keys = largest_determinants(psi, column, _LOOKED_AT * count, floor)[0]
    occupied = unpack_keys(keys, len(axis.momenta))
    occupied = _turned(occupied, np.ones(len(keys)), axis, 1)[0]  # all that those can turn into
    occupied, values = _turned(occupied, _coefficients(psi, column, pack_keys(occupied)), axis, 1)
    # Each y brings a factor i. What is then imaginary is of the other reflection symmetry.
    powers = occupied[:, :, np.array(axis.momenta) < 0].sum(axis=(1, 2))
    values = values * (1j ** (powers - powers[np.abs(values).argmax()])).real.round()
    order = np.argsort(-np.abs(values), kind="stable")[
        : min(count, np.count_nonzero(np.abs(values) > floor))
    ]
    return pack_keys(occupied[order]), values[order]
