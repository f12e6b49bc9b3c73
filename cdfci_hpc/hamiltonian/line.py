"""Finds the axis of a linear molecule from its integrals alone."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, Line
from cdfci_hpc.hamiltonian.pairs import coulomb
from cdfci_hpc.hamiltonian.symmetry import Symmetry

_NUMBERINGS = (
    ("Ag", "B3u", "B2u", "B1g", "B1u", "B2g", "B3g", "Au"),
    ("Ag", "B1g", "B2g", "B3g", "Au", "B1u", "B2u", "B3u"),
    ("A1", "B1", "B2", "A2"),
    ("A1", "A2", "B1", "B2"),
)
"""Molpro's, and that of PySCF and Psi4. The irreps of L and of the orbitals tell them apart."""
_TO_Z = ({}, *({f"B{n}": f"B{(n + k - 1) % 3 + 1}" for n in (1, 2, 3)} for k in (1, 2)))
"""What the irreps of D2h are called once the axis, if it is z, x or y, is called z."""
_HOLDS = (
    ("Ag", "B1u", "A1"),
    ("B2g", "B3g", "B2u", "B3u", "B1", "B2"),
    ("Ag", "B1g", "Au", "B1u", "A1", "A2"),
)
"""The irreps that an orbital can have if its m about z is 0, odd, or else even."""
_DEGENERATE, _INVARIANT = 1e-6, 1e-7
"""Relative. An SCF that has broken the symmetry by more is not taken as linear."""


def eigenvectors_by_irrep(matrix: Floats, irreps: Array) -> tuple[Floats, Floats]:
    """Each in the place of an orbital of its irrep."""
    values, vectors = np.zeros(len(irreps)), np.zeros(matrix.shape)
    for irrep in np.unique(irreps):
        block = np.ix_(members := np.flatnonzero(irreps == irrep), members)
        values[members], vectors[block] = np.linalg.eigh(matrix[block])
    return values, vectors


def _degenerate_pairs(h: BaseHamiltonian, irreps: Array) -> tuple[Floats, Array]:
    """The eigenvectors of a matrix with all the symmetry of H, and the pairs among them."""
    values, vectors = eigenvectors_by_irrep(
        h.one_body[0] + 0.1 * coulomb(h.two_body[0], np.eye(h.norb)), irreps
    )
    is_equal = np.abs(values - values[:, None]) < _DEGENERATE * max(np.ptp(values), 1.0)
    pairs = np.argwhere(np.triu(is_equal & (irreps != irreps[:, None])))
    return vectors, pairs


def _momenta(h: BaseHamiltonian, generators: Floats) -> Array | None:
    """The one set of whole numbers m for which L = sum of m[k] generators[k] leaves the integrals
    as they are. Then [L, J(D)] = J([L, D]) for any D."""
    probe = np.cos(np.arange(h.norb**2) ** 2.0).reshape(h.norb, h.norb)
    probe += probe.T
    field = coulomb(h.two_body[0], probe)
    faults = (
        generators @ field
        - field @ generators
        - coulomb(h.two_body[0], generators @ probe - probe @ generators)
    )
    _, sizes, combinations = np.linalg.svd(faults.reshape(len(faults), -1).T, full_matrices=False)
    if np.count_nonzero(sizes < _INVARIANT * np.linalg.norm(field)) != 1:
        return None
    found = combinations[-1] * (np.abs(combinations[-1]) > 1e-3)
    found /= found[found != 0][np.abs(found[found != 0]).argmin()]
    return np.asarray(found.round()) if np.allclose(found, found.round(), atol=1e-4) else None


def generator(h: BaseHamiltonian) -> Floats | None:
    """The real antisymmetric L for which exp(angle L) turns the orbitals about the axis."""
    if not (h.restricted and h.packed):
        return None
    vectors, pairs = _degenerate_pairs(h, np.array(h.symmetry.irreps))
    if not 0 < len(pairs) <= h.norb:
        return None
    halves = vectors.T[pairs[:, 0], :, None] * vectors.T[pairs[:, 1], None, :]
    momenta = _momenta(h, halves - halves.mT)
    return None if momenta is None else np.tensordot(momenta, halves - halves.mT, 1)


def _fits(h: BaseHamiltonian, lz: Floats, names: dict[int, str]) -> bool:
    """Whether each orbital's m about the axis goes with the name of its irrep, and L with its."""
    irreps = np.array([h.symmetry.named_part(irrep) for irrep in h.symmetry.irreps])
    p, q = np.unravel_index(np.abs(lz).argmax(), lz.shape)
    if lz.any() and names[irreps[p] ^ irreps[q]] not in ("B1g", "A2"):
        return False
    momenta = np.sqrt(np.abs(eigenvectors_by_irrep(-lz @ lz, irreps)[0])).round().astype(int)
    kinds = np.where(momenta, 2 - momenta % 2, 0)
    return all(names[irrep] in _HOLDS[kind] for irrep, kind in zip(irreps, kinds, strict=True))


def _namings(symmetry: Symmetry) -> Iterator[dict[int, str]]:
    """What the labels may mean, by irrep, with the axis called z. The likeliest come first."""
    given = {bits: name for name, bits in symmetry.names.items()}
    numberings = [given]
    if all(name.isdecimal() for name in symmetry.names):
        may_be_molpro = "0" not in symmetry.names
        chosen = _NUMBERINGS if may_be_molpro else _NUMBERINGS[1::2]
        numberings = [dict(enumerate(names)) for names in chosen if len(names) == len(given)]
    for renamed in _TO_Z:
        for names in numberings:
            if len(names) == 8 or (not renamed and "A2" in names.values()):
                yield {n: renamed.get(name[:2], name[:2]) + name[2:] for n, name in names.items()}


def with_line(h: BaseHamiltonian) -> BaseHamiltonian:
    """For a state that is named by its term. Irreps that are numbers get their usual names."""
    if h.line is not None:
        return h
    found, symmetry = generator(h), h.symmetry
    is_sigma_only = found is None and len({*map(symmetry.named_part, symmetry.irreps)}) == 2
    # The generator has 1 as its smallest m, which is wrong beside delta pairs alone.
    turns = [np.zeros((h.norb,) * 2)] * is_sigma_only if found is None else [found, 2 * found]
    for lz, names in itertools.product(turns, _namings(symmetry)):
        if _fits(h, lz, names):
            abelian = {name: names[bits] for name, bits in symmetry.names.items()}
            return dataclasses.replace(h, line=Line(np.array([lz] * 2), abelian))
    cause = "labels in D2h, or in a C2v whose axis is the molecule's"
    if found is None:
        cause = (
            "orbitals with labels in D2h or C2v. These have no pi pair that is degenerate, so no "
            "axis can be found: the molecule is bent, its coordinates are rounded, or all orbitals "
            "are sigma. Name the irrep instead"
        )
    raise InputError(f"state.irrep: a term needs a linear molecule, and {cause}")
