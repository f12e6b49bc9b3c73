"""The largest coefficients of a wavefunction, and the signature by which a state is known again."""

import math

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.solver.ci.wavefunction import Wavefunction

Signature = dict[str, float]
"""A state's 64 largest coefficients, normalised, by their keys in hexadecimal."""


def own_rows_above(c: Floats, floor: float) -> Array:
    """This rank's, in which some column exceeds the floor in magnitude."""
    found = [
        first + np.flatnonzero(np.abs(c[first : first + PIECE]) > floor) // c.shape[1]
        for first in range(0, len(c), PIECE)
    ]
    return np.unique(np.concatenate([np.zeros(0, int), *found]))


def rows_above(psi: Wavefunction, column: int, floor: float) -> tuple[Keys, Floats]:
    """All ranks', largest first, and those that rounding cannot part by their keys."""
    rows = own_rows_above(psi.c[:, column, None], floor)
    all_keys, values = map(
        psi.runtime.comm.allgather_rows, (psi.space.keys(rows), psi.c[rows, column])
    )
    words = all_keys.reshape(len(values), 2 * all_keys.shape[2]).T
    order = np.lexsort((*words, -np.abs(values).astype(np.float32)))
    return all_keys[order], values[order]


def largest_rows(
    psi: Wavefunction, column: int, count: int, floor: float = 0.0
) -> tuple[Keys, Floats]:
    """The `count` largest, as far as they exceed `floor`. A sample of the rows bounds them."""
    first = psi.space.large_magnitudes(psi.c[:, column])
    least = np.partition(first, -count)[-count] if len(first) >= count else 0.0
    floor = max(floor, (1 - 1e-6) * psi.runtime.comm.allreduce_max(least)[0])
    keys, values = rows_above(psi, column, floor)
    return keys[:count], values[:count]


def leading_key(psi: Wavefunction, column: int) -> Keys:
    """For one rank only."""
    key: Keys = psi.space.keys(np.array([np.abs(psi.c[:, column]).argmax()]))[0]
    return key


def signature_of(psi: Wavefunction, column: int) -> Signature:
    keys, values = largest_rows(psi, column, 64)
    values = values / math.hypot(*values)
    return {
        ".".join(f"{word:x}" for word in key.flat): round(value, 5)
        for key, value in zip(keys, values.tolist(), strict=True)
    }


def overlap(one: Signature, other: Signature) -> float:
    return abs(sum(value * other.get(key, 0.0) for key, value in one.items()))


def is_pair(keys: Keys, spin_flip: int) -> Array:
    return np.asarray((keys[:, 0] != keys[:, 1]).any(axis=1) & bool(spin_flip))


def as_determinants(keys: Keys, values: Floats, spin_flip: int) -> tuple[Keys, Floats]:
    """Stored rows, with both members of each spin-flipped pair."""
    has_twin = is_pair(keys, spin_flip)
    values = np.where(has_twin, values / math.sqrt(2), values)
    keys = np.concatenate([keys, keys[has_twin, ::-1]])
    return keys, np.append(values, spin_flip * values[has_twin])


def largest_determinants(
    psi: Wavefunction, column: int, count: int, floor: float
) -> tuple[Keys, Floats]:
    """The `count` largest plain ones, as far as they exceed `floor`."""
    values = largest_rows(psi, column, count, floor)[1]
    # A pair's row is root two times its determinants.
    least = abs(values[-1]) / 1.5 if len(values) == count else 0.0
    floor = max(floor, least)
    keys, values = as_determinants(*rows_above(psi, column, floor), psi.spin_flip)
    # Rounding, which differs with the ranks, must not part equal ones.
    order = np.argsort(-np.abs(values).astype(np.float32), kind="stable")[:count]
    order = order[np.abs(values[order]) > floor]
    return keys[order], values[order]


def coefficients_of(psi: Wavefunction, column: int, keys: Keys) -> Floats:
    """Of plain determinants, and 0 for those that the variational space lacks."""
    index, sign = psi.space.locate(keys)
    values = np.zeros(len(keys))
    values[index >= 0] = sign[index >= 0] * psi.c[index[index >= 0], column]
    return np.asarray(
        psi.runtime.comm.allreduce_sum(values) / np.sqrt(1 + is_pair(keys, psi.spin_flip))
    )
