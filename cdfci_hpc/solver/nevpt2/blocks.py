"""The nonzero blocks of a three-particle matrix over spin orbitals, one after the other.

Only those with more alpha than beta electrons are held. Swapping the spins of the state gives the
others, which add to the same places.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.triples import Tuples
from cdfci_hpc.solver.nevpt2.spin_orbitals import Grouping, masks_of, tuples_by_irrep

_AT_ONCE = 1 << 21
"""Elements that are unpacked together."""


@dataclass(frozen=True)
class SpinBlock:
    """Its axes are the ket's tuples, the bra's triples, and any dressed annihilators."""

    offset: int
    kets: Array
    bras: Array
    dressed: Array
    """Empty if a ket's tuple has three spin orbitals itself."""

    @property
    def row_size(self) -> int:
        return len(self.bras) * max(len(self.dressed), 1)

    def add_to(self, whole: Floats, sums: Floats) -> None:
        """whole[p, s, q, t, r, u] += <p+ q+ r+ u t s>, where a dressed s stands last."""
        norb, flat = len(whole), whole.reshape(-1)
        strides, step = norb ** np.arange(5, -1, -1), max(_AT_ONCE // self.row_size, 1)
        dressed = self.dressed[:, None] if len(self.dressed) else np.zeros((1, 0), int)
        ket_spins = np.append(self.kets[0], dressed[0]) // norb
        pairings = [
            (order, round(np.linalg.det(np.eye(3)[list(order)])))
            for order in itertools.permutations(range(3))
            if (self.bras[0, list(order)] // norb == ket_spins).all()
        ]
        placings = [p for p in itertools.permutations(range(3)) if not (len(self.dressed) and p[2])]
        for first in range(0, len(self.kets), step):
            kets, at = self.kets[first : first + step] % norb, self.offset + first * self.row_size
            values = sums[at : at + len(kets) * self.row_size].reshape(
                len(kets), len(self.bras), -1
            )
            for (order, sign), placing in itertools.product(pairings, placings):
                created, removed = (strides[n::2][list(placing)] for n in (0, 1))
                rows = (kets @ removed[: kets.shape[1]])[:, None, None]
                last = dressed % norb @ removed[kets.shape[1] :]
                flat[rows + (self.bras[:, order] % norb @ created)[:, None] + last] += sign * values


class Blocks:
    def __init__(self, irreps: Array) -> None:
        self.norb, self.size = len(irreps), 0
        self._triples = [tuples_by_irrep(3 - beta, beta, irreps) for beta in (0, 1)]
        self.columns = np.zeros((2 * self.norb,) * 3, np.uint32)
        """Each triple's place among the bras of its blocks."""
        self.plain, self.dressed = list[SpinBlock](), list[list[SpinBlock]]()
        """The latter by the spin and the irrep of the dressed annihilators."""
        for own in (own for by_irrep in self._triples for own in by_irrep.values()):
            self.columns[tuple(own.T)] = np.arange(len(own))
            self.plain.append(self._next(own, own, np.zeros(0, int)))
        self.plain_size, self.size = self.size, 0
        pairs = [tuples_by_irrep(2 - beta, beta, irreps) for beta in (0, 1)]
        for spin in (0, 1):
            for irrep, dressed in tuples_by_irrep(1 - spin, spin, irreps).items():
                found = [
                    self._next(kets, bras, dressed[:, 0])
                    for beta in range(2 - spin)
                    for product, kets in pairs[beta].items()
                    if (bras := self._triples[beta + spin].get(product ^ irrep)) is not None
                ]
                self.dressed += [found] * bool(found)

    def _next(self, kets: Array, bras: Array, dressed: Array) -> SpinBlock:
        block = SpinBlock(self.size, kets, bras, dressed)
        self.size += len(kets) * block.row_size
        return block

    def tuples(self, blocks: list[SpinBlock], grouping: Grouping) -> Tuples:
        masks = masks_of(np.concatenate([block.kets for block in blocks]), self.norb)
        offsets = [b.offset + b.row_size * np.arange(len(b.kets)) for b in blocks]
        return Tuples(masks, grouping.of(masks), np.concatenate(offsets))

    def unpacked(self, blocks: list[SpinBlock], sums: Floats) -> Floats:
        whole = np.zeros((self.norb,) * 6)
        for block in blocks:
            block.add_to(whole, sums)
        return whole
