"""Sorts a FCIDUMP's records into spin blocks, in each of the layouts that writers use."""

from typing import Literal

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.hamiltonian.fcidump.blocks import Conflict, TwoBody, assign
from cdfci_hpc.hamiltonian.fcidump.stream import LineError, Records

Layout = Literal["restricted", "interleaved", "sections", "offset"]
"""interleaved: alpha odd, beta even (Psi4). sections: aa, bb, ab, h-alpha and h-beta, each closed
by a zero line (Molpro). offset: beta indices follow the alpha ones (Qiskit, TREXIO)."""


class OutOfRange(LineError):
    pass


class SpinFlip(LineError):
    pass


_FLIPS = "this integral would flip a spin, and spinors with spin-orbit coupling are not supported"


def _refuse(records: Records, bad: Array, cause: str, kind: type[LineError] = LineError) -> None:
    if bad.any():
        record = records[int(bad.argmax())]
        raise kind(int(record.line), f"indices {' '.join(map(str, record.index))}: {cause}")


class Body:
    def __init__(self, norb: int, layout: Layout, packed: bool) -> None:
        self.norb, self.layout, self.packed = norb, layout, packed
        blocks = 1 if layout == "restricted" else 3
        self.two_body = [TwoBody(norb, packed, same_spin=n != 1) for n in range(blocks)]
        self.one_body = np.full((min(blocks, 2), norb, norb), np.nan)
        self.core: float | None = None
        self.highest_index = norb * (2 if layout in ("interleaved", "offset") else 1)
        self.zero_lines = 0
        self.last_line = 0
        self.last_index = [0, 0, 0, 0]
        """Of the last record, which shows where a file that is cut short ends."""

    def add(self, records: Records) -> None:
        self.last_line, self.last_index = int(records.line[-1]), records.index[-1].tolist()
        highest = self.highest_index
        if records.index.min() < 0 or records.index.max() > highest:
            outside = (records.index.min(axis=1) < 0) | (records.index.max(axis=1) > highest)
            _refuse(records, outside, f"out of range for {highest} orbitals", OutOfRange)
        # Which of the four indices are zero tells what a record is.
        kind = (records.index > 0).view(np.uint32).ravel()
        is_two, is_one, is_core = kind == 0x01010101, kind == 0x0101, kind == 0
        _refuse(records, ~(is_two | is_one | is_core | (kind == 1)), "these name no integral")
        section = self.zero_lines + np.cumsum(is_core) - is_core
        self.zero_lines += int(is_core.sum())
        self._add_two_body(records if is_two.all() else records[is_two], section[is_two])
        self._add_one_body(records[is_one], section[is_one])
        self._add_core(records[is_core & (section >= 5 if self.layout == "sections" else True)])

    def _split(self, index: Array) -> tuple[Array, Array]:
        """Orbitals from 0, and their spins."""
        if self.layout == "interleaved":
            return (index - 1) // 2, (index - 1) % 2
        return (index - 1) % self.norb, (index - 1) // self.norb

    def _add_two_body(self, records: Records, section: Array) -> None:
        if self.layout == "restricted":
            self.two_body[0].add(records.index - 1, records)
            return
        orbitals, spins = self._split(records.index)
        keeps_spin = (spins[:, 0] == spins[:, 1]) & (spins[:, 2] == spins[:, 3])
        _refuse(records, ~keeps_spin & (records.value != 0), _FLIPS, SpinFlip)
        block = spins[:, 0] + spins[:, 2]
        if self.layout == "sections":
            _refuse(records, section > 2, "a two-electron integral after the third IUHF block")
            block = np.array([0, 2, 1])[section]
        beta_first = spins[:, 0] > spins[:, 2]
        orbitals[beta_first] = orbitals[beta_first][:, [2, 3, 0, 1]]
        for number, target in enumerate(self.two_body):
            chosen = keeps_spin & (block == number)
            target.add(orbitals[chosen], records[chosen])

    def _add_one_body(self, records: Records, section: Array) -> None:
        orbitals, spins = self._split(records.index[:, :2])
        keeps_spin = spins[:, 0] == spins[:, 1]
        _refuse(records, ~keeps_spin & (records.value != 0), _FLIPS, SpinFlip)
        spin = spins[:, 0]
        if self.layout == "sections":
            spin = section - 3
            _refuse(records, (spin < 0) | (spin > 1), "not in the fourth or fifth IUHF block")
        at = (spin * self.norb + orbitals.max(axis=1)) * self.norb + orbitals.min(axis=1)
        assign(self.one_body.reshape(-1), at[keeps_spin], records[keeps_spin])

    def _add_core(self, records: Records) -> None:
        for n, value in enumerate(records.value.tolist()):
            # A zero line may only be a separator or an end mark.
            if self.core and value and abs(value - self.core) > 1e-9:
                raise Conflict(records[n], self.core)
            self.core = self.core or value
