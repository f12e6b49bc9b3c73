"""The cores that this process may use, whatever an OpenMP runtime has pinned it to.

Under OMP_PROC_BIND or OMP_PLACES, a runtime pins the thread that loads it to its first place.
PySCF brings a runtime of its own, so whichever loads second would find a single core.
"""

import contextlib
import ctypes
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from cdfci_hpc.machine.limits import cgroups, fields, slots_on_node, whole_number

_BINDING = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")


def _places_of_runtimes() -> set[int]:
    """A runtime lays its places over the cores that the process had when it was loaded."""
    cpus = set[int]()
    for path in set(re.findall(r"/.*/lib[gi]?omp[^/\n]*", Path("/proc/self/maps").read_text())):
        with contextlib.suppress(OSError, AttributeError):
            runtime = ctypes.CDLL(path)
            for place in range(runtime.omp_get_num_places()):
                ids = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
                runtime.omp_get_place_proc_ids(place, ids)
                cpus.update(ids)
    return cpus


def allowed_cpus() -> set[int]:
    is_bound = any(name in os.environ for name in _BINDING)
    return os.sched_getaffinity(0) | (_places_of_runtimes() if is_bound else set())


def unpin() -> None:
    """Threads inherit the cores of the one that starts them."""
    with contextlib.suppress(OSError):
        os.sched_setaffinity(0, allowed_cpus())


def drop_binding() -> dict[str, str]:
    """Takes the request for binding out of the environment, and returns it.

    Ranks share out their cores as they go, which fixed places would undo. A list of particular
    cores is a choice, and stays.
    """
    if "GOMP_CPU_AFFINITY" in os.environ or "{" in os.environ.get("OMP_PLACES", ""):
        return {}
    return {name: os.environ.pop(name) for name in _BINDING if name in os.environ}


@contextlib.contextmanager
def unbound() -> Iterator[None]:
    """For loading an OpenMP runtime."""
    unpin()
    dropped = drop_binding()
    try:
        yield
    finally:
        os.environ.update(dropped)


def use_cpus(cpus: set[int]) -> None:
    """Moves every thread of this process, as far as the system permits."""
    for task in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):
            os.sched_setaffinity(int(task.name), cpus)


def node_core_limit() -> float:
    """The cores' worth of time that a cgroup or a scheduler leaves to all ranks of the node."""
    quotas = (fields(g, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for g in cgroups("cpu"))
    limits = [int(words[0]) / int(words[1]) for words in quotas if words and words[0].isdecimal()]
    if cores := slots_on_node():
        limits.append(cores)
    return min(limits, default=math.inf)


def rank_core_limit() -> float:
    """PBS counts the cores of one rank."""
    return whole_number("NCPUS") or math.inf


def requested_threads() -> int | None:
    return whole_number("OMP_NUM_THREADS") or None


def default_threads() -> int:
    return requested_threads() or max(
        1, int(min(len(allowed_cpus()), node_core_limit(), rank_core_limit()))
    )
