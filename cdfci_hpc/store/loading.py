"""A run's folder as a `Result`, whose states read their wavefunctions from its checkpoint."""

import dataclasses
import functools
import warnings
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.properties import result as results
from cdfci_hpc.solver.properties.determinants import Stored
from cdfci_hpc.solver.properties.forecast import Forecast
from cdfci_hpc.solver.properties.moments import Moments, Pairing, Rung
from cdfci_hpc.solver.properties.result import Densities, Result, StateResult
from cdfci_hpc.solver.pt2.report import PT2, Stage
from cdfci_hpc.store import checkpoint, scan
from cdfci_hpc.store.files import why_unread
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.results import DENSITIES, DENSITIES_KIND, RESULT, read_result

T = TypeVar("T")


def _built(kind: type[T], data: dict[str, Any], **parts: Any) -> T:
    """What an earlier release did not store is None."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    values = {name: data.get(name) for name in names}
    return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in (values | parts).items()})


def _pt2(data: dict[str, Any] | None) -> PT2 | None:
    if data is None:
        return None
    return _built(PT2, data, stages=[_built(Stage, stage) for stage in data["stages"]])


def _moments(data: dict[str, Any] | None) -> Moments | None:
    if data is None:
        return None
    pairings = [_built(Pairing, pairing) for pairing in data["pairings"]]
    return _built(
        Moments, data, pairings=pairings, ladder=[_built(Rung, r) for r in data["ladder"]]
    )


def _optional(kind: type[T], data: dict[str, Any] | None) -> T | None:
    return None if data is None else _built(kind, data)


def _each(kind: type[T], items: list[dict[str, Any]] | None) -> list[T] | None:
    return None if items is None else [_built(kind, item) for item in items]


def _densities(path: Path, count: int) -> list[Densities | None]:
    try:
        with opened_tree(path, DENSITIES_KIND) as (_, tree):
            arrays = {name: tree.array(name) for name in tree.arrays}
            for name, part in tree.parts.items():
                arrays |= {f"{name}/{key}": part.array(key) for key in part.arrays}
    except FileNotFoundError:
        return [None] * count
    except Damaged as damage:
        warnings.warn(f"{path} is damaged ({damage}); delete it, and run again", stacklevel=4)
        return [None] * count
    return [
        _built(Densities, {k.removeprefix(f"states/{n}/"): v for k, v in arrays.items()})
        for n in range(count)
    ]


def state_in(stored: checkpoint.Checkpoint, number: int) -> Stored:
    h, saved = stored.hamiltonian, stored.calculation
    sector, column = saved.metadata["states"][number]
    part, (alpha, beta) = saved.parts[f"sectors/{sector}"], saved.metadata["nelec"]
    c = np.ascontiguousarray(part.array("c")[:, column])
    keys = functools.partial(np.take, part.array("keys"), axis=0)
    return Stored(c, keys, part.metadata["parity"], h.norb, (alpha, beta), h.axis, h.orbitals)


def read_state(folder: Path, iterations: int, number: int) -> Stored:
    def attempt(path: Path) -> Stored:
        with checkpoint.opened(path, threads=machine.default_threads()) as stored:
            if stored.calculation.metadata["iterations"] != iterations:
                raise InputError(
                    f"{folder}: the checkpoint is not that of this result; let the run end, and "
                    "load it again"
                )
            return state_in(stored, number)

    if not (paths := checkpoint.candidates(folder)):
        raise InputError(f"{folder}: there is no {checkpoint.NEWEST}")
    return checkpoint.with_newest_whole(paths, attempt, lambda *_: None)


def load_result(folder: Path) -> Result:
    if (data := read_result(folder)) is None:
        scan.refuse_a_scan(folder)
        raise InputError(why_unread(folder / RESULT))
    states, densities = [], _densities(folder / DENSITIES, len(data["states"]))
    for number, own in enumerate(data["states"]):
        leading = [_built(results.LeadingDeterminant, d) for d in own["leading_determinants"]]
        parts: dict[str, Any] = {"pt2": _pt2(own["pt2"]), "densities": densities[number]}
        parts["limit"] = _built(results.Limit, own["limit"])
        parts["nevpt2"] = _optional(results.NEVPT2, own.get("nevpt2"))
        parts["transitions"] = _each(results.Transition, own.get("transitions"))
        states.append(_built(StateResult, own, leading_determinants=leading, **parts))
        source = functools.partial(read_state, folder.absolute(), data["iterations"], number)
        results.attach(states[-1], source)
    parts = {
        "pt2": states[0].pt2,
        "limit": states[0].limit,
        "moments": _moments(data.get("moments")),
        "forecast": Forecast.from_json(data.get("forecast")),
        "active_orbitals": _each(results.ActiveOrbital, data.get("active_orbitals")),
        "spin_orbit": _optional(results.SpinOrbit, data.get("spin_orbit")),
    }
    return _built(Result, data, states=states, **parts)
