"""The Z2 symmetries that the integrals obey. Labels from a file or from PySCF only name them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.pairs import pair_orbitals, row_blocks

NOISE = 1e-8
"""Integrals this small do not break a symmetry. They move an energy in second order only."""
LABELLED_NOISE = 1e-6
"""The same where labels claim the symmetry, since an SCF leaves more noise than rounding does."""
MOST_GENERATORS = 7
_TOTALLY_SYMMETRIC = ("a", "ag", "a1", "a'")


def parities(irreps: Array, masks: Sequence[int]) -> Array:
    """The irreps in the subgroup whose generators are these products of the old ones."""
    bits = (np.bitwise_count(irreps & mask).astype(int) % 2 << n for n, mask in enumerate(masks))
    return np.asarray(sum(bits, np.zeros_like(irreps)))


@dataclass(frozen=True)
class Symmetry:
    irreps: tuple[int, ...]
    """Per orbital, one bit a generator. The irrep of a determinant is their XOR."""
    named_bits: int
    """How many of the low bits the labels describe. The rest were found from the integrals."""
    names: Mapping[str, int]

    def named_part(self, irrep: int) -> int:
        return irrep & ((1 << self.named_bits) - 1)

    def name(self, irrep: int) -> str | None:
        return next((n for n, bits in self.names.items() if bits == self.named_part(irrep)), None)

    @property
    def order(self) -> int:
        return 1 << max(self.irreps).bit_length()

    def subgroup(self, masks: Sequence[int], name: str | None) -> "Symmetry":
        """With these products of the generators. Its one state that will be solved has `name`."""
        irreps = parities(np.array(self.irreps), masks)
        return Symmetry(tuple(irreps.tolist()), 0, {} if name is None else {name: 0})

    def resolve(self, name: str) -> int:
        for known, bits in self.names.items():
            if known.lower() == name.lower():
                return bits
        is_numbered = bool(self.names) and all(known.isdecimal() for known in self.names)
        if is_numbered and name.lower() in _TOTALLY_SYMMETRIC:
            return 0
        choice = (
            f"use one of {', '.join(self.names)}" if self.names else "the orbitals have no labels"
        )
        raise InputError(f"state.irrep: there is no irrep {name!r}; {choice}")


class _Generators:
    """The sets of orbitals whose occupation keeps its parity under the terms seen so far."""

    def __init__(self, sets: Array) -> None:
        self.sets = sets.astype(bool)

    def keep(self, *orbitals: int) -> None:
        """Keeps the combinations that hold an even number of these orbitals."""
        odd = np.flatnonzero(self.sets[:, orbitals].sum(axis=1) % 2)
        if len(odd):
            self.sets[odd[1:]] ^= self.sets[odd[0]]
            self.sets = np.delete(self.sets, odd[0], axis=0)

    def codes(self) -> Array:
        """A number per orbital, such that a term is allowed if those of its orbitals cancel."""
        salt = np.array([hash((n, n * n)) for n in range(1, len(self.sets) + 1)], np.int64)
        return np.asarray(np.bitwise_xor.reduce(self.sets * salt[:, None], axis=0, initial=0))

    def obey(
        self, h1e: Iterable[Floats], eri: Iterable[Floats], packed: bool, noise: float
    ) -> None:
        for matrix in h1e:
            for i, j in np.argwhere(np.abs(np.tril(matrix, -1)) > noise):
                self.keep(i, j)
        p, q = pair_orbitals(self.sets.shape[1], packed)
        for matrix in eri:
            for rows in row_blocks(len(p)):
                left, right = np.nonzero(np.abs(matrix[rows]) > noise)
                left += rows.start
                while len(self.sets):
                    codes = self.codes()
                    pair_codes = codes[p] ^ codes[q]
                    broken = pair_codes[left] != pair_codes[right]
                    left, right = left[broken], right[broken]
                    if not len(left):
                        break
                    self.keep(p[left[0]], q[left[0]], p[right[0]], q[right[0]])


def _bit_sets(irreps: Array) -> Array:
    return np.asarray(irreps >> np.arange(int(irreps.max()).bit_length())[:, None] & 1)


def _numbers(sets: Array) -> Array:
    return np.asarray((sets.astype(int) << np.arange(len(sets))[:, None]).sum(axis=0))


def _independent(known: Array, candidates: Array) -> list[Array]:
    """The candidates that are no product of earlier ones, `known`, or the set of all orbitals."""
    pivots: list[int] = []
    chosen = []
    for number, row in enumerate([np.ones(known.shape[1]), *known, *candidates]):
        bits = int.from_bytes(np.packbits(row.astype(bool)).tobytes())
        for pivot in pivots:
            bits = min(bits, bits ^ pivot)
        if bits:
            pivots.append(bits)
            if number > len(known):
                chosen.append(row)
    return chosen


def _readings(labels: Array, names: Mapping[str, int] | None) -> list[tuple[Array, dict[str, int]]]:
    """The numberings in which a product of irreps is an XOR: PySCF's, and those that start at 1."""
    if names is not None:
        return [(labels, dict(names))]
    readings = []
    for irreps, first in ((labels - 1, 1), (labels % 10, 0)):
        says_as_much = irreps.any() or labels.min() == first
        if first <= labels.min() and irreps.max() < 8 and says_as_much:
            count = 1 << int(irreps.max()).bit_length()
            readings.append((irreps, {str(bits + first): bits for bits in range(count)}))
    return readings


def find_symmetry(
    h1e: Sequence[Floats],
    eri: Sequence[Floats],
    packed: bool,
    labels: Sequence[int] | None,
    names: Mapping[str, int] | None = None,
) -> tuple[Symmetry, bool]:
    """The symmetry of the distinct blocks given, and whether the labels, if any, hold."""
    norb = len(h1e[0])
    found = _Generators(np.eye(norb))
    found.obey(h1e, eri, packed, NOISE)

    def holds(sets: Array) -> bool:
        if not _independent(found.sets, sets):
            return True
        claimed = _Generators(sets)
        claimed.obey(h1e, eri, packed, LABELLED_NOISE)
        return len(claimed.sets) == len(sets)

    named: Array = np.zeros((0, norb), bool)
    table: dict[str, int] = {}
    if labels is not None:
        given = np.array(labels)
        reading = next((r for r in _readings(given, names) if holds(_bit_sets(r[0]))), None)
        if reading is not None:
            named, table = _bit_sets(reading[0]), reading[1]
        elif names is None:
            named, table = _any_numbering(found, given)
    sets = np.array([*named, *_independent(named, found.sets)][:MOST_GENERATORS]).reshape(-1, norb)
    symmetry = Symmetry(tuple(_numbers(sets).tolist()), len(named), table)
    return symmetry, labels is None or bool(table)


def _any_numbering(found: _Generators, labels: Array) -> tuple[Array, dict[str, int]]:
    """Labels hold if symmetries tell just their classes apart. The lowest is the trivial irrep."""
    classes, firsts, class_of = np.unique(labels, return_index=True, return_inverse=True)
    constant = _Generators(found.sets)
    constant.keep(int(firsts[0]))
    for orbital, first in enumerate(firsts[class_of]):
        constant.keep(orbital, int(first))
    if len(constant.sets) <= MOST_GENERATORS:
        irreps = _numbers(constant.sets)[firsts].tolist()
        if len(set(irreps)) == len(classes):
            return constant.sets, dict(zip(map(str, classes), irreps, strict=True))
    return constant.sets[:0], {}
