"""Collects a FCIDUMP's integrals in place, and notices repeats that disagree."""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.fcidump.stream import LineError, Records
from cdfci_hpc.hamiltonian.pairs import pair_count, pair_index, pair_orbitals, row_blocks

AGREEMENT = 1e-7
"""Repeats may differ by this much: writers round, and transform each copy on its own."""


class Conflict(LineError):
    def __init__(self, record: Records, other: float) -> None:
        indices = " ".join(map(str, record.index))
        super().__init__(
            int(record.line),
            f"{float(record.value)!r} for {indices} conflicts with {other!r} for an equal integral "
            "elsewhere: the file is damaged, or its Hamiltonian is not Hermitian",
        )


def assign(target: Floats, at: Array, records: Records) -> None:
    """Into a flat array in which NaN means unset."""
    earlier = target[at]
    target[at[::-1]] = records.value[::-1]
    earlier = np.where(np.isnan(earlier), target[at], earlier)
    differs = np.abs(earlier - records.value) > AGREEMENT
    if differs.any():
        first = int(differs.argmax())
        raise Conflict(records[first], float(earlier[first]))


class TwoBody:
    """One block. Each integral is kept at the highest of the places that symmetry makes equal."""

    def __init__(self, norb: int, packed: bool, same_spin: bool) -> None:
        self.norb, self.packed, self.same_spin = norb, packed, same_spin
        self.pairs = pair_count(norb, packed)
        self.flat = np.full(self.pairs * self.pairs, np.nan)
        self.exchange_forms = np.zeros((2, norb, norb), bool)
        """Whether (pq|pq), and whether (pq|qp), was listed."""

    def place(self, p: Array, q: Array, r: Array, s: Array) -> Array:
        index = pair_index(self.norb, self.packed)
        equal = [(index[p, q], index[r, s])]
        if not self.packed:
            equal.append((index[q, p], index[s, r]))
        if self.same_spin:
            equal += [(right, left) for left, right in equal]
        return np.asarray(np.maximum.reduce([left * self.pairs + right for left, right in equal]))

    def add(self, orbitals: Array, records: Records) -> None:
        p, q, r, s = orbitals.T
        assign(self.flat, self.place(p, q, r, s), records)
        for form, listed in enumerate(((p == r) & (q == s), (p == s) & (q == r))):
            listed &= records.value != 0
            self.exchange_forms[form, np.maximum(p, q)[listed], np.minimum(p, q)[listed]] = True

    @property
    def may_be_four_fold(self) -> bool:
        """Orbitals that carry momentum have (pq|qp) without (pq|pq); real ones have both."""
        return bool((self.exchange_forms[1] & ~self.exchange_forms[0]).any())

    def finish(self) -> Floats:
        matrix = self.flat.reshape(self.pairs, self.pairs)
        p, q = pair_orbitals(self.norb, self.packed)
        for rows in row_blocks(self.pairs):
            if not self.packed:
                matrix[rows] = self.flat[self.place(p[rows, None], q[rows, None], p, q)]
            elif self.same_spin:
                matrix[rows, rows.start :] = np.fmax(
                    matrix[rows, rows.start :], matrix[rows.start :, rows].T
                )
        for rows in row_blocks(self.pairs):
            np.copyto(matrix[rows], 0.0, where=np.isnan(matrix[rows]))
        return matrix
