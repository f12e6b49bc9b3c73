"""The lines of one geometry: a charge and multiplicity, the atoms, and their variables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.job.geometry import z_matrix
from cdfci_hpc.job.geometry.atoms import (
    BOHR_IN_ANGSTROM,
    Atom,
    atom_name,
    is_dummy,
    nuclear_charge,
)
from cdfci_hpc.job.quantities import number

CHARGE_LINE = re.compile(r"\s*([-+]?[0-9]{1,3})[\s,]+([1-9][0-9]?)\s*")
_MOST_ATOMS = 1000
"""Far more than an SCF with exact integrals can do. Later steps take the square of this."""
_NAME = r"[A-Za-z_]\w*"
_DEFINITION = re.compile(rf"({_NAME})(?:\s*=\s*(.*)|\s+([-+.\d][^\s,]*(?:,\d+)?))")
_HEADING = re.compile(r"(?i)(variables|constants):?")


@dataclass(frozen=True)
class Geometry:
    atoms: tuple[Atom, ...]
    charge: int | None
    multiplicity: int | None
    units: dict[str, str]
    """Of each variable that an atom uses, by its name in lower case."""


def _fields(line: str) -> list[str]:
    """Where blanks part the numbers, a comma between digits would be a decimal mark."""
    name, *rest = re.split(r"[\s,]+", re.sub(r"\s+:", ":", line), maxsplit=1)
    numbers = re.sub(r"\s+,\s*|,\s+", " , ", "".join(rest))
    has_decimal_comma = re.search(r"\d,\d", numbers) and re.search(r"[^\s,]\s+[^\s,]", numbers)
    return [name, *(numbers if has_decimal_comma else numbers.replace(",", " ")).split()]


class _AtomReader:
    def __init__(self, unit: str, scanned: Mapping[str, str]) -> None:
        self.length_unit = "bohr" if unit == "bohr" else "Å"
        self.scanned = {name.lower(): text for name, text in scanned.items()}
        self.defined: dict[str, float] = {}
        self.units: dict[str, str] = {}
        self.labels: list[str] = []
        self.scatter: list[Floats] = []
        self.names: dict[int, str] = {}
        """By place in `scatter`, without the dummies."""

    def define(self, name: str, text: str) -> None:
        if name.lower() in self.defined:
            raise ValueError(f"{name} is defined twice")
        self.defined[name.lower()] = number(text)

    def _value_of(self, text: str, unit: str) -> float:
        if not (variable := re.fullmatch(rf"([-+]?)({_NAME})", text)):
            return number(text)
        name = variable[2].lower()
        if name not in self.scanned and name not in self.defined:
            raise ValueError(f"{variable[2]} has no value: define it below the atoms, or in `scan`")
        self.units[name] = unit
        value = number(self.scanned[name]) if name in self.scanned else self.defined[name]
        return -value if variable[1] == "-" else value

    def place(self, line: str, is_z_matrix: bool) -> None:
        label, *fields = _fields(line)
        if not is_dummy(label):
            self.names[len(self.scatter)] = atom_name(label)
        if is_z_matrix:
            units = iter((self.length_unit, "degrees", "degrees"))
            position = z_matrix.position(
                fields, self.labels, self.scatter, lambda text: self._value_of(text, next(units))
            )
        elif len(fields) == 3:
            position = np.array([self._value_of(text, self.length_unit) for text in fields])
        else:
            raise ValueError("expected an element and x y z")
        self.labels.append(label)
        self.scatter.append(position)

    def atoms(self) -> tuple[Atom, ...]:
        if not any(map(nuclear_charge, self.names.values())):
            raise ValueError("there are no atoms" + " but ghosts and dummies" * bool(self.scatter))
        rows = list(self.names)
        positions = np.array(self.scatter)[rows]
        positions /= 1 if self.length_unit == "bohr" else BOHR_IN_ANGSTROM
        if np.abs(positions).max() > 1e6:
            raise ValueError("a coordinate is beyond a million bohr")
        distances = np.linalg.norm(positions[:, None] - positions, axis=2)
        for later, earlier in np.argwhere(np.tril(distances < 0.05, -1)):
            raise ValueError(
                f"atoms {rows[earlier] + 1} and {rows[later] + 1} are in the same place"
            )
        return tuple(
            (name, (x, y, z))
            for name, (x, y, z) in zip(self.names.values(), positions.tolist(), strict=True)
        )


def parse_geometry(text: str, unit: str, scanned: Mapping[str, str] | None = None) -> Geometry:
    """A value in `scanned` takes the place of the geometry's own for that variable."""
    lines = [line.strip() for line in re.split(r"[\n;]", re.sub(r"[#!].*", "", text))]
    lines = [line for line in lines if line and not _HEADING.fullmatch(line)]
    charge = multiplicity = None
    if len(lines) > 4 * _MOST_ATOMS:  # each may have three variables
        raise ValueError(f"{len(lines):,} lines; a molecule may have at most {_MOST_ATOMS} atoms")
    if lines and (stated := CHARGE_LINE.fullmatch(lines[0])):
        charge, multiplicity, lines = int(stated[1]), int(stated[2]), lines[1:]
    reader, atom_lines = _AtomReader(unit, scanned or {}), list[str]()
    line = ""
    try:
        for line in lines:
            definition = _DEFINITION.fullmatch(line)
            if definition and (atom_lines or "=" in line):
                reader.define(definition[1], definition[3] or definition[2])
            else:
                atom_lines.append(line)
        for line in atom_lines[:_MOST_ATOMS]:
            reader.place(line, is_z_matrix=len(_fields(atom_lines[0])) == 1)
    except ValueError as error:
        raise ValueError(f"in {line[:50]!r}: {error}") from None
    if len(atom_lines) > _MOST_ATOMS:
        raise ValueError(f"{len(atom_lines):,} atoms; a molecule may have at most {_MOST_ATOMS}")
    return Geometry(reader.atoms(), charge, multiplicity, reader.units)
