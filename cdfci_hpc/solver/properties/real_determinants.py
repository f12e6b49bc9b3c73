"""The determinants over real orbitals, of a state that was solved in those of definite Lz."""

import math

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, distinct_keys, pack_keys, unpack_keys
from cdfci_hpc.hamiltonian.model import Axis
from cdfci_hpc.solver.state.largest import coefficients_of, largest_determinants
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
            first, which = distinct_keys(pack_keys(occupied))
            occupied, values = occupied[first], np.bincount(which, values).astype(float)
    return occupied, values


def _real_part(occupied: Array, values: Floats, axis: Axis) -> Floats:
    """Each y brings a factor i. What is then imaginary is of the other reflection symmetry."""
    powers = occupied[:, :, np.array(axis.momenta) < 0].sum(axis=(1, 2))
    return np.asarray(values * (1j ** (powers - powers[np.abs(values).argmax()])).real.round())


def over_real_orbitals(keys: Keys, values: Floats, axis: Axis, floor: float) -> tuple[Keys, Floats]:
    """All that may exceed the floor. Determinants mix only with those of the same shells."""
    occupied = unpack_keys(keys, len(axis.momenta))
    partners = occupied[:, :, list(axis.partners)]
    shells = np.where(np.array(axis.momenta) < 0, occupied & partners, occupied | partners)
    which = distinct_keys(pack_keys(shells))[1]
    kept = np.bincount(which, values**2)[which] >= min(floor**2, (values**2).max())
    occupied, values = _turned(occupied[kept], values[kept], axis, 1)
    real = _real_part(occupied, values, axis)
    return pack_keys(occupied), real * (np.linalg.norm(values) / np.linalg.norm(real))


def largest_real_determinants(
    psi: Wavefunction, column: int, count: int, floor: float, axis: Axis
) -> tuple[Keys, Floats]:
    """Among those that share their shells with the largest complex ones. The values are exact."""
    keys = largest_determinants(psi, column, _LOOKED_AT * count, floor)[0]
    occupied = unpack_keys(keys, len(axis.momenta))
    occupied = _turned(occupied, np.ones(len(keys)), axis, 1)[0]  # all that those can turn into
    occupied, values = _turned(occupied, coefficients_of(psi, column, pack_keys(occupied)), axis, 1)
    values = _real_part(occupied, values, axis)
    order = np.argsort(-np.abs(values), kind="stable")[
        : min(count, np.count_nonzero(np.abs(values) > floor))
    ]
    return pack_keys(occupied[order]), values[order]
