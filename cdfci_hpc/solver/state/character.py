"""A state's largest coefficients, by which it is known again in a larger or a smaller space."""

import math

import numpy as np

from cdfci_hpc.solver.state.wavefunction import PIECE, Wavefunction

Character = dict[str, float]
"""Normalised, by the determinant's key in hexadecimal."""

_KEPT = 64


def character_of(psi: Wavefunction, column: int) -> Character:
    rows, floor = np.zeros(0, int), 0.0
    for first in range(0, psi.size, PIECE):
        larger = np.flatnonzero(np.abs(psi.c[first : first + PIECE, column]) > floor)
        rows = np.concatenate([rows, first + larger])
        if len(rows) > _KEPT:
            rows = rows[np.argsort(-np.abs(psi.c[rows, column]), kind="stable")[:_KEPT]]
            floor = abs(psi.c[rows[-1], column])
    values = psi.c[rows, column]
    norm = math.hypot(*values)
    return {
        ".".join(f"{word:x}" for word in psi.space.keys(row, row + 1).flat): round(value / norm, 5)
        for row, value in zip(rows.tolist(), values.tolist(), strict=True)
    }


def overlap(one: Character, other: Character) -> float:
    return abs(sum(value * other.get(key, 0.0) for key, value in one.items()))
