"""`verify`: recomputes the stored energies. It keeps its place, and carries on when run again."""

import argparse
import contextlib
import math
import time
from pathlib import Path
from typing import Any

from cdfci_hpc import machine
from cdfci_hpc.commands import failures, signals
from cdfci_hpc.commands.inspect import with_checkpoint
from cdfci_hpc.commands.ranks import launcher, shares
from cdfci_hpc.commands.ranks.join import join_world
from cdfci_hpc.commands.ranks.world import World, by_leader
from cdfci_hpc.errors import InputError
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.machine.limits import end_of_allocation
from cdfci_hpc.report import words
from cdfci_hpc.solver.runtime.engine import Engine, Stop
from cdfci_hpc.solver.runtime.resources import engine_for
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.verify import Verification, recomputed_energies
from cdfci_hpc.store import checkpoint
from cdfci_hpc.store.files import is_there, replacing
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.results import VERIFICATION, read_request, read_result
from cdfci_hpc.store.scan import Scan

AGREEMENT = 1e-10
_KIND = "cdfci-hpc verification"
_SAVE_MARGIN = 10.0
"""Seconds before the end of an allocation. The sums take a few megabytes."""


def _earlier_passes(path: Path, identity: dict[str, Any]) -> Saved | None:
    with contextlib.suppress(OSError, Damaged):
        if is_there(path):
            with opened_tree(path, _KIND) as (_, tree):
                if tree.facts == identity:
                    return tree.in_memory()
    return None


def _recomputed(folder: Path, stored: checkpoint.Checkpoint, engine: Engine) -> list[float]:
    path, saved, team = folder / VERIFICATION, stored.calculation, engine.team
    identity = {key: saved.facts[key] for key in ("seconds", "iterations")}
    earlier, request = by_leader(
        team, lambda: (_earlier_passes(path, identity), read_request(folder))
    )
    every = request["job"]["checkpoint"]["every"] if request else math.inf
    passes: dict[str, Verification] = {}

    def save() -> None:
        parts = (earlier.parts if earlier else {}) | {
            name: task.saved(team) for name, task in passes.items()
        }
        if team.rank == 0:
            with (
                contextlib.suppress(OSError),
                replacing(path) as scratch,
            ):  # it may be another's folder
                write_tree(scratch, _KIND, Saved(identity, {}, parts))
        engine.next_save = time.monotonic() + every

    engine.save, engine.next_save = save, time.monotonic() + every
    try:
        energies = recomputed_energies(stored.hamiltonian, saved, engine, passes, earlier)
    except Stop:
        save()
        raise
    if team.rank == 0:
        with contextlib.suppress(OSError):
            path.unlink()
    return energies


def _compare(folder: Path, saved: Saved, recomputed: list[float]) -> bool:
    facts, result = saved.facts, read_result(folder)
    sectors = [(saved.parts[f"sectors/{n}"].facts, k) for n, k in facts["states"]]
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
        agrees = abs(difference) <= AGREEMENT + sectors[number][0].get("energy_slack", 0)
        is_sound &= agrees
        verdict = ("agree" if agrees else "DISAGREE") + "s" * (len(claims) == 1)
        words.say(
            f"{folder}: state {number + 1}: recomputed {energy:.12f} Ha; "
            f"the {' and '.join(claims)} {verdict} (difference {difference:.1e})"
        )
    return is_sound


def _is_sound(folder: Path, engine: Engine) -> bool:
    def check(stored: checkpoint.Checkpoint) -> bool:
        recomputed = _recomputed(folder, stored, engine)
        return by_leader(engine.team, lambda: _compare(folder, stored.calculation, recomputed))

    is_sound = with_checkpoint(folder, check, engine)
    machine.release_garbage()
    engine.team.release_buffers()
    return is_sound


def _folders(folder: Path) -> list[Path]:
    entries = scan.entries if (scan := Scan.read(folder)) else []
    return [folder / e.name for e in entries if e.result or checkpoint.exists(folder / e.name)] or [
        folder
    ]


def _verdict(folder: Path, engine: Engine) -> int:
    end = end_of_allocation() - _SAVE_MARGIN
    engine.interrupted = lambda: signals.requested() or time.monotonic() > end
    try:
        verdicts = [
            _is_sound(each, engine) for each in by_leader(engine.team, lambda: _folders(folder))
        ]
    except Stop as stop:
        if stop.status == "memory_limit":
            raise MemoryError from None
        if engine.team.rank == 0:
            words.say("Interrupted; the same command carries on.")
        return failures.INTERRUPTED
    return 0 if all(verdicts) else failures.FAILED


def verify(arguments: argparse.Namespace) -> int:
    try:
        world = join_world()
    except InputError:  # with no MPI that suits the launcher, the first process does it all
        if launcher.announced_rank():
            return 0
        world = World()
    team, engine = world.team, engine_for(Resources())
    if team.size > 1:
        engine.team = team
        shares.divide(world.seats(None), range(team.size))[team.rank].apply(engine, Resources())
    with world.failing_together(team):
        status = _verdict(arguments.folder, engine)
    world.flush()
    return status
