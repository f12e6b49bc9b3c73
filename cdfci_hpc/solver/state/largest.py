"""The largest coefficients of a wavefunction, and the character by which a state is known again."""

import math

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.solver.state.scores import SCORES, bins_of
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.support.support import PIECE

Character = dict[str, float]
"""Normalised, by the determinant's key in hexadecimal."""

_IN_CHARACTER = 64


def own_rows_above(c: Floats, floor: float) -> Array:
    """This member's, in which some column exceeds the floor in magnitude."""
    found = [
        first + np.flatnonzero(np.abs(c[first : first + PIECE]) > floor) // c.shape[1]
        for first in range(0, len(c), PIECE)
    ]
    return np.unique(np.concatenate([np.zeros(0, int), *found]))


def rows_above(psi: Wavefunction, column: int, floor: float) -> tuple[Keys, Floats]:
    """The whole team's, largest first, and those that rounding cannot part by their keys."""
    rows = own_rows_above(psi.c[:, column, None], floor)
    all_keys, values = map(psi.engine.team.joined, (psi.keys(rows), psi.c[rows, column]))
    words = all_keys.reshape(len(values), 2 * all_keys.shape[2]).T
    order = np.lexsort((*words, -np.abs(values).astype(np.float32)))
    return all_keys[order], values[order]


def largest_rows(
    psi: Wavefunction, column: int, count: int, floor: float = 0.0
) -> tuple[Keys, Floats]:
    """The `count` largest, as far as they exceed `floor`. A sample of the rows bounds them."""
    first = np.abs(psi.c[: 4 * PIECE, column])
    if len(psi.c) > len(first) and not isinstance(psi, SelectedWavefunction):
        first = np.maximum.reduceat(psi.c[:, column], np.arange(0, len(psi.c), 256)).clip(0)
    least = np.partition(first, -count)[-count] if len(first) >= count else 0.0
    floor = max(floor, (1 - 1e-6) * psi.engine.team.highest(least)[0])
    keys, values = rows_above(psi, column, floor)
    return keys[:count], values[:count]


def heaviest_rows(psi: SelectedWavefunction, count: int) -> Array:
    """This member's, among about so many of the team's. Equal ones are not parted."""
    from_top = np.cumsum(psi.magnitudes().counts[::-1])[::-1]
    first_bin = max(int(np.count_nonzero(from_top >= count)) - 1, 1)
    rows = own_rows_above(psi.c, math.sqrt(SCORES[first_bin - 1]))
    return np.asarray(rows[bins_of((psi.c[rows] ** 2).max(axis=1)) >= first_bin])


def character_of(psi: Wavefunction, column: int) -> Character:
    keys, values = largest_rows(psi, column, _IN_CHARACTER)
    values = values / math.hypot(*values)
    return {
        ".".join(f"{word:x}" for word in key.flat): round(value, 5)
        for key, value in zip(keys, values.tolist(), strict=True)
    }


def overlap(one: Character, other: Character) -> float:
    return abs(sum(value * other.get(key, 0.0) for key, value in one.items()))


def is_pair(keys: Keys, parity: int) -> Array:
    return np.asarray((keys[:, 0] != keys[:, 1]).any(axis=1) & bool(parity))


def as_determinants(keys: Keys, values: Floats, parity: int) -> tuple[Keys, Floats]:
    """Stored rows, with both members of each spin-flipped pair."""
    has_twin = is_pair(keys, parity)
    values = np.where(has_twin, values / math.sqrt(2), values)
    return np.concatenate([keys, keys[has_twin, ::-1]]), np.append(
        values, parity * values[has_twin]
    )


def largest_determinants(
    psi: Wavefunction, column: int, count: int, floor: float
) -> tuple[Keys, Floats]:
    """The `count` largest plain ones, as far as they exceed `floor`."""
    values = largest_rows(psi, column, count, floor)[1]
    # A pair's row is root two times its determinants.
    least = abs(values[-1]) / 1.5 if len(values) == count else 0.0
    floor = max(floor, least)
    keys, values = as_determinants(*rows_above(psi, column, floor), psi.parity)
    # Rounding, which differs from team to team, must not part equal ones.
    order = np.argsort(-np.abs(values).astype(np.float32), kind="stable")[:count]
    order = order[np.abs(values[order]) > floor]
    return keys[order], values[order]


def coefficients_of(psi: Wavefunction, column: int, keys: Keys) -> Floats:
    """Of plain determinants, and 0 for those that the support lacks."""
    index, sign = psi.locate(keys)
    values = np.zeros(len(keys))
    values[index >= 0] = sign[index >= 0] * psi.c[index[index >= 0], column]
    return np.asarray(psi.engine.team.add(values) / np.sqrt(1 + is_pair(keys, psi.parity)))
