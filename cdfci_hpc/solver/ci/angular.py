"""Lambda of a linear molecule's states, from their largest determinants."""

import math

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, distinct_keys, pack_keys, unpack_keys
from cdfci_hpc.solver.ci.largest import coefficients_of, largest_determinants
from cdfci_hpc.solver.ci.wavefunction import Wavefunction

_LOOKED_AT = 24
"""Determinants. A few do, since the result is exact for a state that has a Lambda."""
_NEGLIGIBLE = 2e-3
"""Of the largest term."""
_SLACK = 0.3
"""Of the way to the next Lambda^2 of the irrep. A state beyond that is a mixture."""


def _times_lz(keys: Keys, values: Floats, generator: Floats) -> tuple[Keys, Floats]:
    """L times a vector on these determinants."""
    occupied: Array = unpack_keys(keys, generator.shape[1])
    row, spin, a, i = np.nonzero(~occupied[:, :, :, None] & occupied[:, :, None, :])
    terms = values[row] * generator[spin, a, i]
    kept = np.abs(terms) > _NEGLIGIBLE * np.abs(values).max(initial=0)
    row, spin, a, i, terms = (x[kept] for x in (row, spin, a, i, terms))
    below, moved, n = np.cumsum(occupied, axis=2), occupied[row], np.arange(len(row))
    moved[n, spin, i], moved[n, spin, a] = False, True
    terms = terms * (-1.0) ** (below[row, spin, a] + below[row, spin, i] + (a < i))
    first, which = distinct_keys(found := pack_keys(moved))
    return found[first], np.bincount(which, terms).astype(float)


def lambda_square(psi: Wavefunction, column: int) -> float:
    """-<c| L L |t> / <c|t>, with t the top of c. That is Lambda^2 for any t, if c has a Lambda."""
    line = psi.problem.hamiltonian.line
    assert line is not None
    keys, top = largest_determinants(psi, column, _LOOKED_AT, 0.0)
    keys, twice = _times_lz(*_times_lz(keys, top, line.generator), line.generator)
    return float(-(coefficients_of(psi, column, keys) @ twice) / (top @ top))


def lambda_of(psi: Wavefunction, column: int) -> tuple[int, bool]:
    """The nearest Lambda that the state's irrep has, and whether it is really that."""
    h = psi.problem.hamiltonian
    if h.axis:  # Lz orbitals are only for Sigma states
        return 0, True
    assert h.line is not None
    name = h.line.abelian.get(h.symmetry.name(psi.irrep) or "", "")
    lowest = int(name.startswith(("B2", "B3")) or name == "B1")
    square = lambda_square(psi, column)
    near = lowest + 2 * int(max(math.sqrt(abs(square)) - lowest, 0) // 2)
    share = (square - near**2) / ((near + 2) ** 2 - near**2)
    return near + 2 * (share > 0.5), not _SLACK < share < 1 - _SLACK
