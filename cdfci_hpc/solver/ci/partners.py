"""Degenerate terms, from a state's leading determinants and the operations of the symmetry.

The images U psi of a state span its term. A determinant's image overlaps another by the product
over the spins of det U[occupied in the one, occupied in the other].
"""

import functools

import numpy as np

from cdfci_hpc.arrays import Array, Floats, unpack_keys
from cdfci_hpc.hamiltonian.operations import random_elements
from cdfci_hpc.solver.ci.largest import largest_determinants, overlap
from cdfci_hpc.solver.ci.wavefunction import Wavefunction
from cdfci_hpc.solver.tuning import Partners


class Top:
    """A state's leading determinants, normalised. Making one is a collective call."""

    def __init__(self, psi: Wavefunction, column: int, generators: Floats) -> None:
        keys, values = largest_determinants(psi, column, Partners.MOST_DETERMINANTS + 1, 0.0)
        is_large = np.abs(values) > Partners.OF_LEADING * abs(values[0])
        self.is_telling = is_large.sum() <= Partners.MOST_DETERMINANTS
        """Otherwise so many are alike that these need not have the state's symmetry."""
        self._values = values[is_large] / np.linalg.norm(values[is_large])
        self.leading_weight = float(self._values[0] ** 2)
        names = (key.tobytes().hex() for key in keys[is_large])
        self._by_key = dict(zip(names, self._values.tolist(), strict=True))
        self._generators, self._strings = generators, list[tuple[Array, Array]]()
        for occupied in unpack_keys(keys[is_large], generators.shape[1]).transpose(1, 0, 2):
            strings, which = np.unique(occupied, axis=0, return_inverse=True)
            self._strings.append((np.nonzero(strings)[1].reshape(len(strings), -1), which.ravel()))

    def _overlaps(self, matrices: Floats, ket: "Top") -> Floats:
        """<self| U |ket> for each U."""
        product = np.ones((len(matrices), len(self._values), len(ket._values)))
        for (left, bras), (right, kets) in zip(self._strings, ket._strings, strict=True):
            for n, matrix in enumerate(matrices):
                minors = np.linalg.det(matrix[left[:, None, :, None], right[None, :, None, :]])
                product[n] *= minors[np.ix_(bras, kets)]
        return np.asarray(self._values @ product @ ket._values)

    @functools.cached_property
    def _basis(self) -> Floats | None:
        """The operations whose images span the term, by a pivoted Cholesky decomposition of the
        images' overlaps. None unless what they leave out is plainly only noise."""
        elements = random_elements(self._generators, Partners.IMAGES)
        left, rows, pivots = np.ones(len(elements)), np.zeros((0, len(elements))), list[int]()
        while self.is_telling and len(pivots) <= Partners.MOST_DEGENERACY:
            pivot = int(left.round(9).argmax())
            if left[pivot] < Partners.NEW_WEIGHT:
                return elements[pivots] if left[pivot] < Partners.NOISE_WEIGHT else None
            row = self._overlaps(elements[pivot].T @ elements, self) - rows[:, pivot] @ rows
            rows = np.vstack([rows, row / np.sqrt(left[pivot])])
            left, pivots = left - rows[-1] ** 2, [*pivots, pivot]
        return None

    def is_like(self, other: "Top") -> bool:
        shared = overlap(self._by_key, other._by_key)
        return self.is_telling == other.is_telling and shared > Partners.UNCHANGED

    @property
    def degeneracy(self) -> int | None:
        return None if self._basis is None else len(self._basis)

    @functools.cached_property
    def _gram(self) -> Floats:
        assert self._basis is not None
        return np.array([self._overlaps(u.T @ self._basis, self) for u in self._basis])

    def has_partner(self, other: "Top") -> bool:
        if not other.is_telling or self._basis is None or len(self._basis) == 1:
            return False
        along = other._overlaps(self._basis, self)
        return bool(along @ np.linalg.solve(self._gram, along) > Partners.WITHIN_TERM)
