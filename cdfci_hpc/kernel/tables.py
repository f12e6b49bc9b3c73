"""The integrals as the kernel takes them."""

from typing import Protocol

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.library import Control, check, ffi, library, owned, pointer


class IntegralArrays(Protocol):
    @property
    def norb(self) -> int: ...
    @property
    def packed(self) -> bool: ...
    @property
    def one_body(self) -> tuple[Floats, Floats]: ...
    @property
    def two_body(self) -> tuple[Floats, Floats, Floats]: ...


class Description:
    """A Hamiltonian with the electrons, symmetry and spin penalty of one calculation."""

    def __init__(
        self, integrals: IntegralArrays, reference: Keys, irreps: Array, spin_penalty: float = 0.0
    ) -> None:
        self.lib = library(integrals.norb)
        self.norb, self.reference = integrals.norb, reference
        self._arrays = (integrals.one_body, integrals.two_body, irreps.astype(np.uint8))
        self.native = ffi.new(
            "cdfci_integrals *",
            {
                "norb": integrals.norb,
                "nelec": np.bitwise_count(reference).sum(axis=1).tolist(),
                "packed": integrals.packed,
                "h1e": [pointer(block) for block in self._arrays[0]],
                "eri": [pointer(block) for block in self._arrays[1]],
                "irrep": pointer(self._arrays[2]),
                "reference": reference.tolist(),
                "spin_penalty": spin_penalty,
            },
        )

    @property
    def table_bytes(self) -> int:
        return int(self.lib.cdfci_tables_bytes(self.native))


class Tables:
    """The rearranged integrals, in a zeroed buffer that other processes may share."""

    def __init__(self, description: Description, buffer: Array) -> None:
        self.description, self._buffer = description, buffer  # which must outlive the tables
        self.lib, self.norb = description.lib, description.norb
        handle = self.lib.cdfci_tables_open(description.native, pointer(buffer))
        self.native = owned(handle, self.lib.cdfci_tables_free)

    @property
    def largest_element(self) -> float:
        return float(self.lib.cdfci_tables_largest(self.native))

    @property
    def move_both_spins(self) -> bool:
        """Whether any element of H moves an alpha and a beta electron."""
        return bool(self.lib.cdfci_tables_move_both_spins(self.native))

    def fill(self, control: Control) -> None:
        check(self.lib.cdfci_tables_fill(self.native, self.description.native, control.native))

    def sort(self, control: Control) -> None:
        check(self.lib.cdfci_tables_sort(self.native, control.native))


IN_KET, BEYOND_KET, _WHOLE_ROW = 1, 2, 3


def add_energies_from_nothing(
    plain: Description,
    spin_flip: int,
    bra: tuple[Keys, Floats],
    ket: tuple[Keys, Floats],
    block: int,
    pending: Array,
    parts: Floats,
    control: Control,
) -> None:
    """parts[block] += c.Hc without the core energy and c.c, sharing nothing with the solver."""
    vectors = [(pointer(keys), pointer(c), len(c)) for keys, c in (bra, ket)]
    sums = (block, pointer(pending), pointer(parts))
    check(
        plain.lib.cdfci_verify(
            plain.native, spin_flip, *vectors, bra[1].shape[1], *sums, control.native
        )
    )


def rows_from_nothing(
    plain: Description, spin_flip: int, keys: Keys, ket: tuple[Keys, Floats], control: Control
) -> Floats:
    """H c on these determinants, by the same code."""
    ones, pending = np.ones((len(keys), ket[1].shape[1])), np.full(len(keys), _WHOLE_ROW, np.uint8)
    parts = np.zeros((len(keys), 2, ones.shape[1]))
    add_energies_from_nothing(plain, spin_flip, (keys, ones), ket, 1, pending, parts, control)
    return parts[:, 0] / 2
