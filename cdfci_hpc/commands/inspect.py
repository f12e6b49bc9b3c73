"""The commands that read an output folder: status, plot and fcidump."""

import argparse
import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import unpack_keys
from cdfci_hpc.commands.ranks.broadcast import shared_hamiltonian
from cdfci_hpc.commands.ranks.world import by_leader
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.axial import in_real_orbitals
from cdfci_hpc.hamiltonian.fcidump.write import write_fcidump
from cdfci_hpc.job.settings import Resources, State
from cdfci_hpc.report import words
from cdfci_hpc.report.status import describe
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.properties.describe import spin_of
from cdfci_hpc.solver.runtime.engine import Engine
from cdfci_hpc.solver.runtime.resources import engine_for
from cdfci_hpc.solver.runtime.team import Team
from cdfci_hpc.solver.state.stored import from_coefficients
from cdfci_hpc.solver.sweep.search import restored_sector
from cdfci_hpc.store import checkpoint
from cdfci_hpc.store.files import is_there, replacing
from cdfci_hpc.store.results import read_result
from cdfci_hpc.store.team_read import shared_tree

T = TypeVar("T")


def status(arguments: argparse.Namespace) -> int:
    words.say(describe(arguments.folder))
    return 0


def with_checkpoint(
    folder: Path, use: Callable[[checkpoint.Checkpoint], T], engine: Engine | None = None
) -> T:
    """The newest one that turns out whole, on every member of the engine's team."""
    team, threads = (engine.team, engine.threads) if engine else (Team(), machine.default_threads())

    def attempt(path: Path) -> T:
        with contextlib.ExitStack() as held:
            own = team.together(
                lambda: (
                    None
                    if team.rank
                    else held.enter_context(checkpoint.opened(path, threads=threads))
                )
            )
            h = shared_hamiltonian(own.hamiltonian if own else None, team)
            saved = held.enter_context(shared_tree(own.calculation if own else None, team, threads))
            assert saved is not None
            return use(checkpoint.Checkpoint(team.tell(own.problem if own else {}), h, saved))

    if not (paths := by_leader(team, lambda: checkpoint.candidates(folder))):
        raise InputError(f"{folder}: there is no {checkpoint.NEWEST}")
    return checkpoint.with_newest_whole(
        paths, attempt, lambda _, fault: None if team.rank else words.warn(fault)
    )


def plot(arguments: argparse.Namespace) -> int:
    from cdfci_hpc.report import plots

    for path in plots.plot(arguments.folder, arguments.reference):
        words.say(str(path))
    return 0


def _electrons_of_state(folder: Path, saved: checkpoint.Checkpoint) -> tuple[int, int]:
    """At Ms = S of the lowest state, whatever Ms it was solved at."""
    h, facts, result = saved.hamiltonian, saved.calculation.facts, read_result(folder)
    alpha, beta = facts["nelec"]
    if not h.restricted or saved.problem["state.multiplicity"]:
        return alpha, beta
    is_current = result is not None and result["iterations"] == facts["iterations"]
    if not (multiplicity := is_current and result and result["states"][0]["multiplicity"]):
        sector, column = facts["states"][0]
        problem = Problem(
            dataclasses.replace(h, nelec=(alpha, beta)),
            State(),
            engine_for(Resources()),
            np.array(facts["reference"], np.uint64),
        )
        part = saved.calculation.parts[f"sectors/{sector}"]
        psi = (
            from_coefficients(problem, part)
            if "greedy" in facts
            else restored_sector(problem, part).psi
        )
        multiplicity = spin_of(psi, column)[1]
    return (alpha + beta + multiplicity - 1) // 2, (alpha + beta - multiplicity + 1) // 2


def fcidump(arguments: argparse.Namespace) -> int:
    if is_there(arguments.file):
        raise InputError(f"{arguments.file}: exists already, and is left as it is")

    def export(stored: checkpoint.Checkpoint) -> None:
        saved = stored.calculation
        irrep = saved.parts[f"sectors/{saved.facts['states'][0][0]}"].facts["irrep"]
        nelec = _electrons_of_state(arguments.folder, stored)
        h = dataclasses.replace(in_real_orbitals(stored.hamiltonian), nelec=nelec)
        if stored.hamiltonian.axis:
            occupied = unpack_keys(np.array([saved.facts["reference"]], np.uint64), h.norb)[0]
            irrep = np.bitwise_xor.reduce(np.array(h.symmetry.irreps) * (occupied[0] ^ occupied[1]))
        with replacing(arguments.file) as scratch:
            write_fcidump(h, scratch, int(irrep))

    with_checkpoint(arguments.folder, export)
    return 0
