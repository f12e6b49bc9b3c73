"""The cores and memory that this process may use: affinity, cgroups and schedulers all count."""

import contextlib
import ctypes
import math
import os
from collections.abc import Iterator
from pathlib import Path

from cdfci_hpc.errors import InputError

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
_OWN_PAGES = Path("/proc/self/statm")
USABLE_SHARE = 0.85
"""Of the free memory; the rest is left to the system and to file buffers."""


def allowed_cpus() -> set[int]:
    return os.sched_getaffinity(0)


def use_cpus(cpus: set[int]) -> None:
    """Moves every thread of this process, as far as the system permits."""
    for task in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):
            os.sched_setaffinity(int(task.name), cpus)


def _cgroup_values(controller: str, name: str) -> Iterator[list[str]]:
    """The fields of file `name` in this process's cgroup and in each one above it."""
    with contextlib.suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with contextlib.suppress(OSError):
                    yield (CGROUPS / controllers / folder / name).read_text().split()


def _whole_number(variable: str) -> int:
    text = os.environ.get(variable, "").split(",")[0]
    return int(text) if text.isdecimal() else 0


def node_core_limit() -> float:
    """How many cores' worth of time a cgroup quota leaves to all ranks of the node."""
    quotas = list(_cgroup_values("cpu", "cpu.max"))
    periods = _cgroup_values("cpu", "cpu.cfs_period_us")
    quotas += [
        q + p for q, p in zip(_cgroup_values("cpu", "cpu.cfs_quota_us"), periods, strict=False)
    ]
    limits = [int(quota) / int(period) for quota, period in quotas if quota.isdecimal()]
    if cores := _whole_number("SLURM_CPUS_ON_NODE") or _whole_number("NCPUS"):
        limits.append(cores)
    return min(limits, default=math.inf)


def requested_threads() -> int | None:
    return _whole_number("OMP_NUM_THREADS") or None


def default_threads() -> int:
    return requested_threads() or max(1, int(min(len(allowed_cpus()), node_core_limit())))


def memory_limit() -> int:
    """What cgroups and the scheduler allow all ranks of the node together."""
    limits = [1 << 62]
    for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
        limits += [int(v[0]) for v in _cgroup_values("memory", name) if v and v[0].isdecimal()]
    per_cpu = _whole_number("SLURM_MEM_PER_CPU") * _whole_number("SLURM_CPUS_ON_NODE")
    if mebibytes := _whole_number("SLURM_MEM_PER_NODE") or per_cpu:
        limits.append(mebibytes << 20)
    return min(limits)


def free_memory() -> int:
    fields = Path("/proc/meminfo").read_text().split()
    return int(fields[fields.index("MemAvailable:") + 1]) << 10


def usable_memory(limit: int, free: int) -> int:
    return int(USABLE_SHARE * min(limit, free))


def default_memory() -> int:
    return usable_memory(memory_limit(), free_memory() + resident_bytes())


def resident_bytes() -> int:
    return int(_OWN_PAGES.read_bytes().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def return_free_memory() -> None:
    """glibc keeps freed blocks of up to 32 MB, which would count against the budget."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def check_room(needed: int, budget: int | None, what: str) -> None:
    """Refuses to go on if `needed` more bytes would take the process past its budget."""
    budget = default_memory() if budget is None else budget
    total = resident_bytes() + needed
    if total > budget:
        raise InputError(
            f"resources.memory: {budget / 1e9:.3g} GB cannot hold {what}; "
            f"with the program itself that takes {total / 1e9:.3g} GB"
        )
