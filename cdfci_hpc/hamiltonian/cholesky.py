"""Cholesky vectors of two-electron integrals: (pq|rs) = sum over n of L[n, pq] L[n, rs]."""

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.pairs import row_blocks

_LEAST_PIVOT, _LARGEST_REST = 1e-9, 1e-6
"""Hartree. The first bounds the error of exact integrals, and the second of rounded ones."""


def cholesky_vectors(eri: Floats) -> Floats | None:
    """Of a matrix over pairs, or None if it has a negative eigenvalue, as an attraction gives."""
    from scipy.linalg.lapack import dpstrf

    factor, pivots, rank, _ = dpstrf(eri, tol=_LEAST_PIVOT)
    vectors = np.triu(factor[:rank])[:, np.argsort(pivots)]
    del factor
    for rows in row_blocks(len(eri)):
        if np.abs(vectors[:, rows].T @ vectors - eri[rows]).max() > _LARGEST_REST:
            return None
    return np.asarray(vectors)
