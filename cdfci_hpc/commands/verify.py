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
from cdfci_hpc.commands.ranks.world import World
from cdfci_hpc.errors import InputError
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.machine.limits import end_of_allocation
from cdfci_hpc.report import words
from cdfci_hpc.runtime.interrupts import Stop, Supervisor
from cdfci_hpc.runtime.runtime import Runtime, runtime_for
from cdfci_hpc.store import checkpoint
from cdfci_hpc.store.files import is_there, replacing
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.results import VERIFICATION, read_request, read_result
from cdfci_hpc.store.scan import Scan
from cdfci_hpc.store.spot_check import CONFIDENCE, SpotCheck, spot_check
from cdfci_hpc.store.tree import Tree
from cdfci_hpc.store.verification import Verification, recomputed_energies

AGREEMENT = 1e-10
_KIND = "cdfci-hpc verification"
_SAVE_MARGIN = 10.0
"""Seconds before the end of an allocation. The sums take a few megabytes."""


def _earlier_progress(path: Path, identity: dict[str, Any]) -> Tree | None:
    with contextlib.suppress(OSError, Damaged):
        if is_there(path):
            with opened_tree(path, _KIND) as (_, tree):
                if tree.metadata == identity:
                    return tree.in_memory()
    return None


class _Interruptible(Supervisor):
    def __init__(self, end: float) -> None:
        self._end = end

    def is_interrupted(self) -> bool:
        return signals.requested() or time.monotonic() > self._end


class _Checker(_Interruptible):
    """Verifies one folder, and keeps its place there."""

    def __init__(self, folder: Path, saved: Tree, runtime: Runtime, end: float) -> None:
        super().__init__(end)
        self._path, self._comm = folder / VERIFICATION, runtime.comm
        self._identity = {key: saved.metadata[key] for key in ("seconds", "iterations")}
        self.earlier, request = self._comm.on_rank_zero(
            lambda: (_earlier_progress(self._path, self._identity), read_request(folder))
        )
        self._every = request["job"]["checkpoint"]["every"] if request else math.inf
        self._next_save = time.monotonic() + self._every
        self.begun: dict[str, Verification] = {}

    def is_save_due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self) -> None:
        parts = {name: each.stored(self._comm) for name, each in self.begun.items()}
        tree = Tree(self._identity, {}, (self.earlier.parts if self.earlier else {}) | parts)
        if self._comm.rank == 0:  # and the folder may be another's
            with contextlib.suppress(OSError), replacing(self._path) as scratch:
                write_tree(scratch, _KIND, tree)
        self._next_save = time.monotonic() + self._every


def _recomputed(
    folder: Path, stored: checkpoint.Checkpoint, runtime: Runtime, end: float
) -> list[float]:
    h, saved = stored.hamiltonian, stored.calculation
    checker = _Checker(folder, saved, runtime, end)
    try:
        with runtime.interrupts.supervised(checker):
            energies = recomputed_energies(h, saved, runtime, checker.begun, checker.earlier)
    except Stop:
        checker.save()
        raise
    if runtime.comm.rank == 0:
        with contextlib.suppress(OSError):
            (folder / VERIFICATION).unlink()
    return energies


def _compare(folder: Path, saved: Tree, recomputed: list[float], slack: float = 0.0) -> bool:
    metadata, result = saved.metadata, read_result(folder)
    sectors = [(saved.parts[f"sectors/{n}"].metadata, k) for n, k in metadata["states"]]
    claims, is_sound = {"checkpoint": [sector["energies"][k] for sector, k in sectors]}, True
    # A run that was killed since may have got further with the same coefficients, or new orbitals.
    is_overtaken = result and result["cut_short"] and metadata["seconds"] > result["seconds"] + 0.1
    if result and result["iterations"] == metadata["iterations"] and not is_overtaken:
        claims["result"] = result["energies"]
    elif result and result["iterations"] > metadata["iterations"] and not is_overtaken:
        words.say(f"{folder}: the result is later than the checkpoint, and cannot be verified")
        is_sound = False
    for number, energy in enumerate(recomputed):
        difference = max((claimed[number] - energy for claimed in claims.values()), key=abs)
        agrees = abs(difference) <= AGREEMENT + slack + sectors[number][0].get("energy_slack", 0)
        is_sound &= agrees
        verdict = ("agree" if agrees else "DISAGREE") + "s" * (len(claims) == 1)
        words.say(
            f"{folder}: state {number + 1}: recomputed {energy:.12f} Ha; "
            f"the {' and '.join(claims)} {verdict} (difference {difference:.1e})"
        )
    return is_sound


def _report(folder: Path, saved: Tree, found: SpotCheck) -> bool:
    rows = f"{found.rows:,} rows of the stored product"
    if found.wrong_rows:
        words.say(f"{folder}: {found.wrong_rows:,} of {rows} DISAGREE with the integrals")
        return False
    seen = (
        f"An error of {max(found.visible, found.slack, AGREEMENT):.0e} Ha in the energy would have "
        f"shown, with a chance of {100 * CONFIDENCE:.0f} %"
    )
    words.say(f"{folder}: {rows} agree with the integrals. {seen}")
    return _compare(folder, saved, found.energies, found.slack)


def _is_sound(folder: Path, runtime: Runtime, end: float, is_quick: bool) -> bool:
    def check(stored: checkpoint.Checkpoint) -> bool:
        if is_quick:
            with runtime.interrupts.supervised(_Interruptible(end)):
                found = spot_check(stored.hamiltonian, stored.calculation, runtime)
            return runtime.comm.on_rank_zero(lambda: _report(folder, stored.calculation, found))
        recomputed = _recomputed(folder, stored, runtime, end)
        return runtime.comm.on_rank_zero(lambda: _compare(folder, stored.calculation, recomputed))

    is_sound = with_checkpoint(folder, check, runtime)
    machine.release_garbage()
    runtime.comm.release_buffers()
    return is_sound


def _folders(folder: Path) -> list[Path]:
    entries = scan.entries if (scan := Scan.read(folder)) else []
    return [folder / e.name for e in entries if e.result or checkpoint.exists(folder / e.name)] or [
        folder
    ]


def _verdict(folder: Path, runtime: Runtime, is_quick: bool) -> int:
    end = end_of_allocation() - _SAVE_MARGIN
    try:
        verdicts = [
            _is_sound(each, runtime, end, is_quick)
            for each in runtime.comm.on_rank_zero(lambda: _folders(folder))
        ]
    except Stop as stop:
        if stop.status == "memory_limit":
            raise MemoryError from None
        if runtime.comm.rank == 0:
            words.say("Interrupted." if is_quick else "Interrupted; the same command carries on.")
        return failures.INTERRUPTED
    return 0 if all(verdicts) else failures.FAILED


def verify(arguments: argparse.Namespace) -> int:
    try:
        world = join_world()
    except InputError:  # with no MPI that suits the launcher, the first process does it all
        if launcher.announced_rank():
            return 0
        world = World()
    comm, runtime = world.comm, runtime_for(Resources())
    if comm.size > 1:
        runtime = Runtime(1, 0, comm)
        shares.divide(world.seats(None), range(comm.size))[comm.rank].apply(runtime, Resources())
    with world.failing_together(comm):
        status = _verdict(arguments.folder, runtime, arguments.quick)
    world.flush()
    return status
