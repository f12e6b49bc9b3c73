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
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.axial import in_real_orbitals
from cdfci_hpc.hamiltonian.fcidump.write import write_fcidump
from cdfci_hpc.job.settings import Resources, State
from cdfci_hpc.report import words
from cdfci_hpc.report.status import describe
from cdfci_hpc.runtime.broadcast import bcast_hamiltonian
from cdfci_hpc.runtime.communicator import Communicator
from cdfci_hpc.runtime.runtime import Runtime, runtime_for
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.ci.wavefunction import Wavefunction
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.properties.describe import spin_of
from cdfci_hpc.store import checkpoint, scan, sectors, spaces
from cdfci_hpc.store.files import is_there, replacing
from cdfci_hpc.store.parallel_read import shared_tree
from cdfci_hpc.store.results import read_result

T = TypeVar("T")


def status(arguments: argparse.Namespace) -> int:
    words.say(describe(arguments.folder))
    return 0


def with_checkpoint(
    folder: Path, use: Callable[[checkpoint.Checkpoint], T], runtime: Runtime | None = None
) -> T:
    """The newest one that turns out whole, on every rank."""
    comm, threads = (
        (runtime.comm, runtime.budget.threads)
        if runtime
        else (Communicator(), machine.default_threads())
    )

    def attempt(path: Path) -> T:
        with contextlib.ExitStack() as held:
            own = comm.on_every_rank(
                lambda: (
                    None
                    if comm.rank
                    else held.enter_context(checkpoint.opened(path, threads=threads))
                )
            )
            h = bcast_hamiltonian(own.hamiltonian if own else None, comm)
            saved = held.enter_context(shared_tree(own.calculation if own else None, comm, threads))
            assert saved is not None
            return use(checkpoint.Checkpoint(comm.bcast(own.problem if own else {}), h, saved))

    if not (paths := comm.on_rank_zero(lambda: checkpoint.candidates(folder))):
        scan.refuse_a_scan(folder)
        raise InputError(f"{folder}: there is no {checkpoint.NEWEST}")
    return checkpoint.with_newest_whole(
        paths, attempt, lambda _, fault: None if comm.rank else words.warn(fault)
    )


def plot(arguments: argparse.Namespace) -> int:
    from cdfci_hpc.report import plots

    for path in plots.plot(arguments.folder, arguments.reference):
        words.say(str(path))
    return 0


def _electrons_of_state(folder: Path, saved: checkpoint.Checkpoint) -> tuple[int, int]:
    """At Ms = S of the lowest state, whatever Ms it was solved at."""
    h, metadata, result = saved.hamiltonian, saved.calculation.metadata, read_result(folder)
    alpha, beta = metadata["nelec"]
    if not h.restricted or saved.problem["state.multiplicity"]:
        return alpha, beta
    is_current = result is not None and result["iterations"] == metadata["iterations"]
    if not (multiplicity := is_current and result and result["states"][0]["multiplicity"]):
        sector, column = metadata["states"][0]
        problem = Problem(
            dataclasses.replace(h, nelec=(alpha, beta)),
            State(),
            runtime_for(Resources()),
            np.array(metadata["reference"], np.uint64),
        )
        part = saved.calculation.parts[f"sectors/{sector}"]
        if "greedy" in metadata:
            space, read = spaces.restored_selected(problem, part)
            psi: Wavefunction = SelectedWavefunction(space)
            psi.start_from(read(part, "c"))
        else:
            psi = sectors.restored(problem, part).psi
        multiplicity = spin_of(psi, column)[1]
    return (alpha + beta + multiplicity - 1) // 2, (alpha + beta - multiplicity + 1) // 2


def fcidump(arguments: argparse.Namespace) -> int:
    if is_there(arguments.file):
        raise InputError(f"{arguments.file}: exists already, and is left as it is")

    def export(stored: checkpoint.Checkpoint) -> None:
        saved = stored.calculation
        irrep = saved.parts[f"sectors/{saved.metadata['states'][0][0]}"].metadata["irrep"]
        nelec = _electrons_of_state(arguments.folder, stored)
        h = dataclasses.replace(in_real_orbitals(stored.hamiltonian), nelec=nelec)
        if stored.hamiltonian.axis:
            occupied = unpack_keys(np.array([saved.metadata["reference"]], np.uint64), h.norb)[0]
            irrep = np.bitwise_xor.reduce(np.array(h.symmetry.irreps) * (occupied[0] ^ occupied[1]))
        with replacing(arguments.file) as scratch:
            write_fcidump(h, scratch, int(irrep))

    with_checkpoint(arguments.folder, export)
    return 0
