"""Finds the determinants of lowest energy in each irrep. The orbitals' order plays no part."""

import copy
import functools
import itertools
from collections import Counter
from collections.abc import Callable

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys, unpack_keys
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index
from cdfci_hpc.solver.tuning import Start


class Diagonal:
    """H_jj = ecore + n.h + n.W.n / 2, for occupations n of shape (count, 2 * norb)."""

    def __init__(self, h: BaseHamiltonian) -> None:
        self.norb, self.ecore = h.norb, h.ecore
        index = pair_index(h.norb, h.packed)
        aa, ab, bb = (eri[np.ix_(index.diagonal(), index.diagonal())] for eri in h.two_body)
        aa, bb = aa - h.two_body[0][index, index.T], bb - h.two_body[2][index, index.T]
        self.interaction = np.block([[aa, ab], [ab.T, bb]])
        self.one_body = np.concatenate([matrix.diagonal() for matrix in h.one_body])
        self.irreps = np.tile(np.array(h.symmetry.irreps, np.uint8), 2)

    def energies(self, n: Array) -> Floats:
        return np.asarray(
            self.ecore + n @ self.one_body + ((n @ self.interaction) * n).sum(axis=1) / 2
        )

    def irrep(self, n: Array) -> Array:
        return np.asarray(np.bitwise_xor.reduce(n * self.irreps, axis=1))

    def _in_pieces(self, function: Callable[[Array], Array], keys: Keys) -> Array:
        pieces = np.split(keys, range(1 << 16, len(keys), 1 << 16))
        shells = (unpack_keys(p, self.norb).reshape(len(p), 2 * self.norb) for p in pieces)
        return np.concatenate([function(n) for n in shells])

    def energies_of(self, keys: Keys) -> Floats:
        return self._in_pieces(self.energies, keys)

    def irreps_of(self, keys: Keys) -> Array:
        return self._in_pieces(self.irrep, keys)

    def singles(self, n: Array) -> tuple[Array, Array, Array, Floats]:
        """For every single excitation: its determinant, from, to, and the change in energy."""
        by_spin = n.reshape(-1, 2, self.norb)
        row, spin, i, a = np.nonzero(by_spin[:, :, :, None] & ~by_spin[:, :, None, :])
        i, a = i + spin * self.norb, a + spin * self.norb
        field = self.one_body + n @ self.interaction
        return row, i, a, field[row, a] - field[row, i] - self.interaction[i, a]


def descend(diagonal: Diagonal, nelec: tuple[int, int]) -> Array:
    """Fills the cheapest orbital for each electron in turn, then moves them while that pays."""
    norb = diagonal.norb
    n = np.zeros((1, 2 * norb), bool)
    for _, spin in sorted((turn, s) for s in (0, 1) for turn in range(nelec[s])):
        field = np.where(n, np.inf, diagonal.one_body + n @ diagonal.interaction)
        n[0, spin * norb + field.reshape(2, norb)[spin].argmin()] = True
    while True:
        _, i, a, change = diagonal.singles(n)
        if not len(change) or change.min() > -1e-9:
            return n
        n[0, [i[change.argmin()], a[change.argmin()]]] = False, True


