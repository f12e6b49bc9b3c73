"""The Rayleigh-Ritz step: the lowest states in the span of c and a search direction p.

Over any subspace, the paper's objective ||H + C C^T|| is least at the lowest Ritz vectors
scaled by sqrt(-E). The scale carries no information, so the columns of c are kept orthonormal.
"""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats

_DEPENDENT, _DEPENDENT_PREVIOUS = 1e-8, 1e-6
"""A direction whose squared length is below this share of what was summed to make it is dropped:
cancellation has left its product with H too inexact."""


@dataclass(frozen=True)
class RitzStep:
    """c' = c @ c_from_c + p @ c_from_p. The rest of the span is p @ p_from_p + c' @ p_from_c."""

    c_from_c: Floats
    c_from_p: Floats
    p_from_p: Floats
    p_from_c: Floats
    energies: Floats
    rest_energies: Floats
    """Infinite for the columns of the rest that are zero."""
    rest_summed_length: Floats
    """The length of what was summed to make each column of the rest."""

    def as_rows(self) -> Floats:
        return np.vstack(list(vars(self).values()))

    @staticmethod
    def from_rows(rows: Floats) -> "RitzStep":
        a, b, c, d = np.split(rows[:-3], 4)
        return RitzStep(a, b, c, d, rows[-3], rows[-2], rows[-1])


def orthonormaliser(overlap: Floats, least: float = _DEPENDENT) -> Floats:
    """Columns that combine the vectors into orthonormal ones; fewer where they are dependent."""
    values, vectors = np.linalg.eigh(overlap)
    kept = values > least
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def ritz_step(grams: list[Floats], carried_length: Floats | float) -> RitzStep:
    """From c.c, c.p, p.p, c.Hc, c.Hp and p.Hp, and the length of p's carried part."""
    cc, cp, pp, chc, chp, php = grams
    k = len(cc)
    overlap, h = np.block([[cc, cp], [cp.T, pp]]), np.block([[chc, chp], [chp.T, php]])
    summed_length = np.sqrt(pp.diagonal() + carried_length**2)
    scale = np.divide(1, summed_length, out=np.zeros(k), where=summed_length > 1e-100)
    own = np.vstack([orthonormaliser(cc), np.zeros((k, k))])
    new = np.vstack([-np.linalg.solve(cc, cp), np.eye(k)]) * scale
    basis = np.hstack([own, new @ orthonormaliser(new.T @ overlap @ new)])
    energies, vectors = np.linalg.eigh(basis.T @ (h + h.T) @ basis / 2)
    c = basis @ vectors[:, :k]
    c *= np.where(c.diagonal() < 0, -1, 1)

    along_c = c.T @ overlap[:, k:]
    rest = (np.eye(2 * k)[:, k:] - c @ along_c) * scale
    mixing = orthonormaliser(rest.T @ overlap @ rest, _DEPENDENT_PREVIOUS)
    values, vectors = np.linalg.eigh(mixing.T @ rest.T @ h @ rest @ mixing)
    p_from_p, rest_energies = np.zeros((k, k)), np.full(k, np.inf)
    p_from_p[:, : len(values)] = scale[:, None] * (mixing @ vectors)
    rest_energies[: len(values)] = values
    rest_summed_length = np.linalg.norm(summed_length[:, None] * p_from_p, axis=0)
    return RitzStep(
        c[:k], c[k:], p_from_p, -along_c @ p_from_p, energies[:k], rest_energies, rest_summed_length
    )
