"""Finds the axis of a linear molecule from its integrals alone, and orbitals that respect it."""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import Axis, Hamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index, pair_orbitals
from cdfci_hpc.hamiltonian.symmetry import parities

_DEGENERATE, _INVARIANT = 1e-6, 1e-7
"""Relative. An SCF that has broken the symmetry by more is not taken as linear."""


def _coulomb(h: Hamiltonian, densities: Floats) -> Floats:
    """J[..., p, q] = sum of (pq|rs) D[..., r, s], for symmetric D."""
    p, q = pair_orbitals(h.norb, True)
    return np.asarray(
        (densities[..., p, q] * (1 + (p != q)) @ h.two_body[0])[..., pair_index(h.norb, True)]
    )


def _eigenvectors(matrix: Floats, irreps: Array) -> tuple[Floats, Floats]:
    """Each in the place of an orbital of its irrep."""
    values, vectors = np.zeros(len(irreps)), np.zeros(matrix.shape)
    for irrep in np.unique(irreps):
        block = np.ix_(members := np.flatnonzero(irreps == irrep), members)
        values[members], vectors[block] = np.linalg.eigh(matrix[block])
    return values, vectors


def _degenerate_pairs(h: Hamiltonian, irreps: Array) -> tuple[Floats, Array]:
    """The eigenvectors of a matrix with all the symmetry of H, and the pairs among them."""
    values, vectors = _eigenvectors(h.one_body[0] + 0.1 * _coulomb(h, np.eye(h.norb)), irreps)
    is_equal = np.abs(values - values[:, None]) < _DEGENERATE * max(np.ptp(values), 1.0)
    pairs = np.argwhere(np.triu(is_equal & (irreps != irreps[:, None])))
    return vectors, pairs


def _momenta(h: Hamiltonian, generators: Floats) -> Array | None:
    """The one set of whole numbers m for which L = sum of m[k] generators[k] leaves the integrals
    as they are. Then [L, J(D)] = J([L, D]) for any D."""
    probe = np.cos(np.arange(h.norb**2) ** 2.0).reshape(h.norb, h.norb)
    probe += probe.T
    field = _coulomb(h, probe)
    faults = (
        generators @ field
        - field @ generators
        - _coulomb(h, generators @ probe - probe @ generators)
    )
    _, sizes, combinations = np.linalg.svd(faults.reshape(len(faults), -1).T, full_matrices=False)
    if np.count_nonzero(sizes < _INVARIANT * np.linalg.norm(field)) != 1:
        return None
    found = combinations[-1] * (np.abs(combinations[-1]) > 1e-3)
    found /= found[found != 0][np.abs(found[found != 0]).argmin()]
    return np.asarray(found.round()) if np.allclose(found, found.round(), atol=1e-4) else None


def generator(h: Hamiltonian) -> Floats | None:
    """The real antisymmetric L for which exp(angle L) turns the orbitals about the axis."""
    if not (h.restricted and h.folded):
        return None
    vectors, pairs = _degenerate_pairs(h, np.array(h.symmetry.irreps))
    if not 0 < len(pairs) <= h.norb:
        return None
    halves = vectors.T[pairs[:, 0], :, None] * vectors.T[pairs[:, 1], None, :]
    momenta = _momenta(h, halves - halves.mT)
    return None if momenta is None else np.tensordot(momenta, halves - halves.mT, 1)


def _odd_under_a_reflection(h: Hamiltonian, turn: Floats) -> Array | None:
    """By orbital, for a reflection that reverses L and leaves all orbitals with m = 0 alone."""
    irreps, coupled = np.array(h.symmetry.irreps), np.abs(turn) > 1e-6
    on_axis = np.linalg.svd(turn)[2][np.linalg.matrix_rank(turn, 0.5) :]
    for mask in range(1, h.symmetry.order):
        for parity in (1, 0):
            is_odd = parities(irreps, [mask]) == parity
            if not coupled[is_odd == is_odd[:, None]].any() and np.allclose(
                on_axis[:, is_odd], 0, atol=1e-6
            ):
                return np.asarray(is_odd)
    return None


def aligned_natural(h: Hamiltonian, density: Floats) -> tuple[Floats, Axis] | None:
    """The natural orbitals of the density's average about the axis, if there is one. They keep
    their irreps, and the places that their occupations give them."""
    turn = generator(h)
    is_y = None if turn is None else _odd_under_a_reflection(h, turn)
    if turn is None or is_y is None:
        return None
    irreps, (spins, basis) = np.array(h.symmetry.irreps), np.linalg.eigh(1j * turn)
    mean = (basis.conj().T @ density @ basis) * (np.abs(spins - spins[:, None]) < 0.5)
    mean = (basis @ mean @ basis.conj().T).real
    vectors = _eigenvectors(mean - 10 * turn @ turn, irreps)[1][:, ~is_y]
    momenta = np.linalg.norm(turn @ vectors, axis=0).round().astype(int)
    paired = np.flatnonzero(momenta)
    vectors = np.hstack([vectors, turn @ vectors[:, paired] / momenta[paired]])
    partners = np.concatenate([np.arange(len(momenta)), paired])
    partners[paired] = len(momenta) + np.arange(len(paired))
    momenta = np.concatenate([momenta, -momenta[paired]])

    labels, occupations = (
        irreps[np.abs(vectors).argmax(axis=0)],
        (vectors * (mean @ vectors)).sum(axis=0),
    )
    order = np.empty(h.norb, int)
    order[np.lexsort((-density.diagonal(), irreps))] = np.lexsort((-occupations, labels))
    rotation = vectors[:, order] * (irreps[:, None] == irreps)
    if not np.allclose(rotation.T @ rotation, np.eye(h.norb), atol=1e-9):
        return None
    places = np.argsort(order)[partners[order]]
    return rotation, Axis(tuple(momenta[order].tolist()), tuple(places.tolist()), h.symmetry)
