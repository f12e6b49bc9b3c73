"""The memory that this process holds, and may still take."""

import contextlib
import ctypes
import gc
import os
import resource
import threading
from decimal import ROUND_CEILING, Context
from pathlib import Path

from cdfci_hpc.errors import InputError
from cdfci_hpc.machine.limits import cgroups, fields, whole_number

_OWN_PAGES = Path("/proc/self/statm")
USABLE_SHARE = 0.85
"""Of the free memory; the rest is left to the system and to file buffers."""
_UNLIMITED = 1 << 62
_M_ARENA_MAX, _STACK_BYTES = -8, 1 << 22


def _cgroup_limit(group: Path) -> int:
    words = fields(group, "memory.max", "memory.high", "memory.limit_in_bytes")
    return min((int(word) for word in words if word.isdecimal()), default=_UNLIMITED)


def _cgroup_use(group: Path) -> int:
    """Without the file buffers, which give way."""
    used, words = (
        fields(group, "memory.current", "memory.usage_in_bytes"),
        fields(group, "memory.stat"),
    )
    counts = dict(zip(words[::2], words[1::2], strict=False))
    buffers = (counts.get(f"total_{k}", counts.get(k, 0)) for k in ("active_file", "inactive_file"))
    return int(used[0]) - sum(map(int, buffers)) if used else 0


def memory_limit() -> int:
    """What the node, its cgroups and the scheduler allow all of its ranks together."""
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [installed, *map(_cgroup_limit, cgroups("memory"))]
    per_cpu = whole_number("SLURM_MEM_PER_CPU") * whole_number("SLURM_CPUS_ON_NODE")
    if mebibytes := whole_number("SLURM_MEM_PER_NODE") or per_cpu:
        limits.append(mebibytes << 20)
    return min(limits)


def free_memory() -> int:
    """What no process of the node, or of this one's cgroups, is using."""
    words = Path("/proc/meminfo").read_text().split()
    left = (_cgroup_limit(group) - _cgroup_use(group) for group in cgroups("memory"))
    return max(0, min([int(words[words.index("MemAvailable:") + 1]) << 10, *left]))


def usable_memory(limit: int, free: int) -> int:
    return int(USABLE_SHARE * min(limit, free))


def over_allocation(budgets: list[int], limit: int, usable: int) -> str | None:
    """The warning for the budgets of a node's ranks, if together they would get the job killed."""
    if sum(budgets) <= limit:
        return None
    each = f" for {len(budgets)} ranks" * (len(budgets) > 1)
    return (
        f"resources.memory comes to {sum(budgets) / 1e9:.3g} GB{each}, but the job has "
        f"{limit / 1e9:.3g} GB on this node; keeping to {usable / 1e9:.3g} GB"
    )


def default_memory() -> int:
    return usable_memory(memory_limit(), free_memory() + resident_bytes())


def _own_bytes(field: int) -> int:
    return int(_OWN_PAGES.read_bytes().split()[field]) * os.sysconf("SC_PAGE_SIZE")


def resident_bytes() -> int:
    return _own_bytes(1)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10


def address_room() -> int:
    """What `ulimit -v` and `-d` still allow. They count pages that are mapped but never touched."""
    room = _UNLIMITED
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, int(USABLE_SHARE * (limit - _own_bytes(field))))
    return room


def spare_address_space() -> None:
    """Under `ulimit -v`. glibc reserves 64 MB and more for each thread, and never touches most."""
    if address_room() < _UNLIMITED:
        threading.stack_size(_STACK_BYTES)
        with contextlib.suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def return_free_memory() -> None:
    """glibc keeps freed blocks of up to 32 MB, which would count against the budget."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def make_room(needed: int, budget: int) -> None:
    """Returns freed blocks only if they stand in the way, since it costs to touch them again."""
    if resident_bytes() + needed > budget:
        return_free_memory()


def release_garbage() -> None:
    """Integrals and tables that only cycles of objects still hold, too."""
    gc.collect()
    return_free_memory()


def check_room(needed: int, budget: int | None, what: str) -> None:
    """Refuses to go on if `needed` more bytes would take the process past its budget."""
    budget = default_memory() if budget is None else budget
    make_room(needed, budget)
    if (total := resident_bytes() + needed) > budget:
        enough = Context(prec=3, rounding=ROUND_CEILING).divide(int(total), 10**9)
        raise InputError(
            f"resources.memory: {budget / 1e9:.3g} GB cannot hold {what}; "
            f"with the program itself that takes {enough:f} GB"
        )
    if needed > address_room():
        raise InputError(f"ulimit -v or -d leaves no room for {what}, {needed / 1e9:.3g} GB")
