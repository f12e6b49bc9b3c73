"""A state as plain determinants, with both members of each spin-flipped pair."""

import math

import numpy as np

from cdfci_hpc.arrays import Floats, Keys
from cdfci_hpc.solver.state.wavefunction import PIECE, Wavefunction


def determinants_above(psi: Wavefunction, column: int, floor: float) -> tuple[Keys, Floats]:
    """Those whose coefficient exceeds `floor` in magnitude, largest first."""
    all_keys, all_values = [psi.space.keys(0, 0)], [np.zeros(0)]
    for first in range(0, psi.size, PIECE):
        values = psi.c[first : first + PIECE, column]
        if not (chosen := np.abs(values) > floor).any():
            continue
        keys, values = psi.space.keys(first, first + PIECE)[chosen], values[chosen]
        is_pair = (keys[:, 0] != keys[:, 1]).any(axis=1) & bool(psi.parity)
        values = np.where(is_pair, values / math.sqrt(2), values)
        all_keys += [keys, keys[is_pair, ::-1]]
        all_values += [values, psi.parity * values[is_pair]]
    keys, values = np.concatenate(all_keys), np.concatenate(all_values)
    order = np.argsort(-np.abs(values), kind="stable")[: np.count_nonzero(np.abs(values) > floor)]
    return keys[order], values[order]


def largest_determinants(
    psi: Wavefunction, column: int, count: int, floor: float
) -> tuple[Keys, Floats]:
    """The `count` largest, as far as they exceed `floor`."""
    threshold = 0.1
    while (
        len((found := determinants_above(psi, column, threshold))[0]) < count and threshold > floor
    ):
        threshold = max(threshold / 5, floor)
    return found[0][:count], found[1][:count]
