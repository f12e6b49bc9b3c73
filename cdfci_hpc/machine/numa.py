"""Spreads the memory of a process over the NUMA domains that its cores are in.

Any thread may read any row of c, and one thread reads the integrals in. Left where they are first
touched, such arrays would all be served by one memory controller.
"""

import ctypes
import platform
from collections.abc import Collection
from pathlib import Path

_DOMAINS = Path("/sys/devices/system/node")
_GET_AND_SET_POLICY = {"x86_64": (239, 238), "aarch64": (236, 237), "ppc64le": (260, 261)}
"""The numbers of the system calls. libnuma, which wraps them, is often not installed."""
_DEFAULT, _INTERLEAVE = 0, 3


def domains_of(cpus: Collection[int]) -> set[int]:
    links = _DOMAINS.glob("node[0-9]*/cpu[0-9]*")
    return {int(link.parent.name[4:]) for link in links if int(link.name[3:]) in cpus}


def _system_call(number: int, *arguments: object) -> bool:
    call = ctypes.CDLL(None).syscall
    return bool(
        call(*(ctypes.c_long(x) if isinstance(x, int) else x for x in (number, *arguments))) == 0
    )


def has_default_policy() -> bool:
    """False also where the system does not tell, as in some containers."""
    numbers, policy = _GET_AND_SET_POLICY.get(platform.machine()), ctypes.c_int()
    is_known = numbers is not None and _system_call(numbers[0], ctypes.byref(policy), 0, 0, 0, 0)
    return is_known and policy.value == _DEFAULT


def interleave_memory(cpus: Collection[int]) -> None:
    """For this thread and those that it starts. A policy that numactl has set stays."""
    if len(domains := domains_of(cpus)) < 2 or not has_default_policy():
        return
    mask = (ctypes.c_uint64 * (max(domains) // 64 + 1))()
    for domain in domains:
        mask[domain // 64] |= 1 << domain % 64
    _system_call(_GET_AND_SET_POLICY[platform.machine()][1], _INTERLEAVE, mask, 64 * len(mask) + 1)
