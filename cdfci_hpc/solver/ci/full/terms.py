"""H as a full CI space's product takes it: its diagonal, and the matrices of the rest.

H = H_jj + sum W_tu (create t)(annihilate u) for each spin + sum (pq|rs) E_pq(alpha) E_rs(beta)

The tuples t are pairs of orbitals, and W takes in the one-electron part. Where no pair of one spin
scatters, as in a Hubbard model, they are single orbitals.
"""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, distinct
from cdfci_hpc.hamiltonian.pairs import pair_index, pair_orbitals
from cdfci_hpc.kernel.full import BlockDiagonal
from cdfci_hpc.solver.ci.full.excitations import slot_pairs
from cdfci_hpc.solver.ci.full.layout import Block, Layout
from cdfci_hpc.solver.ci.full.strings import Strings, combinations

_NEGLIGIBLE = 1e-15
"""Hartree. Smaller integrals would only make subnormal numbers in single precision."""


def is_lattice(h: BaseHamiltonian) -> bool:
    """Whether the electrons interact through their densities alone."""
    p, q = pair_orbitals(h.norb, h.packed)
    excitations = np.flatnonzero(p != q)
    return not any(
        eri[n].any() or eri[:, n].any() for eri in distinct(h.two_body) for n in excitations
    )


def _for_holes(h: BaseHamiltonian) -> tuple[list[Floats], float]:
    """Minus the Fock matrices of the full shell, and its energy. The two-electron part stays."""
    index, energy, one_body = pair_index(h.norb, h.packed), h.ecore, []
    own = index.diagonal()
    for spin, between in enumerate((h.two_body[1], h.two_body[1].T)):
        same = h.two_body[2 * spin]
        exchange = same[index[:, None, :], index.T[None]].sum(axis=2)
        field = (same[:, own] + between[:, own]).sum(axis=1)[index] - exchange
        energy += np.trace(h.one_body[spin] + field / 2)
        one_body.append(-h.one_body[spin] - field)
    return one_body, float(energy)


def _pair_matrix(h: BaseHamiltonian, eri: Floats, one: Floats, count: int) -> Floats:
    """W[(p, r), (q, s)] = v_pqrs - v_psrq, with v = (pq|rs) + (h_pq d_rs + d_pq h_rs) / (N - 1)."""
    index, (low, high) = pair_index(h.norb, h.packed), combinations(h.norb, 2).T
    p, r, one = low[:, None], high[:, None], one / (count - 1)

    def element(q: Array, s: Array) -> Floats:
        return np.asarray(
            eri[index[p, q], index[r, s]] + one[p, q] * (r == s) + (p == q) * one[r, s]
        )

    return element(low, high) - element(high, low)


@dataclass(frozen=True)
class SameSpin:
    length: int
    """Of the tuples."""
    matrix: Floats


class FullTerms:
    def __init__(self, h: BaseHamiltonian, layout: Layout, offset: float) -> None:
        self.hamiltonian, self.layout = h, layout
        one_body, constant = _for_holes(h) if layout.are_holes else (list(h.one_body), h.ecore)
        index = pair_index(h.norb, h.packed)
        own = np.ix_(index.diagonal(), index.diagonal())
        self._coulomb = np.ascontiguousarray(h.two_body[1][own])
        exchange = h.two_body[0][index, index.T] * (1 - np.eye(h.norb))
        self._exchange = np.ascontiguousarray(exchange) if h.restricted and exchange.any() else None
        self._energies = [
            self._string_energies(strings, one, eri[own] - eri[index, index.T])
            for strings, one, eri in zip(layout.strings, one_body, h.two_body[::2], strict=True)
        ]
        self._energies[0] += constant - offset
        self.diagonals = [self._diagonal(block) for block in layout.stored_blocks]
        self._is_lattice = is_lattice(h)
        self.same_spin = [self._same_spin(spin, one_body[spin]) for spin in range(layout.sides)]

    @staticmethod
    def _string_energies(strings: Strings, one: Floats, interaction: Floats) -> Floats:
        members = strings.members.T
        energies = one.diagonal()[members].sum(axis=0)
        for n in range(strings.count):
            energies += interaction[members[n], members[:n]].sum(axis=0)
        return np.asarray(energies)

    def _same_spin(self, spin: int, one: Floats) -> SameSpin | None:
        h, count = self.hamiltonian, self.layout.counts[spin]
        if not count:
            return None
        length = 1 if count == 1 or self._is_lattice else 2
        matrix = one.copy() if length == 1 else _pair_matrix(h, h.two_body[2 * spin], one, count)
        np.fill_diagonal(matrix, 0)
        matrix[np.abs(matrix) < _NEGLIGIBLE] = 0
        return SameSpin(length, np.hstack([matrix, -matrix]))

    def opposite(self, kind: type) -> Array | None:
        """[p * norb + q][slot], or None if no such term moves an electron."""
        h = self.hamiltonian
        if self._is_lattice or not min(self.layout.counts):
            return None
        slots = slot_pairs(self.layout.strings[0].orbital_irreps, h.packed)[0]
        matrix: Array = h.two_body[1][np.ix_(pair_index(h.norb, h.packed).ravel(), slots)]
        r, s = pair_orbitals(h.norb, h.packed)
        matrix[:: h.norb + 1, (r == s)[slots]] = 0
        matrix[np.abs(matrix) < _NEGLIGIBLE] = 0
        return np.ascontiguousarray(matrix, kind)

    def _diagonal(self, block: Block) -> BlockDiagonal:
        (alpha, beta), (a, b) = (
            self.layout.strings,
            (self.layout.strings_in(block, s) for s in (0, 1)),
        )
        energies = self._energies[0][a], self._energies[1][b]
        return BlockDiagonal(
            (alpha.members[a], beta.members[b]), energies, self._coulomb, self._exchange
        )
