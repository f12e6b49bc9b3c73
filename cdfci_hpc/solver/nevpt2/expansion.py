"""A state as three-particle density matrices take it: plain determinants, the largest first."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from pyscf import ao2mo
from pyscf.fci import cistring, direct_spin1

from cdfci_hpc.arrays import Array, Floats, Keys, unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.axial import in_real_orbitals
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.kernel.triples import MOST_FOR_TRIPLES
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.solver.properties.determinants import Stored
from cdfci_hpc.solver.tuning import Perturbers


def active_integrals(h: BaseHamiltonian) -> tuple[Floats, Floats]:
    real = in_real_orbitals(h)
    return real.one_body[0], ao2mo.restore(1, real.two_body[0], h.norb)


@dataclass(frozen=True)
class Expansion:
    keys: Keys
    c: Floats
    """Normalised."""
    irreps: Array
    """Of the orbitals. All determinants have the same product of them."""
    is_mirrored: bool
    """Swapping the spins gives the same state."""
    lost_weight: float = 0.0

    @staticmethod
    def of(keys: Keys, c: Floats, irreps: Array, is_mirrored: bool) -> "Expansion":
        if len(irreps) > MOST_FOR_TRIPLES:
            raise InputError(f"three-particle matrices take at most {MOST_FOR_TRIPLES} orbitals")
        order = np.argsort(-np.abs(c), kind="stable")[: np.count_nonzero(c)]
        keys, usable = keys[order], 0
        for bit in (1 << n for n in range(int(irreps.max()).bit_length())):
            mask = np.uint64(sum(1 << int(p) for p in np.flatnonzero(irreps & bit)))
            odd = np.bitwise_count(keys & mask).sum(axis=(1, 2), dtype=np.uint8) % 2
            usable |= bit * bool(odd.min() == odd.max())
        return Expansion(keys, c[order] / np.linalg.norm(c), irreps & usable, is_mirrored)

    @staticmethod
    def of_state(stored: Stored, h: BaseHamiltonian) -> "Expansion":
        irreps = np.array((h.axis or h).symmetry.irreps)
        return Expansion.of(*stored.plain(), irreps, stored.spin_flip != 0)

    def without(self, weight: float) -> "Expansion":
        """Less its smallest determinants, up to this weight. Equal ones stay together."""
        tail = np.searchsorted(np.cumsum(self.c[::-1] ** 2), min(weight, 0.5))
        floor = abs(self.c[len(self.c) - 1 - tail]) * (1 - 1e-9)
        c = self.c[: np.count_nonzero(np.abs(self.c) >= floor)]
        lost = self.lost_weight + float(self.c[len(c) :] @ self.c[len(c) :])
        return dataclasses.replace(
            self, keys=self.keys[: len(c)], c=c / np.linalg.norm(c), lost_weight=lost
        )

    def screened(self, error: float) -> tuple["Expansion", float]:
        """With the epsilon that suits this error of its energy."""
        if len(self.c) <= Perturbers.UNSCREENED:
            return self, 0.0
        return self.without(Perturbers.LOST_WEIGHT * error), Perturbers.EPSILON * error

    @property
    def electrons(self) -> int:
        return int(np.bitwise_count(self.keys[0]).sum())

    def mean_field(self, eri: Floats) -> Floats:
        """Of its orbitals' occupations."""
        norb = len(self.irreps)
        occupations = sum(
            self.c[n : n + PIECE] ** 2 @ unpack_keys(self.keys[n : n + PIECE], norb).sum(axis=1)
            for n in range(0, len(self.c), PIECE)
        )
        coulomb, exchange = (np.einsum(f"{x},k", eri, occupations) for x in ("pqkk", "pkkq"))
        return np.asarray((coulomb - exchange / 2) * (self.irreps[:, None] == self.irreps))

    def lower_matrices(self, three: Floats) -> tuple[Floats, Floats]:
        """Of one and two particles. They are traces of that of three, if there are so many."""
        norb, electrons = len(self.irreps), self.electrons
        if electrons > 2:
            two = np.einsum("psqtrr->psqt", three) / (electrons - 2)
            return np.einsum("psqq->ps", two) / (electrons - 1), two
        strings, nelec = (
            self.keys[:, :, 0].T.astype(np.int64, order="C"),
            np.bitwise_count(self.keys[0, :, 0]),
        )
        counts = nelec.tolist()
        array = np.zeros([cistring.num_strings(norb, n) for n in counts])
        array[tuple(map(cistring.strs2addr, (norb, norb), counts, strings))] = self.c
        one, two = direct_spin1.make_rdm12(array, norb, counts)
        return one, two
