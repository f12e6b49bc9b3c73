"""Holds `converged` against PySCF on seeded problems, most of them strongly correlated.

Each system is solved in several orbitals, at several tolerances, with and without a named state
and PT2.
The exit status is 1 if any converged limit is further from PySCF's than its tolerance.
"""

import argparse
import functools
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cdfci_hpc import solve
from tests.support.models import Model, System, hubbard, hydrogen, metal_dimer, molecule, pair_of

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_REFERENCE_ERROR = 1e-8
Draw = Callable[[np.random.Generator, int], tuple[str, Callable[[], System]]]
"""Gives a system of about so many orbitals, and its name."""


def _hydrogen(shape: str, rng: np.random.Generator, size: int) -> tuple[str, Callable[[], System]]:
    spacing = round(rng.uniform(0.9, 3.2), 1)
    return f"H{size} {shape} {spacing}", lambda: hydrogen(shape, size, spacing)


def _lattice(rng: np.random.Generator, size: int) -> tuple[str, Callable[[], System]]:
    width = int(rng.choice([n for n in (1, 2, 3) if size % n == 0]))
    given = width, size // width, float(rng.choice([2, 4, 8, 16])), size - int(rng.integers(3))
    return "Hubbard {} x {}, U = {}, {} electrons".format(*given), lambda: hubbard(*given)


def _stretched(rng: np.random.Generator, size: int) -> tuple[str, Callable[[], System]]:
    r = round(rng.uniform(1.1, 3.0), 1)
    choices = {
        "N2": (f"N 0 0 0; N 0 0 {r}", 10),
        "C2": (f"C 0 0 0; C 0 0 {r}", 8),
        "O2": (f"O 0 0 0; O 0 0 {r}", 12),
        "CO": (f"C 0 0 0; O 0 0 {r}", 10),
        "H2O": (f"O 0 0 0; H 0 {0.8 * r} {0.6 * r}; H 0 {-0.8 * r} {0.6 * r}", 8),
        "BeH2": (f"Be 0 0 0; H 0 {0.5 * r} {r}; H 0 {-0.5 * r} {r}", 6),
    }
    name = str(rng.choice(list(choices)))
    atoms, electrons = choices[name]
    return f"{name} {r} in {size + 1}", lambda: molecule(atoms, "6-31g", (electrons, size + 1))


def _metal(rng: np.random.Generator, size: int) -> tuple[str, Callable[[], System]]:
    valence = {"Ti": 4, "V": 5, "Cr": 6, "Mn": 7, "Fe": 8, "Co": 9, "Ni": 10}
    name = str(rng.choice(list(valence)))
    active = valence[name], size + 1
    return f"{name} in {size + 1}", lambda: molecule(name, "6-31g", active, spin=active[0] % 2)


def _dimer(rng: np.random.Generator, size: int) -> tuple[str, Callable[[], System]]:
    """Two metal atoms or ions, with their 3d orbitals, and for the later ones 4s too."""
    choices = [
        *((name, n, ("3d",)) for name, n in (("Ti", 4), ("V", 6), ("V", 7), ("Cr", 8))),
        *((name, n, ("3d",)) for name, n in (("Cr", 9), ("Mn", 10), ("Fe", 11), ("Fe", 12))),
        *((name, n, ("3d", "4s")) for name, n in (("Sc", 6), ("Co", 18), ("Ni", 19))),
    ]
    name, electrons, shells = choices[rng.integers(len(choices))]
    length = round(rng.uniform(1.8, 3.2), 1)
    label = f"{name}2 {length}, {electrons} electrons in {' '.join(shells)}"
    return label, lambda: metal_dimer(name, length, electrons, shells)


def _few_in_many(rng: np.random.Generator, size: int) -> tuple[str, Callable[[], System]]:
    """Four electrons in 16 to 20 orbitals."""
    r, u = round(rng.uniform(1.8, 3.2), 1), float(rng.choice([4, 8, 16]))
    shape = str(rng.choice(["chain", "ring", "sheet"]))
    choices: list[tuple[str, Callable[[], System]]] = [
        (f"H4 {shape} {r} in cc-pVDZ", lambda: hydrogen(shape, 4, r, "cc-pvdz")),
        (f"Sc2 {r}, 4 electrons in 18", lambda: metal_dimer("Sc", r, 4, ("3d", "4s", "4p"))),
        (f"Hubbard 4 x 4, U = {u}, 4 electrons", lambda: hubbard(4, 4, u, 4)),
    ]
    return choices[rng.integers(len(choices))]


