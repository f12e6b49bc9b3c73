"""A state as plain determinants over real orbitals, apart from the solver that found it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Axis, Orbitals
from cdfci_hpc.solver.ci.full.space import keys_in
from cdfci_hpc.solver.ci.largest import as_determinants
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.properties.real_determinants import over_real_orbitals

_keys_of_whole = keys_in
"""The name by which a state that release 0.2.0 pickled asks for it."""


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


@dataclass(frozen=True, eq=False)
class Stored:
    """One state as its sector stores it. It can be pickled."""

    c: Floats
    keys: Callable[[Array], Keys]
    """Of some rows."""
    spin_flip: int
    norb: int
    nelec: tuple[int, int]
    axis: Axis | None = None
    orbitals: Orbitals | None = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Release 0.2.0 pickled the spin-flip symmetry as `parity`."""
        vars(self).update({"spin_flip" if k == "parity" else k: v for k, v in fields.items()})

    @staticmethod
    def of(roots: Sequence[Root]) -> list["Stored"]:
        """For one rank only. The states of a sector share their keys."""
        keys = {psi: psi.space.key_lookup() for psi in {root.psi for root in roots}}
        problem, h = roots[0].psi.problem, roots[0].psi.problem.hamiltonian
        shared = h.norb, problem.nelec, h.axis, h.orbitals
        return [Stored(r.psi.c[:, r.column], keys[r.psi], r.psi.spin_flip, *shared) for r in roots]

    def itself(self) -> "Stored":
        return self

    def plain(self, floor: float = 0.0) -> tuple[Keys, Floats]:
        """In no order, and with some that are below the floor."""
        norm = float(np.linalg.norm(self.c))
        rows = np.flatnonzero(np.abs(self.c) > (0.0 if self.axis else floor * norm))
        keys, values = as_determinants(self.keys(rows), self.c[rows] / norm, self.spin_flip)
        return over_real_orbitals(keys, values, self.axis, floor) if self.axis else (keys, values)

    def determinants(self, above: float = 0.0) -> Determinants:
        if not isinstance(above, int | float | np.floating) or not 0 <= above < math.inf:
            raise InputError(f"above: expected a number from 0 on, not {above!r}")
        keys, values = self.plain(above)
        count = np.count_nonzero(np.abs(values) > above)
        order = np.argsort(-np.abs(values), kind="stable")[:count]
        keys, values = keys[order], values[order]
        orbitals = self.orbitals.coefficients if self.orbitals else None
        return Determinants(values, keys, self.norb, self.nelec, orbitals)
