"""Orbitals that respect the axis of a linear molecule."""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.line import eigenvectors_by_irrep, generator
from cdfci_hpc.hamiltonian.model import Axis, BaseHamiltonian
from cdfci_hpc.hamiltonian.symmetry import parities


def _odd_under_a_reflection(h: BaseHamiltonian, lz: Floats) -> Array | None:
    """By orbital, for a reflection that reverses L and leaves all orbitals with m = 0 alone."""
    irreps, coupled = np.array(h.symmetry.irreps), np.abs(lz) > 1e-6
    on_axis = np.linalg.svd(lz)[2][np.linalg.matrix_rank(lz, 0.5) :]
    for mask in range(1, h.symmetry.order):
        for parity in (1, 0):
            is_odd = parities(irreps, [mask]) == parity
            reverses = not coupled[is_odd == is_odd[:, None]].any()
            if reverses and np.allclose(on_axis[:, is_odd], 0, atol=1e-6):
                return np.asarray(is_odd)
    return None


def aligned_natural(h: BaseHamiltonian, density: Floats) -> tuple[Floats, Axis] | None:
    """The natural orbitals of the density's average about the axis, if there is one. They keep
    their irreps, and the places that their occupations give them."""
    lz = generator(h)
    is_y = None if lz is None else _odd_under_a_reflection(h, lz)
    if lz is None or is_y is None:
        return None
    irreps, (spins, basis) = np.array(h.symmetry.irreps), np.linalg.eigh(1j * lz)
    mean = (basis.conj().T @ density @ basis) * (np.abs(spins - spins[:, None]) < 0.5)
    mean = (basis @ mean @ basis.conj().T).real
    vectors = eigenvectors_by_irrep(mean - 10 * lz @ lz, irreps)[1][:, ~is_y]
    momenta = np.linalg.norm(lz @ vectors, axis=0).round().astype(int)
    paired = np.flatnonzero(momenta)
    vectors = np.hstack([vectors, lz @ vectors[:, paired] / momenta[paired]])
    partners = np.concatenate([np.arange(len(momenta)), paired])
    partners[paired] = len(momenta) + np.arange(len(paired))
    momenta = np.concatenate([momenta, -momenta[paired]])

    labels = irreps[np.abs(vectors).argmax(axis=0)]
    occupations = (vectors * (mean @ vectors)).sum(axis=0)
    order = np.empty(h.norb, int)
    order[np.lexsort((-density.diagonal(), irreps))] = np.lexsort((-occupations, labels))
    rotation = vectors[:, order] * (irreps[:, None] == irreps)
    if not np.allclose(rotation.T @ rotation, np.eye(h.norb), atol=1e-9):
        return None
    places = np.argsort(order)[partners[order]]
    return rotation, Axis(tuple(momenta[order].tolist()), tuple(places.tolist()), h.symmetry)
