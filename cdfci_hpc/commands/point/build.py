"""A point's Hamiltonian, from its FCIDUMP or its molecule."""

import contextlib
import dataclasses
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.commands.point.spin import for_lowest_spin, is_spin_free
from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.hamiltonian import terms
from cdfci_hpc.hamiltonian.fcidump.read import read_fcidump
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.straighten import straightened
from cdfci_hpc.job.points import Point
from cdfci_hpc.runtime.runtime import Runtime, blas_threads
from cdfci_hpc.store.files import replacing
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.results import CASSCF
from cdfci_hpc.store.tree import Tree

_KIND = "cdfci-hpc CASSCF orbitals"
_PYSCF_ADDRESSES, _STACK = 250_000_000, 9_000_000
"""Bytes that PySCF 2.15 maps, and one of its threads. Where it is refused them, it crashes."""


def earlier_seconds(folder: Path) -> float:
    """That earlier runs have spent on an unfinished CASSCF."""
    with (
        contextlib.suppress(FileNotFoundError, Damaged),
        opened_tree(folder / CASSCF, _KIND) as (_, tree),
    ):
        return float(tree.metadata.get("seconds", 0.0))
    return 0.0


def _casscf_orbitals(mf: Any, point: Point, runtime: Runtime, path: Path) -> Floats:
    """Each cycle's orbitals are kept, so that an interrupted CASSCF carries on."""
    from cdfci_hpc.solver.active_space.casscf import optimised_orbitals

    start, began = None, time.monotonic()
    with contextlib.suppress(FileNotFoundError, Damaged), opened_tree(path, _KIND) as (_, tree):
        began -= tree.metadata.get("seconds", 0.0)
        start = tree.array("orbitals")

    def keep(orbitals: Floats) -> None:
        with contextlib.suppress(OSError), replacing(path) as scratch:
            spent = {"seconds": time.monotonic() - began}
            write_tree(scratch, _KIND, Tree(spent, {"orbitals": np.asarray(orbitals)}))
            runtime.note_progress()

    assert point.job.molecule is not None
    return optimised_orbitals(mf, point.job.molecule, point.job, runtime, start, keep)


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

    from cdfci_hpc.hamiltonian.mean_field import from_mean_field
    from cdfci_hpc.hamiltonian.molecule import electron_count, run_scf

    machine.check_room(0, runtime.budget.memory, "PySCF")
    atoms, memory = point.atoms, runtime.budget.memory
    if term := job.state.irrep and terms.parse(job.state.irrep):
        atoms = straightened(atoms, has_inversion=term[0].endswith(("g", "u")))

    def scf(multiplicity: int | None) -> Any:
        return run_scf(spec, atoms, multiplicity, memory)

    def integrals(mf: Any) -> BaseHamiltonian:
        is_cas = job.orbitals == "casscf"
        orbitals = _casscf_orbitals(mf, point, runtime, folder / CASSCF) if is_cas else None
        return from_mean_field(mf, spec.frozen_core, spec.active, orbitals, memory, is_own=True)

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
