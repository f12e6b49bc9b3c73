"""Places an atom by a distance, an angle and a dihedral angle to earlier ones."""

import re
from collections.abc import Callable

import numpy as np

from cdfci_hpc.arrays import Floats


def _unit(vector: Floats) -> Floats:
    length = np.linalg.norm(vector)
    if length < 1e-8:
        raise ValueError("the atoms referred to coincide, or lie on a line")
    return np.asarray(vector / length)


def _referred_to(text: str, labels: list[str]) -> int:
    if re.fullmatch(r"\+?[0-9]{1,6}(\.0*)?", text):
        return int(float(text)) - 1
    found = [n for n, label in enumerate(labels) if label.lower() == text.lower()]
    if len(found) != 1:
        raise ValueError(f"{'several' if found else 'no'} earlier atoms are called {text[:20]!r}")
    return found[0]


def position(
    fields: list[str], labels: list[str], scatter: list[Floats], value_of: Callable[[str], float]
) -> Floats:
    """From `atom distance [atom angle [atom dihedral]]`, with angles in degrees."""
    expected = 2 * min(len(scatter), 3)
    if expected == 6 and fields[6:] == ["0"]:  # Gaussian's mark for "the third is a dihedral"
        fields = fields[:6]
    if len(fields) != expected:
        raise ValueError(f"expected {expected} fields after the element, or x y z on every line")
    if not fields:
        return np.zeros(3)
    earlier = [_referred_to(text, labels) for text in fields[::2]]
    if len(set(earlier)) < len(earlier) or not all(0 <= n < len(scatter) for n in earlier):
        raise ValueError("a Z-matrix line refers to different, earlier atoms, counted from 1")
    a, *others = (scatter[n] for n in earlier)
    distance, *degrees = map(value_of, fields[1::2])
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
