"""The kernel's tables of which strings an excitation joins. They do not depend on the integrals."""

import functools
import math

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.hamiltonian.pairs import pair_index, pair_orbitals
from cdfci_hpc.kernel.full import TILE, Groups, Swaps, Tiling
from cdfci_hpc.solver.ci.full.layout import Layout
from cdfci_hpc.solver.ci.full.strings import Strings, padded_rows
from cdfci_hpc.solver.tuning import FullCICost


@functools.lru_cache(maxsize=48)
def groups_of(strings: Strings, length: int, irrep: int, fewest: int = 0) -> Groups:
    """For tuples of this length, among the strings of one irrep, with at least so many members."""
    above, tuples = strings.above(length), math.comb(strings.norb, length)
    is_own = strings.irreps[above.strings] == irrep
    sizes = np.add.reduceat(is_own, above.first[:-1], dtype=np.int64)
    is_own &= (sizes >= fewest).repeat(above.sizes)
    signed = above.tuples[is_own] + np.int32(tuples) * (above.signs[is_own] < 0)
    members = np.column_stack([strings.places[above.strings[is_own]], signed])
    first = np.concatenate([[0], np.cumsum(sizes[sizes >= fewest])])
    return Groups(len(strings.of_irrep[irrep]), tuples, first, members)


def slot_pairs(irreps: Array, packed: bool) -> tuple[Array, Array]:
    """The row of the integrals that each slot is, and its irrep. They are sorted by that."""
    p, q = pair_orbitals(len(irreps), packed)
    order = np.argsort(irreps[p] ^ irreps[q], kind="stable")
    return order, (irreps[p] ^ irreps[q])[order]


def slot_index(irreps: Array, packed: bool) -> Array:
    """The slot of each (r, s)."""
    return np.asarray(np.argsort(slot_pairs(irreps, packed)[0])[pair_index(len(irreps), packed)])


