"""A Hamiltonian in other orbitals. Symmetry leaves only blocks of the integrals to turn."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, Orbitals
from cdfci_hpc.hamiltonian.pairs import pair_index, row_blocks, tiles
from cdfci_hpc.hamiltonian.symmetry import Symmetry

Poll = Callable[[], None]
"""Is called often, and may raise."""


class _PairsOfIrrep:
    """The pairs of one irrep, in blocks whose two orbitals each have one irrep."""

    def __init__(self, irreps: Array, irrep: int, packed: bool) -> None:
        members = {int(g): np.flatnonzero(irreps == g) for g in np.unique(irreps)}
        index = pair_index(len(irreps), packed)
        self.orbitals = [
            (first, members[g ^ irrep])
            for g, first in members.items()
            if g ^ irrep in members and not (packed and g < g ^ irrep)
        ]
        self.blocks = [index[np.ix_(*block)] for block in self.orbitals]
        self.rows, self.once = np.unique(
            np.concatenate([block.ravel() for block in self.blocks]), return_index=True
        )
        """Their rows in the integrals, and a place of each within the blocks."""

    def turned(self, source: Floats, places: Sequence[Array], rotation: Floats) -> Floats:
        """Each row of `source`, which has the blocks at these places, by `rows`."""
        parts = []
        for (first, second), block in zip(self.orbitals, places, strict=True):
            half = np.take(source, block, axis=1).reshape(-1, len(second))
            half = (half @ rotation[np.ix_(second, second)]).reshape(-1, *block.shape)
            parts.append((rotation[np.ix_(first, first)].T @ half).reshape(len(source), -1))
        return np.take(np.hstack(parts) if parts[1:] else parts[0], self.once, axis=1)


def _rotate_irrep(
    eri: Floats,
    out: Floats,
    pairs: _PairsOfIrrep,
    rotations: tuple[Floats, Floats],
    each: Callable[[Callable[..., None], Sequence[object]], None],
) -> None:
    """Between the two halves, the block is kept in the first columns of its rows of `out`."""
    rows, size = pairs.rows, len(pairs.rows)
    places = [np.searchsorted(rows, block) for block in pairs.blocks]
    spread = np.full(len(eri), size)
    spread[rows] = np.arange(size)

    def turn_columns(some: slice) -> None:
        out[rows[some], :size] = pairs.turned(eri[rows[some]], pairs.blocks, rotations[0])

    def transpose(tile: tuple[slice, slice]) -> None:
        lower, upper = (rows[tile[0]], tile[1]), (rows[tile[1]], tile[0])
        out[lower], out[upper] = out[upper].T, out[lower].T

    def turn_again(some: slice) -> None:
        turned = pairs.turned(out[rows[some], :size], places, rotations[1])
        out[rows[some]] = np.take(np.pad(turned, ((0, 0), (0, 1))), spread, axis=1)

    pieces = [some for some in row_blocks(len(eri)) if some.start < size]
    each(turn_columns, pieces)
    each(transpose, list(tiles(size)))
    each(turn_again, pieces)


def rotate_pairs(
    eri: Floats,
    left: Floats,
    right: Floats,
    irreps: Sequence[int],
    threads: int = 1,
    poll: Poll = lambda: None,
) -> Floats:
    """(pq|rs) with p and q in the orbitals that are the columns of `left`, r and s in `right`."""
    labels, out = np.array(irreps), np.empty(eri.shape)
    packed = len(eri) < len(labels) ** 2
    source = eri if left is right else eri.T  # the two halves leave it transposed

    def each(pool: ThreadPoolExecutor, work: Callable[..., None], items: Sequence[object]) -> None:
        for _ in (pool.map if len(items) > 1 else map)(work, items):
            poll()

    with ThreadPoolExecutor(threads) as pool:
        for irrep in np.unique(labels[:, None] ^ labels):
            pairs = _PairsOfIrrep(labels, int(irrep), packed)
            _rotate_irrep(source, out, pairs, (left, right), functools.partial(each, pool))
    return out


def rotate(
    h: BaseHamiltonian, rotations: Floats, threads: int = 1, poll: Poll = lambda: None
) -> BaseHamiltonian:
    """In the orbitals that are the columns of rotations[spin], which must keep each irrep."""
    alpha, beta = rotations
    turn = functools.partial(rotate_pairs, irreps=h.symmetry.irreps, threads=threads, poll=poll)
    h_alpha, aa = alpha.T @ h.one_body[0] @ alpha, turn(h.two_body[0], alpha, alpha)
    h_beta, ab, bb = h_alpha, aa, aa
    if not h.restricted:
        h_beta = beta.T @ h.one_body[1] @ beta
        ab, bb = turn(h.two_body[1], alpha, beta), turn(h.two_body[2], beta, beta)
    old = h.orbitals or Orbitals(np.array([np.eye(h.norb)] * 2))
    dipole = None
    if old.dipole is not None:
        dipole = rotations.mT[:, None] @ old.dipole @ rotations[:, None]
    overlap = None if old.overlap is None else alpha.T @ old.overlap @ beta
    orbitals = dataclasses.replace(
        old, coefficients=old.coefficients @ rotations, dipole=dipole, overlap=overlap
    )
    line = h.line and dataclasses.replace(
        h.line, generator=rotations.mT @ h.line.generator @ rotations
    )
    operations = h.operations
    if operations:
        operations = dataclasses.replace(
            operations, generators=alpha.T @ operations.generators @ alpha
        )
    return dataclasses.replace(
        h,
        one_body=(h_alpha, h_beta),
        two_body=(aa, ab, bb),
        orbitals=orbitals,
        line=line,
        operations=operations,
    )


def exponential(generators: Floats) -> Floats:
    """Of one real antisymmetric matrix, or of each in a stack."""
    angles, vectors = np.linalg.eigh(1j * generators)
    return np.asarray(((vectors * np.exp(-1j * angles)[..., None, :]) @ vectors.mT.conj()).real)


def unrestricted(h: BaseHamiltonian) -> BaseHamiltonian:
    """A restricted Hamiltonian whose alpha and beta orbitals may now be rotated apart, at will."""
    one = np.eye(h.norb)
    orbitals = dataclasses.replace(h.orbitals or Orbitals(np.array([one] * 2)), overlap=one)
    return dataclasses.replace(
        h,
        one_body=(h.one_body[0], h.one_body[0].copy()),
        symmetry=Symmetry((0,) * h.norb, 0, {}),
        orbitals=orbitals,
        stated_irrep=None,
        line=None,
        operations=None,
    )
