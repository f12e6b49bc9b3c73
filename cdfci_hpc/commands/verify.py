"""`verify`: recomputes the stored energies. It keeps its place, and carries on when run again."""

import argparse
import contextlib
import math
import time
from pathlib import Path
from typing import Any

from cdfci_hpc.commands import failures, signals
from cdfci_hpc.commands.inspect import with_checkpoint
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.machine.limits import end_of_allocation
from cdfci_hpc.report import words
from cdfci_hpc.solver.runtime.engine import Engine, Stop
from cdfci_hpc.solver.runtime.passes import Pass
from cdfci_hpc.solver.runtime.resources import engine_for
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.verify import recomputed_energies
from cdfci_hpc.store import checkpoint
from cdfci_hpc.store.files import read_json, replacing
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.results import REQUEST, RESULT, VERIFICATION
from cdfci_hpc.store.scan import Scan

AGREEMENT = 1e-10
_KIND = "cdfci-hpc verification"
_SAVE_MARGIN = 10.0
"""Seconds before the end of an allocation. The sums take a few megabytes."""


def _earlier_passes(path: Path, identity: dict[str, Any]) -> dict[str, Pass]:
    with contextlib.suppress(OSError, Damaged):
        if path.exists():
            with opened_tree(path, _KIND) as (_, tree):
                if tree.facts == identity:
                    return {name: Pass.restored(part) for name, part in tree.parts.items()}
    return {}


def _recomputed(folder: Path, stored: checkpoint.Checkpoint, engine: Engine) -> list[float]:
    path, saved = folder / VERIFICATION, stored.calculation
    identity = {key: saved.facts[key] for key in ("seconds", "iterations")}
    passes, request = _earlier_passes(path, identity), read_json(folder / REQUEST)
    every = request["job"]["checkpoint"]["every"] if request else math.inf

    def save() -> None:
        with contextlib.suppress(OSError), replacing(path) as scratch:  # it may be another's folder
            write_tree(
                scratch, _KIND, Saved(identity, {}, {n: p.saved() for n, p in passes.items()})
            )
        engine.next_save = time.monotonic() + every

    engine.save, engine.next_save = save, time.monotonic() + every
    try:
        energies = recomputed_energies(stored.hamiltonian, saved, engine, passes)
    except Stop:
        save()
        raise
    with contextlib.suppress(OSError):
        path.unlink()
    return energies


def _compare(folder: Path, stored: checkpoint.Checkpoint, engine: Engine) -> bool:
    facts, result = stored.calculation.facts, read_json(folder / RESULT)
    recomputed = _recomputed(folder, stored, engine)
    sectors = [(stored.calculation.parts[f"sectors/{n}"].facts, k) for n, k in facts["states"]]
    claims, is_sound = {"checkpoint": [sector["energies"][k] for sector, k in sectors]}, True
    # A run that was killed since may have got further with the same coefficients, or new orbitals.
    is_overtaken = result and result["cut_short"] and facts["seconds"] > result["seconds"] + 0.1
    if result and result["iterations"] == facts["iterations"] and not is_overtaken:
        claims["result"] = result["energies"]
    elif result and result["iterations"] > facts["iterations"] and not is_overtaken:
        words.say(f"{folder}: the result is later than the checkpoint, and cannot be verified")
        is_sound = False
    for number, energy in enumerate(recomputed):
        difference = max((claimed[number] - energy for claimed in claims.values()), key=abs)
        agrees = abs(difference) <= AGREEMENT
        is_sound &= agrees
        verdict = ("agree" if agrees else "DISAGREE") + "s" * (len(claims) == 1)
        words.say(
            f"{folder}: state {number + 1}: recomputed {energy:.12f} Ha; "
            f"the {' and '.join(claims)} {verdict} (difference {difference:.1e})"
        )
    return is_sound


def verify(arguments: argparse.Namespace) -> int:
    folder, scan = arguments.folder, Scan.read(arguments.folder)
    entries = scan.entries if scan else []
    points = [folder / e.name for e in entries if e.result or checkpoint.exists(folder / e.name)]
    engine, end = engine_for(Resources()), end_of_allocation() - _SAVE_MARGIN
    engine.interrupted = lambda: signals.requested() or time.monotonic() > end
    try:
        verdicts = [
            with_checkpoint(each, lambda stored, each=each: _compare(each, stored, engine))  # type: ignore[misc]
            for each in points or [folder]
        ]
    except Stop as stop:
        if stop.status == "memory_limit":
            raise MemoryError from None
        words.say("Interrupted; the same command carries on.")
        return failures.INTERRUPTED
    return 0 if all(verdicts) else failures.FAILED
