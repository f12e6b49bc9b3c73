"""A point's Hamiltonian, from its FCIDUMP or its molecule."""

import contextlib
import dataclasses
import sys
import time
from pathlib import Path
from typing import Any

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.commands.point.spin import for_lowest_spin, is_spin_free
from cdfci_hpc.errors import CalculationError, InputError, Interruption
from cdfci_hpc.hamiltonian import terms
from cdfci_hpc.hamiltonian.fcidump.read import read_fcidump
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.straighten import straightened
from cdfci_hpc.job.geometry.atoms import Atom
from cdfci_hpc.job.points import Point
from cdfci_hpc.job.schema import Job
from cdfci_hpc.kernel.triples import MOST_FOR_TRIPLES
from cdfci_hpc.report import words
from cdfci_hpc.runtime.runtime import Runtime, blas_threads
from cdfci_hpc.store.casscf import Cycle, read_cycle, write_cycle

_FIRST_LINE = 10.0
"""Seconds between the lines of a young CASSCF."""
_PYSCF_ADDRESSES, _STACK = 250_000_000, 9_000_000
"""Bytes that PySCF 2.15 maps, and one of its threads. Where it is refused them, it crashes."""


def _casscf_orbitals(window: Any, point: Point, runtime: Runtime, folder: Path) -> Floats:
    """Each cycle's orbitals are kept, so that an interrupted CASSCF carries on.

    `max_time` does not end it: a run that has to find its state anew might never get further.
    """
    from cdfci_hpc.solver.active_space.casscf import optimised_orbitals

    start, last_line = read_cycle(folder), time.monotonic()
    began, name = (
        last_line - (start.seconds if start else 0),
        f"{folder.name}  " * bool(point.values),
    )

    def keep(orbitals: Floats, is_loose: bool, energy: float) -> None:
        nonlocal last_line
        cycle = Cycle(orbitals, is_loose, energy, (now := time.monotonic()) - began)
        with contextlib.suppress(OSError):
            write_cycle(folder, cycle)
            runtime.note_progress()
        if now - last_line > max(_FIRST_LINE, cycle.seconds / 5):
            words.say(name + words.casscf(cycle.energy, cycle.seconds))
            last_line = now
        if runtime.interrupts.supervisor.is_interrupted():  # an allocation may end with no signal
            raise Interruption

    return optimised_orbitals(window, point.job, runtime, start[:2] if start else None, keep)


def _placed(atoms: tuple[Atom, ...], job: Job) -> tuple[Atom, ...]:
    term = job.state.irrep and terms.parse(job.state.irrep)
    return straightened(atoms, has_inversion=term[0].endswith(("g", "u"))) if term else atoms


def build_hamiltonian(
    point: Point, runtime: Runtime, folder: Path, multiplicity: int | None = None
) -> BaseHamiltonian:
    """`multiplicity` is the one that a state has turned out to have."""
    job, spec = point.job, point.job.molecule
    if spec is None:
        assert point.fcidump is not None
        return read_fcidump(point.fcidump, runtime.budget.memory)
    needed = _PYSCF_ADDRESSES * ("pyscf" not in sys.modules) + _STACK * runtime.budget.threads
    if machine.address_room() < needed:
        raise InputError(f"ulimit -v or -d leaves no room for PySCF, {needed / 1e9:.3g} GB")
    from pyscf import lib

    from cdfci_hpc.hamiltonian.active.choice import window_of
    from cdfci_hpc.hamiltonian.mean_field import from_mean_field
    from cdfci_hpc.hamiltonian.molecule import electron_count, run_scf
    from cdfci_hpc.solver.spin_orbit import check_all_electron

    machine.check_room(0, runtime.budget.memory, "PySCF")
    atoms, memory = _placed(point.atoms, job), runtime.budget.memory

    def scf(multiplicity: int | None) -> Any:
        return run_scf(spec, atoms, multiplicity, memory)

    def chosen(mf: Any) -> Any:
        first = None
        if point.first_atoms:
            there = run_scf(spec, _placed(point.first_atoms, job), mf.mol.spin + 1, memory)
            first, there._eri = window_of(there, spec, memory), None
        window = window_of(mf, spec, memory, first)
        if job.nevpt2 and window.size > MOST_FOR_TRIPLES:
            raise InputError(f"nevpt2: it takes at most {MOST_FOR_TRIPLES} active orbitals")
        return window

    def integrals(mf: Any) -> BaseHamiltonian:
        energy = float(mf.e_tot) if mf.converged else None
        if job.spin_orbit:
            check_all_electron(mf.mol)
        if job.orbitals == "casscf":
            from cdfci_hpc.solver.active_space.casscf import in_its_full_group

            window = chosen(in_its_full_group(mf, spec, job.state))
            orbitals = _casscf_orbitals(window, point, runtime, folder)
        else:
            mf, orbitals = (window := chosen(mf)).mf, None
        h = from_mean_field(mf, window.inactive, window.size, orbitals, memory, is_own=True)
        assert h.orbitals is not None
        return dataclasses.replace(h, orbitals=dataclasses.replace(h.orbitals, scf_energy=energy))

    with lib.with_omp_threads(runtime.budget.threads), blas_threads(1):
        try:
            if multiplicity is None and is_spin_free(job):
                lowest = 1 + electron_count(spec, atoms) % 2
                h = for_lowest_spin(point, lowest, scf, integrals, runtime)
            else:
                h = integrals(scf(multiplicity or job.state.multiplicity))
        except CalculationError as error:
            raise CalculationError(f"{point.place}: {error}") from None
    return dataclasses.replace(h, notes=point.notes + h.notes)
