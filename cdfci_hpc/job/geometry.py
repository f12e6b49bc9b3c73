"""Cartesian coordinates, Z-matrices and .xyz files. Numbers are only ever read as numbers."""

import re

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.job.quantities import number, whole_number

BOHR_IN_ANGSTROM = 0.52917721092
"""As in PySCF."""
ELEMENTS = (  # noqa: SIM905
    "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se "
    "Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb "
    "Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm"
).split()

Atom = tuple[str, tuple[float, float, float]]


def element(text: str) -> str:
    """A symbol in any case, perhaps numbered as in H2, or an atomic number."""
    if text.isdecimal() and 1 <= int(text) <= len(ELEMENTS):
        return ELEMENTS[int(text) - 1]
    symbol = text.rstrip("0123456789").capitalize()
    if symbol not in ELEMENTS:
        raise ValueError(f"{text[:20]!r} is not an element")
    return symbol


def _unit(vector: Floats) -> Floats:
    length = np.linalg.norm(vector)
    if length < 1e-8:
        raise ValueError("the atoms referred to coincide, or lie on a line")
    return np.asarray(vector / length)


def _from_z_matrix(fields: list[str], placed: list[Floats]) -> Floats:
    """`atom distance [atom angle [atom dihedral]]`, with angles in degrees."""
    if len(fields) != 2 * min(len(placed), 3):
        raise ValueError(
            f"expected {2 * min(len(placed), 3)} fields after the element, or x y z on every line"
        )
    if not fields:
        return np.zeros(3)
    numbers = [whole_number(text) for text in fields[::2]]
    if len(set(numbers)) < len(numbers) or not all(1 <= n <= len(placed) for n in numbers):
        raise ValueError("a Z-matrix line refers to different, earlier atoms, counted from 1")
    a, *others = (placed[n - 1] for n in numbers)
    distance, *degrees = (number(text) for text in fields[1::2])
    if distance <= 0:
        raise ValueError("a distance must be positive")
    if not others:
        return np.asarray(a + np.array([0, 0, distance]))
    angle, twist = np.radians([*degrees, 0.0][:2])
    axis = _unit(others[0] - a)
    direction = np.cos(angle) * axis
    if abs(np.sin(angle)) > 1e-12:
        aside = others[1] - others[0] if len(others) == 2 else np.array([0.0, 1, 0])
        aside = _unit(aside - axis * (aside @ axis))
        direction += np.sin(angle) * (np.cos(twist) * aside + np.sin(twist) * np.cross(aside, axis))
    return np.asarray(a + distance * direction)


def parse_atoms(text: str, unit: str) -> tuple[Atom, ...]:
    """Positions come out in bohr."""
    lines = [line.strip() for line in re.split(r"[\n;]", re.sub(r"#.*", "", text)) if line.strip()]
    if not lines:
        raise ValueError("there are no atoms")
    is_z_matrix = len(lines[0].split()) == 1 and "," not in lines[0]
    symbols, placed = [], list[Floats]()
    for line in lines:
        # A comma between digits of a blank-separated line would be a decimal mark.
        symbol, *fields = (
            line if re.search(r"\d,\d.*\s|\s.*\d,\d", line) else line.replace(",", " ")
        ).split()
        try:
            symbols.append(element(symbol))
            if not is_z_matrix and len(fields) != 3:
                raise ValueError("expected an element and x y z")
            placed.append(
                _from_z_matrix(fields, placed)
                if is_z_matrix
                else np.array([number(f) for f in fields])
            )
        except ValueError as error:
            raise ValueError(f"in {line[:50]!r}: {error}") from None
    positions = np.array(placed) / (1 if unit == "bohr" else BOHR_IN_ANGSTROM)
    if np.abs(positions).max() > 1e6:
        raise ValueError("a coordinate is beyond a million bohr")
    close = np.argwhere(np.tril(np.linalg.norm(positions[:, None] - positions, axis=2) < 0.05, -1))
    if len(close):
        raise ValueError(f"atoms {close[0][1] + 1} and {close[0][0] + 1} are in the same place")
    return tuple((s, (x, y, z)) for s, (x, y, z) in zip(symbols, positions.tolist(), strict=True))


def xyz_body(text: str) -> str:
    """The atom lines of an .xyz file."""
    lines = text.strip().split("\n")
    if not lines[0].strip().isdecimal():
        raise ValueError("line 1: an .xyz file begins with the number of atoms")
    atoms = [" ".join(line.split()[:4]) for line in lines[2:] if line.strip()]
    if len(atoms) != int(lines[0]):
        raise ValueError(
            f"line 1 announces {int(lines[0])} atoms, but {len(atoms)} lines follow the comment"
        )
    return "\n".join(atoms)


def nuclear_repulsion(atoms: tuple[Atom, ...]) -> float:
    charges = np.array([ELEMENTS.index(symbol) + 1 for symbol, _ in atoms])
    positions = np.array([position for _, position in atoms])
    i, j = np.tril_indices(len(atoms), -1)
    return float(
        (charges[i] * charges[j] / np.linalg.norm(positions[i] - positions[j], axis=1)).sum()
    )
