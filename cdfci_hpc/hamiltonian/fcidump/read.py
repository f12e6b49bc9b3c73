"""Works out a FCIDUMP's dialect, and makes its Hamiltonian."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.fcidump.blocks import Conflict, is_momentum_like
from cdfci_hpc.hamiltonian.fcidump.body import Body, Layout, OutOfRange
from cdfci_hpc.hamiltonian.fcidump.header import Header, read_header
from cdfci_hpc.hamiltonian.fcidump.stream import LineError, open_text, read_records
from cdfci_hpc.hamiltonian.model import Hamiltonian, assemble, check_counts
from cdfci_hpc.hamiltonian.pairs import pair_count
from cdfci_hpc.machine import check_room


class _Reader:
    def __init__(self, path: Path, memory: int | None) -> None:
        self.path, self.memory = path, memory
        self.notes: list[str] = []
        with open_text(path) as stream:
            self.header = header = read_header(stream)
        for key in ("TREL", "COMPLEX"):
            if header.flag(key):
                raise header.error(key, f"{key} marks complex integrals, which are not supported")
        if header.flag("ST"):
            raise header.error(
                "ST", "ST marks a transcorrelated Hamiltonian, which is not Hermitian"
            )
        self.norb = header.integer("NORB")
        self.layout: Layout = "restricted"
        if header.flag("IUHF"):
            self.layout = "sections"
        elif header.flag("UHF"):
            if self.norb % 2:
                raise header.error("NORB", "with UHF, NORB counts spin orbitals and must be even")
            self.layout, self.norb = "interleaved", self.norb // 2
        self.nelec = self._electrons()

    def _electrons(self) -> tuple[int, int]:
        total = self.header.integer("NELEC")
        ms2 = self.header.integer("MS2", total % 2)
        if (total + ms2) % 2:
            if ms2:
                raise self.header.error("MS2", f"NELEC={total} with MS2={ms2} is impossible")
            self.notes.append(f"MS2=0 is impossible with NELEC={total}; MS2=1 is used")
            ms2 = 1
        nelec = (total + ms2) // 2, (total - ms2) // 2
        for key, counts in (("NORB", (1, 0)), ("NELEC", nelec)):
            try:
                check_counts(self.norb, counts)
            except InputError as error:
                raise self.header.error(key, str(error)) from None
        return nelec

    def _read_as(self, layout: Layout, folded: bool) -> Body:
        blocks = 1 if layout == "restricted" else 3
        check_room(8 * blocks * pair_count(self.norb, folded) ** 2, self.memory, "the integrals")
        body = Body(self.norb, layout, folded)
        with open_text(self.path) as stream:
            body.last_line = read_header(stream).length
            read_records(stream, body.last_line + 1, body.add)
        return body

    def _read(self, folded: bool) -> Body:
        """Nothing flags Qiskit's unrestricted files but a full set of indices past NORB."""
        try:
            return self._read_as(self.layout, folded)
        except OutOfRange as error:
            if self.layout != "restricted":
                raise
            out_of_range = error.with_traceback(None)
        try:
            body = self._read_as("offset", folded)
        except InputError:
            raise out_of_range from None
        if np.isnan(body.one_body[1]).all() or any(np.isnan(b.flat).all() for b in body.two_body):
            raise out_of_range
        self.layout = "offset"
        return body

    def _integrals(self) -> tuple[Body, list[Floats]]:
        """8-fold symmetry is assumed unless the header or the integrals speak against it."""
        header = self.header
        if header.flag("IGENERAL") or any(header.integers("SYMLZ")):
            body = self._read(folded=False)
            return body, [block.finish() for block in body.two_body]
        try:
            body = self._read(folded=True)
        except Conflict as error:
            conflict = error.with_traceback(None)
        else:
            four_fold = self._four_fold() if body.two_body[0].may_be_four_fold else None
            return four_fold or (body, [block.finish() for block in body.two_body])
        if four_fold := self._four_fold():
            return four_fold
        raise conflict

    def _four_fold(self) -> tuple[Body, list[Floats]] | None:
        body = self._read(folded=False)
        blocks = [block.finish() for block in body.two_body]
        if not is_momentum_like(blocks[0], self.norb):
            return None
        self.notes.append("the integrals have only 4-fold symmetry, and are read as such")
        return body, blocks

    def _check_complete(self, body: Body, eri: list[Floats]) -> None:
        """A file cut at the end of a line shows only in what is missing."""
        listed = ~np.isnan(body.one_body)
        has_end = body.core is not None or "CORE" in self.header.values
        if body.layout == "sections" and body.zero_lines < 6:
            raise LineError(body.last_line, "the file is cut short: an IUHF block is missing")
        if not listed.any(axis=(1, 2)).all() and not (has_end and np.any(eri[0])):
            raise LineError(body.last_line, "the file is cut short: no one-electron integrals")
        if has_end:
            return
        # Lattice models often have no core line. Molecules, with (11|22) and more, always do.
        is_molecule = np.count_nonzero(eri[0]) > self.norb**2
        if is_molecule and not listed.diagonal(axis1=1, axis2=2).all():
            raise LineError(
                body.last_line, "the file is cut short, among the one-electron integrals"
            )
        self.notes.append("there is no core energy line, so 0 is used; is the file complete?")

    def _labels(self) -> list[int] | None:
        labels = self.header.integers("ORBSYM")
        if self.layout == "interleaved" and labels[::2] == labels[1::2]:
            labels = labels[::2]
        if labels and len(labels) != self.norb:
            self.notes.append(
                f"ORBSYM does not give one label to each of {self.norb} orbitals, and is ignored"
            )
        return labels if len(labels) == self.norb else None

    def hamiltonian(self) -> Hamiltonian:
        body, eri = self._integrals()
        self._check_complete(body, eri)
        lower = np.nan_to_num(body.one_body)
        h1e = lower + np.tril(lower, -1).mT
        ecore = body.core or self.header.real("CORE") or 0.0
        made = assemble(list(h1e), eri, self.nelec, ecore, self._labels())
        return dataclasses.replace(
            made,
            stated_irrep=_stated_irrep(self.header),
            notes=tuple(f"{self.path}: {note}" for note in (*self.notes, *made.notes)),
        )


def _stated_irrep(header: Header) -> str | None:
    """Many writers put 0 or 1 there whatever the state."""
    label = max(header.integers("ISYM"), default=0)
    return str(label) if label > 1 else None


def read_fcidump(path: str | os.PathLike[str], memory: int | None = None) -> Hamiltonian:
    try:
        return _Reader(Path(path), memory).hamiltonian()
    except LineError as error:
        raise InputError(f"{path}, {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
