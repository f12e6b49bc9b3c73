"""A state as plain determinants, with both members of each spin-flipped pair."""

import math

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.solver.state.largest import largest_rows, rows_above
from cdfci_hpc.solver.state.wavefunction import Wavefunction


def is_pair(psi: Wavefunction, keys: Keys) -> Array:
    return np.asarray((keys[:, 0] != keys[:, 1]).any(axis=1) & bool(psi.parity))


def determinants_above(psi: Wavefunction, column: int, floor: float) -> tuple[Keys, Floats]:
    """Those whose coefficient exceeds `floor` in magnitude, largest first."""
    keys, values = rows_above(psi, column, floor)
    has_twin = is_pair(psi, keys)
    values = np.where(has_twin, values / math.sqrt(2), values)
    keys = np.concatenate([keys, keys[has_twin, ::-1]])
    values = np.concatenate([values, psi.parity * values[has_twin]])
    order = np.argsort(-np.abs(values).astype(np.float32), kind="stable")
    order = order[np.abs(values[order]) > floor]
    return keys[order], values[order]


def largest_determinants(
    psi: Wavefunction, column: int, count: int, floor: float
) -> tuple[Keys, Floats]:
    """The `count` largest, as far as they exceed `floor`."""
    values = largest_rows(psi, column, count, floor)[1]
    # A pair's row is root two times its determinants.
    least = abs(values[-1]) / 1.5 if len(values) == count else 0.0
    keys, values = determinants_above(psi, column, max(floor, least))
    return keys[:count], values[:count]
