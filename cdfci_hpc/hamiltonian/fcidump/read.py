"""Works out a FCIDUMP's dialect, and makes its Hamiltonian."""

import contextlib
import dataclasses
import os
from pathlib import Path

import numpy as np

from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.fcidump import spin_orbitals
from cdfci_hpc.hamiltonian.fcidump.body import Layout, OutOfRange, SpinFlip
from cdfci_hpc.hamiltonian.fcidump.completeness import check_complete
from cdfci_hpc.hamiltonian.fcidump.header import Header, read_header
from cdfci_hpc.hamiltonian.fcidump.integrals import Integrals, read_integrals
from cdfci_hpc.hamiltonian.fcidump.stream import LineError, open_text
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, assemble, check_counts


class _FcidumpReader:
    def __init__(self, path: Path, memory: int | None) -> None:
        self.path, self.memory = path, memory
        self.notes: list[str] = []
        self._has_one_kind = False
        with open_text(path) as stream:
            self.header = header = read_header(stream)
        if header.flag("TREL"):
            raise header.error("TREL", "TREL marks complex integrals, which are not supported")
        if header.flag("ST"):
            raise header.error(
                "ST", "ST marks a transcorrelated Hamiltonian, which is not Hermitian"
            )
        self.stated_orbitals = header.integer("NORB")
        self.nelec = self._electrons()

    def _electrons(self) -> tuple[int, int]:
        total = self.header.integer("NELEC")
        ms2 = self.header.integer("MS2", total % 2)
        if (total + ms2) % 2:
            if ms2:
                raise self.header.error("MS2", f"NELEC={total} with MS2={ms2} is impossible")
            self.notes.append(f"MS2=0 is impossible with NELEC={total}; MS2=1 is used")
            ms2 = 1
        return (total + ms2) // 2, (total - ms2) // 2

    def _read_as(self, layout: Layout, norb: int) -> Integrals:
        for key, counts in (("NORB", (1, 0)), ("NELEC", self.nelec)):
            try:
                check_counts(norb, counts)
            except InputError as error:
                raise self.header.error(key, str(error)) from None
        is_general = any(map(self.header.flag, ("IGENERAL", "KSYM")))
        is_general |= any(self.header.integers("SYMLZ"))
        return read_integrals(self.path, norb, layout, is_general, self.memory)

    def _as_spin_orbitals(self) -> Integrals:
        """NORB counts both spins, which alternate or follow each other."""
        if self.stated_orbitals % 2:
            raise self.header.error("NORB", "NORB is odd, so it cannot count spin orbitals")
        try:
            return self._read_as("interleaved", self.stated_orbitals // 2)
        except SpinFlip as error:
            flip = error.with_traceback(None)
        with contextlib.suppress(SpinFlip):
            return self._read_as("offset", self.stated_orbitals // 2)
        raise flip

    def _flagged_uhf(self) -> Integrals:
        """TREXIO's writer sets the flag for every open shell, in spatial orbitals too."""
        try:
            return self._as_spin_orbitals()
        except LineError as error:
            refusal = error.with_traceback(None)
        found = self._read_as("restricted", self.stated_orbitals)
        if not spin_orbitals.are_spatial(found.h1e[0], found.eri[0], found.body.packed):
            raise refusal
        return found

    def _flagged_iuhf(self) -> Integrals:
        """Molpro's blocks, or spin orbitals with no lines between blocks, as DIRAC writes them."""
        try:
            return self._read_as("sections", self.stated_orbitals)
        except LineError as error:
            refusal = error.with_traceback(None)
        try:
            return self._as_spin_orbitals()
        except SpinFlip:
            raise InputError(
                f"{refusal}; nor are these spin orbitals, and spinors that mix the spins are not "
                "supported"
            ) from None
        except LineError:
            raise refusal from None

    def _fill_once(self, what: str) -> None:
        """Electrons of one kind in any spin orbitals are the problem as the file states it."""
        self.nelec, self._has_one_kind = (sum(self.nelec), 0), True
        self.notes.append(
            f"the integrals are over {what}; each holds at most one electron, and the spin is "
            "unknown"
        )

    def _as_hidden_spin_orbitals(self, layout: Layout) -> Integrals:
        """MS2 = NELEC then says that all electrons are of one kind, and nothing of their spin."""
        total, norb = sum(self.nelec), self.stated_orbitals
        is_any_spin = min(self.nelec) == 0
        if is_any_spin:
            self.nelec = (total + 1) // 2, total // 2
        found = self._read_as(layout, norb // 2)
        if is_any_spin and not spin_orbitals.are_spin_free(found.h1e, found.eri):
            del found
            self._fill_once("spin orbitals")
            return self._read_as("restricted", norb)
        self.notes.append("the integrals are over spin orbitals, and are read as such")
        return found

    def _unflagged(self) -> Integrals:
        """Only the integrals show spin orbitals, or Qiskit's full set of indices past NORB."""
        norb = self.stated_orbitals
        try:
            found = self._read_as("restricted", norb)
        except OutOfRange as error:
            refusal = error.with_traceback(None)
        else:
            if layout := spin_orbitals.hidden_layout(found.eri[0], norb, found.body.packed):
                del found
                return self._as_hidden_spin_orbitals(layout)
            if spin_orbitals.are_spinors(found.eri[0], norb, found.body.packed):
                self._fill_once("spinors that mix the spins")
            return found
        with contextlib.suppress(InputError):
            found = self._read_as("offset", norb)
            if not np.isnan(found.body.one_body[1]).all() and all(map(np.any, found.eri)):
                return found
        raise refusal

    def _labels(self, layout: Layout, norb: int) -> list[int] | None:
        labels = self.header.integers("ORBSYM")
        halves = (
            (labels[::2], labels[1::2])
            if layout == "interleaved"
            else (labels[:norb], labels[norb:])
        )
        if layout != "restricted" and halves[0] == halves[1] and len(labels) != norb:
            labels = halves[0]
        if labels and len(labels) != norb:
            self.notes.append(
                f"ORBSYM does not give one label to each of {norb} orbitals, and is ignored"
            )
        return labels if len(labels) == norb else None

    def hamiltonian(self) -> BaseHamiltonian:
        header = self.header
        if header.flag("IUHF"):
            found = self._flagged_iuhf()
        else:
            found = self._flagged_uhf() if header.flag("UHF") else self._unflagged()
        body, h1e, eri = found.body, found.h1e, found.eri
        self.notes += [*found.notes, *check_complete(body, eri, "CORE" in header.values)]
        if spin_orbitals.are_spin_free(h1e, eri):
            h1e, eri = h1e[:1], eri[:1]
        if self._has_one_kind:  # as unrestricted integrals, so that no spin is claimed
            h1e = [h1e[0], np.zeros_like(h1e[0])]
        ecore = body.core or header.real("CORE") or 0.0
        made = assemble(h1e, eri, self.nelec, ecore, self._labels(body.layout, body.norb))
        stated = _stated_irrep(header)
        return dataclasses.replace(
            made,
            stated_irrep=stated if stated in made.symmetry.names else None,
            notes=tuple(f"{self.path}: {note}" for note in (*self.notes, *made.notes)),
        )


def _stated_irrep(header: Header) -> str | None:
    """Many writers put 0 or 1 there whatever the state. NWChem puts the order of the group, and is
    known by the ORBSYM that follows on the same line."""
    label, keys = max(header.integers("ISYM"), default=0), list(header.values)
    is_nwchem = (
        "ORBSYM" in keys[1:]
        and keys[keys.index("ORBSYM") - 1] == "ISYM"
        and header.lines["ISYM"] == header.lines["ORBSYM"] != header.lines["NORB"]
        and label >= max(header.integers("ORBSYM"), default=0)
    )
    return str(label) if label > 1 and not is_nwchem else None


def read_fcidump(path: str | os.PathLike[str], memory: int | None = None) -> BaseHamiltonian:
    try:
        return _FcidumpReader(Path(path), memory).hamiltonian()
    except InputError as error:
        raise InputError(
            f"{path}{',' if str(error).startswith('line ') else ':'} {error}"
        ) from None
