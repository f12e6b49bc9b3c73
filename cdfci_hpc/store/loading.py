"""A run's folder as a `Result`, whose states read their wavefunctions from its checkpoint."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.properties import result as results
from cdfci_hpc.solver.properties.determinants import Stored
from cdfci_hpc.solver.properties.result import PT2, Densities, Result, StateResult
from cdfci_hpc.store import checkpoint, scan
from cdfci_hpc.store.files import read_json
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.results import DENSITIES, DENSITIES_KIND, RESULT

T = TypeVar("T")


def _built(kind: type[T], data: dict[str, Any], **parts: Any) -> T:
    """What an earlier release did not store is None."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    values = {name: data.get(name) for name in names}
    return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in (values | parts).items()})


def _pt2(data: dict[str, Any] | None) -> PT2 | None:
    if data is None:
        return None
    return _built(PT2, data, stages=[_built(results.Stage, stage) for stage in data["stages"]])


def _densities(path: Path, count: int) -> list[Densities | None]:
    with (
        contextlib.suppress(FileNotFoundError, Damaged),
        opened_tree(path, DENSITIES_KIND) as (_, tree),
    ):
        arrays = {name: tree.array(name) for name in tree.arrays}
        for name, part in tree.parts.items():
            arrays |= {f"{name}/{key}": part.array(key) for key in part.arrays}
        return [
            _built(Densities, {k.removeprefix(f"states/{n}/"): v for k, v in arrays.items()})
            for n in range(count)
        ]
    return [None] * count


def state_in(stored: checkpoint.Checkpoint, number: int) -> Stored:
    h, saved = stored.hamiltonian, stored.calculation
    sector, column = saved.facts["states"][number]
    part, (alpha, beta) = saved.parts[f"sectors/{sector}"], saved.facts["nelec"]
    c = np.ascontiguousarray(part.array("c")[:, column])
    keys = functools.partial(np.take, part.array("keys"), axis=0)
    return Stored(c, keys, part.facts["parity"], h.norb, (alpha, beta), h.axis, h.orbitals)


def _read_state(folder: Path, iterations: int, number: int) -> Stored:
    def attempt(path: Path) -> Stored:
        with checkpoint.opened(path, threads=machine.default_threads()) as stored:
            if stored.calculation.facts["iterations"] != iterations:
                raise InputError(
                    f"{folder}: the checkpoint is not that of this result; let the run end, and "
                    "load it again"
                )
            return state_in(stored, number)

    if not (paths := checkpoint.candidates(folder)):
        raise InputError(f"{folder}: there is no {checkpoint.NEWEST}")
    return checkpoint.with_newest_whole(paths, attempt, lambda *_: None)


def load_result(folder: Path) -> Result:
    if (data := read_json(folder / RESULT)) is None:
        is_scan = (folder / scan.INDEX).exists()
        advice = (
            "it holds a scan, so give the folder of one point" if is_scan else "no run ended here"
        )
        raise InputError(f"{folder}: there is no {RESULT}; {advice}")
    states, densities = [], _densities(folder / DENSITIES, len(data["states"]))
    for number, own in enumerate(data["states"]):
        leading = [_built(results.LeadingDeterminant, d) for d in own["leading_determinants"]]
        parts = {"pt2": _pt2(own["pt2"]), "densities": densities[number]}
        states.append(_built(StateResult, own, leading_determinants=leading, **parts))
        source = functools.partial(_read_state, folder.absolute(), data["iterations"], number)
        results.attach(states[-1], source)
    return _built(Result, data, pt2=states[0].pt2, states=states)
