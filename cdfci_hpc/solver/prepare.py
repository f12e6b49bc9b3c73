"""What comes before a calculation, however it was asked for."""

import contextlib
from collections.abc import Iterator

from cdfci_hpc import machine
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.job.settings import Resources, Settings
from cdfci_hpc.machine.cores import unpin
from cdfci_hpc.solver.orbitals.natural import in_natural_orbitals
from cdfci_hpc.solver.runtime.engine import Engine


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """The solver wants one: its matrices are tiny, and more would spin against the kernel's."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(count, user_api="blas"):
        yield


def engine_for(resources: Resources) -> Engine:
    """For a process that has the machine to itself."""
    unpin()
    return Engine(
        resources.threads or machine.default_threads(), resources.memory or machine.default_memory()
    )


def in_chosen_orbitals(h: Hamiltonian, settings: Settings, engine: Engine) -> Hamiltonian:
    if settings.orbitals != "natural":
        return h
    if settings.state.determinant is not None:
        raise InputError("state.determinant names orbitals that `orbitals: natural` would change")
    return in_natural_orbitals(h, settings, engine)
