"""Determinants that the user gives to start from, checked."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Floats, Keys, distinct_keys, pack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.problem.start import Diagonal


@dataclass(frozen=True, eq=False)
class Given:
    keys: Keys
    coefficients: Floats
    """All zero if there are none."""
    may_grow: bool

    @property
    def digest(self) -> str:
        """Of the set alone, which is all that the answer can depend on."""
        ordered = self.keys[distinct_keys(self.keys)[0]]
        return "sha256:" + hashlib.sha256(ordered.tobytes()).hexdigest()

    def irreps_in(self, diagonal: Diagonal) -> set[int]:
        return set(np.unique(diagonal.irreps_of(self.keys)).tolist())


def _item(item: Any, norb: int, number: int) -> tuple[float, list[int], list[int]]:
    try:
        *head, alpha, beta = item
        strings = [[p.__index__() for p in string] for string in (alpha, beta)]
        (coefficient,) = map(float, head or [0.0])
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"start[{number}]: expected (coefficient, alpha, beta) or (alpha, beta), with lists of "
            "occupied orbitals"
        ) from None
    if any(len(set(s)) != len(s) or not all(0 <= p < norb for p in s) for s in strings):
        raise InputError(f"start[{number}]: needs distinct orbitals from 0 to {norb - 1}")
    if not np.isfinite(coefficient):
        raise InputError(f"start[{number}]: the coefficient is {coefficient}")
    swaps = sum(p > q for s in strings if s != sorted(s) for n, p in enumerate(s) for q in s[n:])
    return coefficient * (-1) ** swaps, strings[0], strings[1]


def checked(start: Any, norb: int, nelec: tuple[int, int], may_grow: bool) -> Given:
    if isinstance(start, str) or not isinstance(start, Iterable):
        raise InputError("start: expected a list of determinants, as `determinants` gives")
    items = [_item(item, norb, number) for number, item in enumerate(start)]
    if not items:
        raise InputError("start: there are no determinants")
    occupied = np.zeros((len(items), 2, norb), bool)
    for number, (_, alpha, beta) in enumerate(items):
        if (len(alpha), len(beta)) != nelec:
            raise InputError(
                f"start[{number}]: needs {nelec[0]} alpha and {nelec[1]} beta orbitals"
            )
        occupied[number, 0, alpha] = occupied[number, 1, beta] = True
    first, which = distinct_keys(keys := pack_keys(occupied))
    coefficients = np.bincount(which, [item[0] for item in items]).astype(float)
    return Given(keys[first], coefficients, may_grow)
