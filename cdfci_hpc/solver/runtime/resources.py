"""An engine for a process that has the machine to itself."""

import contextlib
import warnings
from collections.abc import Iterator

from cdfci_hpc import machine
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.machine.cores import unpin
from cdfci_hpc.solver.runtime.engine import Engine


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """The solver wants one: its matrices are tiny, and more would spin against the kernel's."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(count, user_api="blas"):
        yield


def engine_for(resources: Resources) -> Engine:
    unpin()
    usable = machine.default_memory()
    memory = resources.memory or usable
    if warning := machine.over_allocation([memory], machine.memory_limit(), usable):
        warnings.warn(warning, stacklevel=3)
        memory = usable
    return Engine(resources.threads or machine.default_threads(), memory)
