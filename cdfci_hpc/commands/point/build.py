"""A point's Hamiltonian, from its FCIDUMP or its molecule."""

import contextlib
import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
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

_PYSCF_ADDRESSES, _STACK = 250_000_000, 9_000_000
"""Bytes that PySCF 2.15 maps, and one of its threads. Where it is refused them, it crashes."""


def _casscf_orbitals(mf: Any, point: Point, runtime: Runtime, path: Path) -> Floats:
    """Each cycle's orbitals are kept, so that an interrupted CASSCF carries on."""
    from cdfci_hpc.solver.active_space.casscf import optimised_orbitals

    kind, start = "cdfci-hpc CASSCF orbitals", None
    with contextlib.suppress(FileNotFoundError, Damaged), opened_tree(path, kind) as (_, tree):
        start = tree.array("orbitals")

    def keep(orbitals: Floats) -> None:
        with contextlib.suppress(OSError), replacing(path) as scratch:
            write_tree(scratch, kind, Tree({}, {"orbitals": np.asarray(orbitals)}))
            runtime.note_progress()

    assert point.job.molecule is not None
    return optimised_orbitals(mf, point.job.molecule, point.job, runtime, start, keep)


def build_hamiltonian(point: Point, runtime: Runtime, folder: Path) -> BaseHamiltonian:
    job, spec = point.job, point.job.molecule
    if spec is None:
        assert point.fcidump is not None
        return read_fcidump(point.fcidump, runtime.budget.memory)
    needed = _PYSCF_ADDRESSES * ("pyscf" not in sys.modules) + _STACK * runtime.budget.threads
    if machine.address_room() < needed:
        raise InputError(f"ulimit -v or -d leaves no room for PySCF, {needed / 1e9:.3g} GB")
    from pyscf import lib

    from cdfci_hpc.hamiltonian.mean_field import from_mean_field
    from cdfci_hpc.hamiltonian.molecule import run_scf

    machine.check_room(0, runtime.budget.memory, "PySCF")
    atoms = point.atoms
    if term := job.state.irrep and terms.parse(job.state.irrep):
        atoms = straightened(atoms, has_inversion=term[0].endswith(("g", "u")))
    with lib.with_omp_threads(runtime.budget.threads), blas_threads(1):
        try:
            mf = run_scf(spec, atoms, job.state.multiplicity, runtime.budget.memory)
            orbitals = (
                _casscf_orbitals(mf, point, runtime, folder / CASSCF)
                if job.orbitals == "casscf"
                else None
            )
        except CalculationError as error:
            raise CalculationError(f"{point.place}: {error}") from None
        h = from_mean_field(
            mf, spec.frozen_core, spec.active, orbitals, runtime.budget.memory, is_own=True
        )
    return dataclasses.replace(h, notes=point.notes + h.notes)