def _chunks(strings: Strings) -> list[Array]:
    """Of the strings that lack one member. Within a chunk they have one irrep, and neighbours have
    the same number of free orbitals in each."""
    above, chunks = strings.above(1), []
    added = strings.orbital_irreps[above.tuples]
    free = np.sort(padded_rows(added, above.sizes, np.iinfo(added.dtype).max), axis=1)
    irreps = (strings.irreps[above.strings] ^ added)[above.first[:-1]]
    order, sizes = np.lexsort((*free.T, irreps)), above.sizes
    vectors = FullCICost.CHUNK_VECTORS * len(np.unique(strings.orbital_irreps))
    for run in np.split(order, np.flatnonzero(np.diff(irreps[order])) + 1):
        while len(run):
            most = min(vectors // sizes[run[0]] ** 2, len(order) / FullCICost.FEWEST_CHUNKS)
            chunk, run = np.split(run, [TILE * max(2, math.ceil(most / TILE))])
            chunks.append(chunk)
    return chunks


def _pairs_above(strings: Strings, shorter: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Every E_rs that passes through these: to which string, from which, r, s and the sign."""
    above = strings.above(1)
    sizes = above.sizes[shorter]
    to = above.entries(shorter).repeat(sizes.repeat(sizes))
    ket = above.entries(shorter.repeat(sizes))
    signs = above.signs[to] * above.signs[ket]
    return above.strings[to], above.strings[ket], above.tuples[to], above.tuples[ket], signs


def _tile_rows(layout: Layout, chunks: list[Array]) -> Array:
    alpha, above = layout.strings[0], layout.strings[0].above(1)
    blocks = layout.block_of[0, alpha.irreps[above.strings]]
    columns = blocks, alpha.places[above.strings], above.tuples, above.signs * (blocks >= 0)
    rows = padded_rows(np.stack(columns, axis=1, dtype=np.int32), above.sizes, 0)
    padding = np.zeros((TILE, *rows.shape[1:]), np.int32)
    return np.concatenate([r for c in chunks for r in (rows[c], padding[: -len(c) % TILE])])


def _segments(layout: Layout, chunks: list[Array], packed: bool) -> tuple[Array, Array, Array]:
    beta, blocks = layout.strings[1], len(layout.blocks)
    to, ket, r, s, signs = _pairs_above(beta, np.concatenate(chunks))
    sizes = beta.above(1).sizes
    chunk = np.arange(len(chunks)).repeat([sizes[c] @ sizes[c] for c in chunks])
    block_of, slots = layout.block_of[1, beta.irreps], slot_index(beta.orbital_irreps, packed)[r, s]
    codes = (chunk * beta.norb**2 + slots) * blocks + block_of[ket]
    order = np.flatnonzero((block_of[to] >= 0) & (block_of[ket] >= 0))
    order = order[np.argsort(codes[order], kind="stable")]
    edges = np.flatnonzero(np.diff(codes[order], prepend=-1, append=-2))[: len(order) + 1]
    heads = order[edges[:-1]]
    segments = slots[heads], block_of[to[heads]], block_of[ket[heads]], edges[:-1], edges[1:]
    excitations = beta.places[to[order]], beta.places[ket[order]], signs[order]
    first_segment = np.searchsorted(chunk[heads], np.arange(len(chunks) + 1))
    return first_segment, np.column_stack(segments), np.column_stack(excitations)


@functools.lru_cache(maxsize=16)
def tiling_of(layout: Layout, packed: bool) -> Tiling:
    """If `packed`, E_rs and E_sr share their slot."""
    alpha_chunks, beta_chunks = map(_chunks, layout.strings)
    slot_irreps = slot_pairs(layout.strings[0].orbital_irreps, packed)[1]
    irreps = np.array([block.irreps[0] for block in layout.blocks])
    joining = irreps[:, None] ^ irreps
    slots = np.searchsorted(slot_irreps, joining), np.searchsorted(slot_irreps, joining, "right")
    tiles = [-(-len(chunk) // TILE) for chunk in alpha_chunks]
    return Tiling(
        layout.norb,
        len(slot_irreps),
        np.array([block.square.start for block in layout.blocks]),
        np.array([block.shape.columns for block in layout.blocks]),
        np.stack(slots, axis=2),
        _tile_rows(layout, alpha_chunks),
        np.arange(len(tiles)).repeat(tiles) if layout.spin_flip else None,
        *_segments(layout, beta_chunks, packed),
    )


@functools.lru_cache(maxsize=16)
def swaps_of(layout: Layout) -> list[Swaps]:
    """By stored block: each alpha excitation E_pq, with the list of the beta excitations E_qp."""
    (alpha, beta), norb, blocks = layout.strings, layout.norb, len(layout.blocks)
    to, ket, r, s, signs = _pairs_above(beta, np.arange(len(beta.above(1).sizes)))
    block = layout.block_of[1, beta.irreps[to]]
    lists = np.where(block >= 0, (r * norb + s) * blocks + block, -1)
    order = np.argsort(lists.astype(np.int64) * len(beta.keys) + to)
    first_excitation = np.searchsorted(lists[order], np.arange(norb * norb * blocks + 1))
    excitations = np.column_stack([beta.places[to], beta.places[ket], signs])[order]

    to, ket, p, q, signs = _pairs_above(alpha, np.arange(len(alpha.above(1).sizes)))
    block, own = (layout.block_of[0, alpha.irreps[strings]] for strings in (ket, to))
    starts, widths = np.array([[b.square.start, b.shape.columns] for b in layout.blocks]).T
    rows = starts[block] + widths[block] * alpha.places[ket]
    links = np.column_stack(
        [rows * (block >= 0), (q * norb + p) * blocks + own, signs * (block >= 0)]
    )
    by_row = padded_rows(links[np.argsort(to, kind="stable")], np.bincount(to), 0)
    return [
        Swaps(by_row[layout.strings_in(b, 0)], first_excitation, excitations)
        for b in layout.stored_blocks
    ]
