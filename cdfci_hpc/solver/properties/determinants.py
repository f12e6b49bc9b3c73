"""A state as plain determinants over real orbitals, apart from the solver that found it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Axis, Orbitals
from cdfci_hpc.solver.properties.real_determinants import over_real_orbitals
from cdfci_hpc.solver.state.largest import as_determinants
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.state.whole import WholeWavefunction
from cdfci_hpc.solver.support.support import PIECE
from cdfci_hpc.solver.sweep.standing import Root
from cdfci_hpc.solver.whole.layout import layout_of


class Determinant(NamedTuple):
    coefficient: float
    alpha: tuple[int, ...]
    beta: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Determinants:
    """Largest first. The items are (coefficient, alpha, beta), with orbitals counted from 0."""

    coefficients: Floats
    keys: Keys = field(repr=False)
    norb: int
    nelec: tuple[int, int]
    orbitals: Floats | None = field(default=None, repr=False)
    """By spin: columns over the atomic orbitals, or over the orbitals that were given."""

    def _occupied(self, spin: int, rows: slice = slice(None)) -> Array:
        occupied = unpack_keys(self.keys[rows], self.norb)[:, spin]
        return np.nonzero(occupied)[1].reshape(len(occupied), self.nelec[spin])

    @property
    def alpha(self) -> Array:
        return self._occupied(0)

    @property
    def beta(self) -> Array:
        return self._occupied(1)

    def _items(self, rows: slice) -> list[Determinant]:
        strings = (map(tuple, self._occupied(spin, rows).tolist()) for spin in (0, 1))
        return list(map(Determinant, self.coefficients[rows].tolist(), *strings))

    def __len__(self) -> int:
        return len(self.coefficients)

    def __iter__(self) -> Iterator[Determinant]:
        for first in range(0, len(self), PIECE):
            yield from self._items(slice(first, first + PIECE))

    def __getitem__(self, index: int | slice) -> Determinant | list[Determinant]:
        if isinstance(index, slice):
            return self._items(index)
        return self._items(slice(row := range(len(self))[index], row + 1))[0]


def _keys_of_whole(given: tuple[tuple[int, ...], tuple[int, int], int, int], rows: Array) -> Keys:
    return layout_of(*given).keys(rows)


def _keys_of(psi: Wavefunction) -> Callable[[Array], Keys]:
    if not isinstance(psi, WholeWavefunction):
        return functools.partial(np.take, psi.keys(), axis=0)
    given = psi.problem.hamiltonian.symmetry.irreps, psi.problem.nelec, psi.irrep, psi.parity
    return functools.partial(_keys_of_whole, given)


@dataclass(frozen=True, eq=False)
class Stored:
    """One state as its sector stores it. It can be pickled."""

    c: Floats
    keys: Callable[[Array], Keys]
    """Of some rows."""
    parity: int
    norb: int
    nelec: tuple[int, int]
    axis: Axis | None = None
    orbitals: Orbitals | None = None

    @staticmethod
    def of(roots: Sequence[Root]) -> list["Stored"]:
        """Not for a team. The states of a sector share their keys."""
        keys, problem = {psi: _keys_of(psi) for psi in {r.psi for r in roots}}, roots[0].psi.problem
        h = problem.hamiltonian
        shared = h.norb, problem.nelec, h.axis, h.orbitals
        return [Stored(r.psi.c[:, r.column], keys[r.psi], r.psi.parity, *shared) for r in roots]

    def itself(self) -> "Stored":
        return self

    def plain(self, floor: float = 0.0) -> tuple[Keys, Floats]:
        """In no order, and with some that are below the floor."""
        norm = float(np.linalg.norm(self.c))
        rows = np.flatnonzero(np.abs(self.c) > (0.0 if self.axis else floor * norm))
        keys, values = as_determinants(self.keys(rows), self.c[rows] / norm, self.parity)
        return over_real_orbitals(keys, values, self.axis, floor) if self.axis else (keys, values)

    def determinants(self, above: float = 0.0) -> Determinants:
        if not isinstance(above, int | float | np.floating) or not 0 <= above < math.inf:
            raise InputError(f"above: expected a number from 0 on, not {above!r}")
        keys, values = self.plain(above)
        order = np.argsort(-np.abs(values), kind="stable")[
            : np.count_nonzero(np.abs(values) > above)
        ]
        keys, values = keys[order], values[order]
        orbitals = self.orbitals.coefficients if self.orbitals else None
        return Determinants(values, keys, self.norb, self.nelec, orbitals)