_SMALL: list[Draw] = [
    *(functools.partial(_hydrogen, shape) for shape in ("chain", "ring", "sheet")),
    _lattice,
    _stretched,
    _metal,
]
FAMILIES: dict[str, list[Draw]] = {
    "small": _SMALL,
    "dimers": [_dimer],
    "wide": [_few_in_many],
    "pairs": [_stretched, _metal, _SMALL[0]],
}
"""A pair is two copies of a system of 8 to 10 orbitals; see `pair_of`."""
_FRAGMENT_SIZES, _PAIR_TOLERANCES = [8, 9], (3e-2, 1e-2, 1e-3, 1e-4)


@dataclass(frozen=True)
class Trial:
    name: str
    model: Model
    options: dict[str, Any]
    exact: float


def trials(
    family: str, seed: int, systems: int, sizes: list[int], known: dict[str, float]
) -> Iterator[Trial]:
    """Nine for each system. `known` keeps PySCF's energies."""
    is_pair, draws = family == "pairs", FAMILIES[family]
    for number in range(systems):
        rng = np.random.default_rng([seed, number])
        name, build = draws[number % len(draws)](
            rng, int(rng.choice(_FRAGMENT_SIZES if is_pair else sizes))
        )
        system = build()
        base = system.canonical
        unpaired = sum(base.nelec) % 2 + 2 * int(rng.integers(2))
        # The SCF of a stretched molecule has several solutions, each with its own active space.
        key = f"{name}, {np.trace(base.h1e) + base.ecore:.7f}"
        named = {"multiplicity": int(unpaired + 1)}
        if is_pair:  # two equal spins can always make a singlet
            name, system, named = f"two of {name}", pair_of(system), {"multiplicity": 1}
        for state in ({}, {}, named):
            is_named = bool(state) and not is_pair
            if (entry := f"{key}, {state if is_named else {}}") not in known:
                known[entry] = (base.with_spin(unpaired) if is_named else base).lowest_energy(
                    is_named
                )
            models = {
                "canonical": system.canonical,
                "localized": system.localized,
                "rotated": system.canonical.scrambled(rng),
            }
            for orbitals, model in models.items():
                tolerance = float(rng.choice(_PAIR_TOLERANCES if is_pair else TOLERANCES))
                options = state | {"tolerance": tolerance, "pt2": bool(rng.random() < 1 / 3)}
                yield Trial(f"{name}, {orbitals}", model, options, known[entry] * (1 + is_pair))


def outcome(trial: Trial, **options: Any) -> tuple[str, float, bool | None]:
    """The status, the error of the limit over the tolerance, and for a spin-projected limit whether
    its uncertainty covers that error."""
    with warnings.catch_warnings(action="ignore"):
        result = solve(trial.model.hamiltonian(), **trial.options, **options)
    excess = max(abs(result.limit.energy - trial.exact) - _REFERENCE_ERROR, 0)
    if result.energy < trial.exact - _REFERENCE_ERROR:
        excess = np.inf
    is_covered = bool(excess <= (result.limit.uncertainty or np.inf)) if result.moments else None
    return result.status, float(excess / trial.options["tolerance"]), is_covered


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", choices=FAMILIES, default="small")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--systems", type=int, default=48)
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=[6, 7, 8, 9, 10], help="orbitals of the small ones"
    )
    parser.add_argument("--whole-space", choices=("auto", "never"), default="auto")
    parser.add_argument("--orbitals", default="canonical", help="that the solver is to choose")
    parser.add_argument("--max-time", type=float, default=20.0, help="seconds for each run")
    parser.add_argument("--energies", type=Path, help="a file that keeps PySCF's between runs")
    arguments = parser.parse_args()
    path, ratios, others = arguments.energies, [], 0
    known = json.loads(path.read_text()) if path and path.exists() else {}
    options = {"whole_space": arguments.whole_space, "max_time": arguments.max_time}
    options["orbitals"], covered = arguments.orbitals, list[bool]()
    for trial in trials(
        arguments.family, arguments.seed, arguments.systems, arguments.sizes, known
    ):
        began, (status, ratio, is_covered) = time.monotonic(), outcome(trial, **options)
        seconds, is_false = time.monotonic() - began, status == "converged" and ratio > 1
        marks = "FALSE " * is_false + "UNCOVERED " * (is_covered is False)
        print(
            f"{marks}{status} {ratio:.2f} {seconds:.1f} s",
            trial.name,
            trial.options,
            flush=True,
        )
        ratios += [ratio] * (status == "converged")
        covered += [] if is_covered is None else [is_covered]
        others += status != "converged"
        if path:
            path.write_text(json.dumps(known))
    misses = sum(ratio > 1 for ratio in ratios)
    print(
        f"{len(ratios)} converged and {others} did not. {misses} missed their tolerance; "
        f"the largest error is {max(ratios, default=0):.2f} of it."
    )
    if covered:
        print(f"The uncertainty covers {sum(covered)} of {len(covered)} runs with local moments.")
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
