"""Seeded problems with local moments, too large to diagonalise at a glance but with a full CI."""

import json
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cdfci_hpc import solve
from tests.support.models import (
    Model,
    System,
    hubbard,
    hund_cluster,
    hydrogen,
    molecule,
    valence_model,
)

Drawn = tuple[str, Callable[[], System]]
_VALENCE = {"V": 2, "Cr": 3, "Mn": 5, "Fe": 5, "Co": 7}
"""The 3d electrons of a common ion."""


def _bridged(rng: np.random.Generator) -> Drawn:
    """Two metal ions, alike or not, that an oxide couples. One may have an electron more."""
    names = rng.choice(list(_VALENCE), 2).tolist()
    bond, angle = round(rng.uniform(1.75, 2.1), 2), int(rng.integers(100, 180))
    x, z = (bond * f(math.radians(angle / 2)) for f in (math.cos, math.sin))
    atoms = [(names[0], (x, 0, z)), ("O", (0, 0, 0)), (names[1], (x, 0, -z))]
    electrons = 6 + sum(_VALENCE[name] for name in names) + int(rng.random() < 1 / 3)
    name = f"{names[0]}-O-{names[1]} {bond} at {angle}, {electrons} electrons"
    return name, lambda: valence_model(atoms, electrons, ("3d", "O 2p"))


def _cluster(rng: np.random.Generator) -> Drawn:
    choices = [[3, 3, 3, 3], [4, 4, 4], [5, 4, 3], [2] * 6, [3, 3, 3, 2], [3, 2, 2, 2, 2]]
    shells, hopping = choices[rng.integers(len(choices))], round(rng.uniform(0.008, 0.025), 3)
    electrons, seed = sum(shells) + int(rng.choice([0, 0, 1, 2])), int(rng.integers(1000))
    name = f"sites {shells}, t = {hopping}, {electrons} electrons, seed {seed}"
    return name, lambda: hund_cluster(shells, electrons, hopping, seed)


def _lattice(rng: np.random.Generator) -> Drawn:
    width, u = int(rng.integers(1, 4)), float(rng.choice([3, 4, 6, 8, 12]))
    given = width, 12 // width, u, 12 - int(rng.choice([0, 0, 1, 2]))
    return "Hubbard {} x {}, U = {}, {} electrons".format(*given), lambda: hubbard(*given)


def _hydrogen(rng: np.random.Generator) -> Drawn:
    shape, count = str(rng.choice(["chain", "ring", "sheet"])), int(rng.integers(11, 13))
    spacing = round(rng.uniform(1.5, 2.6), 1)
    return f"H{count} {shape} {spacing}", lambda: hydrogen(shape, count, spacing)


def _stretched(rng: np.random.Generator) -> Drawn:
    first, second, electrons = [("N", "N", 10), ("C", "N", 9), ("N", "O", 11)][rng.integers(3)]
    r = round(rng.uniform(1.8, 2.8), 1)
    atoms, spin = f"{first} 0 0 0; {second} 0 0 {r}", electrons % 2
    return f"{first}{second} {r}", lambda: molecule(atoms, "6-31g", (electrons, 14), spin=spin)


_FAMILIES = _bridged, _cluster, _lattice, _cluster, _hydrogen, _bridged, _stretched


@dataclass(frozen=True)
class Magnet:
    name: str
    system: System
    exact: float
    multiplicity: int | None


def _full_ci(model: Model) -> tuple[float, int | None]:
    """In restricted orbitals, where the campaign holds it against PySCF."""
    with warnings.catch_warnings(action="ignore"):
        result = solve(model.hamiltonian(), tolerance=1e-5)
    if result.status != "converged":
        raise RuntimeError(f"the full CI ended as {result.status}")
    return result.energy, result.states[0].multiplicity


def magnets(seed: int, count: int, energies: Path | None) -> Iterator[Magnet]:
    """The file keeps their energies between runs."""
    known = json.loads(energies.read_text()) if energies and energies.exists() else {}
    for number in range(count):
        name, build = _FAMILIES[number % len(_FAMILIES)](np.random.default_rng([seed, number]))
        model = (system := build()).localized
        # The SCF of a stretched molecule has several solutions, each with its own active space.
        if (key := f"{name}, {np.trace(model.h1e) + model.ecore:.6f}") not in known:
            known[key] = _full_ci(model)
            if energies:
                energies.write_text(json.dumps(known))
        yield Magnet(name, system, *known[key])
