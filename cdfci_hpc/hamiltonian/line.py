"""Finds the axis of a linear molecule from its integrals alone."""

import dataclasses

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Hamiltonian, Line
from cdfci_hpc.hamiltonian.pairs import pair_index, pair_orbitals

_NUMBERINGS = (
    ("Ag", "B3u", "B2u", "B1g", "B1u", "B2g", "B3g", "Au"),
    ("Ag", "B1g", "B2g", "B3g", "Au", "B1u", "B2u", "B3u"),
    ("A1", "B1", "B2", "A2"),
    ("A1", "A2", "B1", "B2"),
)
"""Molpro's, and that of PySCF and Psi4. Their irrep of Lz tells them apart."""
_DEGENERATE, _INVARIANT = 1e-6, 1e-7
"""Relative. An SCF that has broken the symmetry by more is not taken as linear."""


def _coulomb(h: Hamiltonian, densities: Floats) -> Floats:
    """J[..., p, q] = sum of (pq|rs) D[..., r, s], for symmetric D."""
    p, q = pair_orbitals(h.norb, True)
    return np.asarray(
        (densities[..., p, q] * (1 + (p != q)) @ h.two_body[0])[..., pair_index(h.norb, True)]
    )


def eigenvectors_by_irrep(matrix: Floats, irreps: Array) -> tuple[Floats, Floats]:
    """Each in the place of an orbital of its irrep."""
    values, vectors = np.zeros(len(irreps)), np.zeros(matrix.shape)
    for irrep in np.unique(irreps):
        block = np.ix_(members := np.flatnonzero(irreps == irrep), members)
        values[members], vectors[block] = np.linalg.eigh(matrix[block])
    return values, vectors


def _degenerate_pairs(h: Hamiltonian, irreps: Array) -> tuple[Floats, Array]:
    """The eigenvectors of a matrix with all the symmetry of H, and the pairs among them."""
    values, vectors = eigenvectors_by_irrep(
        h.one_body[0] + 0.1 * _coulomb(h, np.eye(h.norb)), irreps
    )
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


def with_line(h: Hamiltonian) -> Hamiltonian:
    """For a state that is named by its term. Irreps that are numbers get their usual names."""
    if h.line is not None:
        return h
    turn, symmetry = generator(h), h.symmetry
    if turn is not None and all(name.isdecimal() for name in symmetry.names):
        p, q = np.unravel_index(np.abs(turn).argmax(), turn.shape)
        of_lz = symmetry.named_part(symmetry.irreps[p] ^ symmetry.irreps[q])
        for names in _NUMBERINGS:
            if len(names) == len(symmetry.names) and names[of_lz] in ("B1g", "A2"):
                abelian = {name: names[bits] for name, bits in symmetry.names.items()}
                return dataclasses.replace(h, line=Line(np.array([turn] * 2), abelian))
    raise InputError(
        "state.irrep: a term needs a linear molecule, and orbitals with labels in D2h or C2v"
    )
