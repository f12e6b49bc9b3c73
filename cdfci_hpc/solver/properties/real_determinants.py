"""The determinants over real orbitals, of a state that was solved in complex ones."""

import math

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, distinct_keys, pack_keys, unpack_keys
from cdfci_hpc.hamiltonian.model import Axis
from cdfci_hpc.solver.ci.largest import coefficients_of, largest_determinants
from cdfci_hpc.solver.ci.wavefunction import Wavefunction

_LOOKED_AT = 6
"""Complex determinants, for each real one that is wanted."""
_PIECE = 2048
"""Complex determinants that are rotated at once. Each can give hundreds of real ones."""


def _rotated(occupied: Array, values: Floats, axis: Axis, sense: int) -> tuple[Array, Floats]:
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


def _powers(occupied: Array, axis: Axis) -> Array:
    """Each y brings a factor i."""
    return np.asarray(occupied[:, :, np.array(axis.momenta) < 0].sum(axis=(1, 2)))


def _real_part(values: Floats, powers: Array) -> Floats:
    """What is imaginary is of the other reflection symmetry."""
    return np.asarray(values * np.array([1, 0, -1, 0])[powers % 4])


def _pieces(count: int) -> list[slice]:
    return [slice(first, first + _PIECE) for first in range(0, count, _PIECE)]


def _shells(keys: Keys, axis: Axis) -> Keys:
    """The same for all determinants that the change of orbitals mixes."""
    occupied = unpack_keys(keys, len(axis.momenta))
    partners = occupied[:, :, list(axis.partners)]
    return pack_keys(np.where(np.array(axis.momenta) < 0, occupied & partners, occupied | partners))


def over_real_orbitals(keys: Keys, values: Floats, axis: Axis, floor: float) -> tuple[Keys, Floats]:
    """All that may exceed the floor. Determinants mix only with those of the same shells, so a few
    such families are rotated at a time, the heaviest first."""
    which = distinct_keys(np.concatenate([_shells(keys[s], axis) for s in _pieces(len(keys))]))[1]
    weights = np.bincount(which, values**2)[which]
    rows = np.lexsort((which, -weights))
    rows = rows[weights[rows] >= min(floor**2, (values**2).max())]
    firsts = np.flatnonzero(np.diff(which[rows], prepend=-1))
    del which, weights
    found, reference, squares = list[tuple[Keys, Floats]](), None, np.zeros(2)
    for some in np.split(rows, firsts[np.unique(firsts // _PIECE, return_index=True)[1]][1:]):
        occupied = unpack_keys(keys[some], len(axis.momenta))
        occupied, rotated = _rotated(occupied, values[some], axis, 1)
        powers = _powers(occupied, axis)
        reference = powers[np.abs(rotated).argmax()] if reference is None else reference
        real = _real_part(rotated, powers - reference)
        squares += rotated @ rotated, real @ real
        kept = np.abs(real) > floor / 2
        found.append((pack_keys(occupied[kept]), real[kept]))
    scale = math.sqrt(squares[0] / squares[1])
    return np.concatenate([k for k, _ in found]), scale * np.concatenate([v for _, v in found])


def largest_real_determinants(
    psi: Wavefunction, column: int, count: int, floor: float, axis: Axis
) -> tuple[Keys, Floats]:
    """Among those that share their shells with the largest complex ones. The values are exact."""
    keys = largest_determinants(psi, column, _LOOKED_AT * count, floor)[0]
    occupied = unpack_keys(keys, len(axis.momenta))
    occupied = _rotated(occupied, np.ones(len(keys)), axis, 1)[0]  # all that those can rotate into
    occupied, values = _rotated(
        occupied, coefficients_of(psi, column, pack_keys(occupied)), axis, 1
    )
    powers = _powers(occupied, axis)
    values = _real_part(values, powers - powers[np.abs(values).argmax()])
    count = min(count, int(np.count_nonzero(np.abs(values) > floor)))
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    return pack_keys(occupied[order]), values[order]
