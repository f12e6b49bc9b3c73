"""A point's Hamiltonian, from its FCIDUMP or its molecule."""

import dataclasses

from cdfci_hpc import machine
from cdfci_hpc.errors import CalculationError
from cdfci_hpc.hamiltonian.fcidump.read import read_fcidump
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.job.points import Point
from cdfci_hpc.solver.prepare import blas_threads
from cdfci_hpc.solver.runtime.engine import Engine


def build_hamiltonian(point: Point, engine: Engine) -> Hamiltonian:
    job, spec = point.job, point.job.molecule
    if spec is None:
        assert point.fcidump is not None
        return read_fcidump(point.fcidump, engine.memory)
    from pyscf import lib

    from cdfci_hpc.hamiltonian.mean_field import from_mean_field
    from cdfci_hpc.hamiltonian.molecule import run_scf
    from cdfci_hpc.solver.orbitals.casscf import optimised_orbitals

    machine.check_room(0, engine.memory, "PySCF")
    with lib.with_omp_threads(engine.threads), blas_threads(1):
        try:
            mf = run_scf(spec, point.atoms, job.state.multiplicity, engine.memory)
            orbitals = (
                optimised_orbitals(mf, spec, job, engine) if job.orbitals == "casscf" else None
            )
        except CalculationError as error:
            raise CalculationError(f"{point.place}: {error}") from None
        h = from_mean_field(mf, spec.frozen_core, spec.active, orbitals, engine.memory)
    return dataclasses.replace(h, notes=point.notes + h.notes)
