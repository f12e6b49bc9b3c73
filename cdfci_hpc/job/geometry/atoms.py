"""Atoms, and what their names say: the element, a label, a ghost or a dummy."""

import re

import numpy as np

BOHR_IN_ANGSTROM = 0.52917721092
"""As in PySCF."""
ELEMENTS = (  # noqa: SIM905
    "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se "
    "Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb "
    "Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm"
).split()
GHOST = "ghost-"

Atom = tuple[str, tuple[float, float, float]]
"""A name as `atom_name` gives it, and a position in bohr."""

_GHOSTS = (r"(?:ghost|gh|x|bq)[-_:](.+)", r"@(.+)", r"gh\((.+)\)", r"(.+)-bq", r"(.+):")
"""As PySCF, Psi4, Gaussian and ORCA write them."""


def is_dummy(text: str) -> bool:
    """A point that only helps to place others, and has no basis functions."""
    return re.fullmatch(r"(?i)(x|xx|du|da|bq)\d*", text) is not None


def atom_name(text: str) -> str:
    """The usual form: `He`, with any label as in `He2`, and for a ghost `ghost-He2`."""
    for form in _GHOSTS:
        if ghost := re.fullmatch(form, text, re.IGNORECASE):
            return GHOST + atom_name(ghost[1]).removeprefix(GHOST)
    if re.fullmatch(r"[0-9]{1,3}", text) and 1 <= int(text) <= len(ELEMENTS):
        return ELEMENTS[int(text) - 1]
    parts = re.fullmatch(r"([A-Za-z]{1,2})([0-9_@]\w*)?", text, re.ASCII)
    if parts is None or parts[1].capitalize() not in ELEMENTS:
        raise ValueError(f"{text[:20]!r} is not an element")
    return text.capitalize()


def element_of(name: str) -> str:
    return re.split(r"[0-9_@]", name.removeprefix(GHOST))[0]


def without_label(name: str) -> str:
    return GHOST * name.startswith(GHOST) + element_of(name)


def atomic_number(name: str) -> int:
    return ELEMENTS.index(element_of(name)) + 1


def nuclear_charge(name: str) -> int:
    return 0 if name.startswith(GHOST) else atomic_number(name)


def entry_for(name: str, table: dict[str, str]) -> str | None:
    """What a table by label, element or `default` holds for one atom."""
    keys = (name, name.removeprefix(GHOST), without_label(name), element_of(name), "default")
    return next((table[key] for key in keys if key in table), None)


def nuclear_repulsion(atoms: tuple[Atom, ...]) -> float:
    charges = np.array([nuclear_charge(name) for name, _ in atoms])
    positions = np.array([position for _, position in atoms])
    i, j = np.tril_indices(len(atoms), -1)
    return float(
        (charges[i] * charges[j] / np.linalg.norm(positions[i] - positions[j], axis=1)).sum()
    )