def closed_shell_near(diagonal: Diagonal, occupied: Array) -> Array:
    """Pairs up the open shells of one determinant, then moves pairs while that pays."""
    open_shells = np.flatnonzero(occupied[0] ^ occupied[1])
    closed = occupied[0] & occupied[1]
    closed[open_shells[: len(open_shells) // 2]] = True
    while True:
        i, a = np.nonzero(closed[:, None] & ~closed)
        moved = np.tile(closed, (len(i) + 1, 1))
        moved[np.arange(1, len(moved)), i], moved[np.arange(1, len(moved)), a] = False, True
        energies = diagonal.energies(np.tile(moved, 2))
        if energies.min() > energies[0] - 1e-9:
            return np.tile(closed, (1, 2))
        closed = moved[energies.argmin()]


def hartree_fock_shell(h: BaseHamiltonian, pairs: int) -> Array | None:
    """The closed shell of which these are the canonical orbitals, if there is one.

    Its occupations n solve h_pq + sum_i n_i (2 (pq|ii) - (pi|iq)) = 0 for all p > q. On a metal it
    can lie far above the lowest determinants, and still lead the ground state.
    """
    index, eri = pair_index(h.norb, h.packed), h.two_body[0]
    normal, right = np.ones((h.norb, h.norb)), np.full(h.norb, float(pairs))
    for p in range(1, h.norb):
        field = 2 * eri[np.ix_(index[p, :p], index.diagonal())] - eri[index[p], index.T[:p]]
        normal += field.T @ field
        right -= field.T @ h.one_body[0][p, :p]
    occupations = np.linalg.lstsq(normal, right)[0]
    filled = occupations > 0.5
    if filled.sum() != pairs or np.abs(occupations - filled).max() > 0.25:
        return None
    return np.tile(filled, (1, 2))


def _place_in_irrep(irreps: Array) -> Array:
    """For sorted irreps: how many of the same irrep come before each."""
    return np.asarray(np.arange(len(irreps)) - np.searchsorted(irreps, irreps))


def lowest_determinants(
    diagonal: Diagonal, nelec: tuple[int, int], per_irrep: int, flip: bool
) -> dict[int, Array]:
    """Occupations by irrep, lowest first. With `flip`, one of each spin-flipped pair."""
    norb = diagonal.norb
    salt = np.array([hash((p, p * p, -p)) for p in range(2 * norb)], np.int64)
    flipped_salt = np.roll(salt, norb) if flip else salt
    pool = descend(diagonal, nelec)
    expanded, frontier = np.zeros(1, bool), np.zeros(1, int)
    ceiling = np.full(256, np.inf)
    while len(frontier):
        expanded[frontier] = True
        energy, irrep = diagonal.energies(pool), diagonal.irrep(pool)
        row, i, a, change = diagonal.singles(pool[frontier])
        # The pool's own members take part as moves from an orbital to itself.
        stay = np.zeros(len(pool), int)
        parent = np.concatenate([np.arange(len(pool)), frontier[row]])
        i, a = np.concatenate([stay, i]), np.concatenate([stay, a])
        energy = np.round(energy[parent] + np.concatenate([stay, change]), 9)
        irrep = irrep[parent] ^ diagonal.irreps[i] ^ diagonal.irreps[a]
        low = np.flatnonzero(energy <= ceiling[irrep])
        codes = [
            np.bitwise_xor.reduce(pool * s, axis=1)[parent[low]] ^ s[i[low]] ^ s[a[low]]
            for s in (salt, flipped_salt)
        ]
        low = low[np.unique(np.minimum(codes[0], codes[1]), return_index=True)[1]]
        low = low[np.lexsort((energy[low], irrep[low]))]
        place = _place_in_irrep(irrep[low])
        last = low[place == per_irrep - 1]
        ceiling[irrep[last]] = energy[last] + 1e-8
        low, place = low[place < per_irrep], place[place < per_irrep]
        pool, expanded = pool[parent[low]], expanded[parent[low]] & (i[low] == a[low])
        for orbital in (i[low], a[low]):
            pool[np.arange(len(low)), orbital] ^= True
        frontier = np.flatnonzero(~expanded & (place < max(Start.EXPANDED, per_irrep // 12)))
    irrep = diagonal.irrep(pool)
    return {value: pool[irrep == value] for value in sorted(set(irrep.tolist()))}


def aufbau_determinants(
    diagonal: Diagonal, occupations: Floats, nelec: tuple[int, int], per_irrep: int, flip: bool
) -> dict[int, Array]:
    """The lowest by their orbitals' energies in the field of these occupations, by spin orbital.

    Their diagonal can be far from the lowest, since it counts the repulsion within each bond that
    correlation then removes.
    """
    free = copy.copy(diagonal)
    free.one_body = diagonal.one_body + diagonal.interaction @ occupations
    free.interaction = np.zeros_like(diagonal.interaction)
    return lowest_determinants(free, nelec, per_irrep, flip)


@functools.lru_cache(maxsize=64)
def string_counts(irreps: tuple[int, ...], electrons: int) -> Counter[int]:
    """How many strings there are of each irrep."""
    counts = [Counter({0: 1})] + [Counter[int]() for _ in range(electrons)]
    for irrep in irreps:
        for n in range(electrons, 0, -1):
            counts[n].update({known ^ irrep: count for known, count in counts[n - 1].items()})
    return counts[electrons]


def all_determinants(diagonal: Diagonal, nelec: tuple[int, int], flip: bool) -> dict[int, Array]:
    """As `lowest_determinants`, for a space that is small enough to list."""
    norb = diagonal.norb
    strings = (itertools.combinations(range(norb), n) for n in nelec)
    alpha, beta = (np.array([[p in s for p in range(norb)] for s in own]) for own in strings)
    shape = len(alpha), len(beta)
    a, b = np.triu_indices(shape[0]) if flip else np.indices(shape).reshape(2, -1)
    pool = np.hstack([alpha[a], beta[b]])
    pool = pool[np.argsort(np.round(diagonal.energies(pool), 9), kind="stable")]
    irrep = diagonal.irrep(pool)
    return {value: pool[irrep == value] for value in sorted(set(irrep.tolist()))}
