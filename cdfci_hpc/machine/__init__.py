"""The cores, memory and time that this process may use: affinity, cgroups and schedulers count."""

from cdfci_hpc.machine.cores import (
    allowed_cpus,
    default_threads,
    node_core_limit,
    rank_core_limit,
    requested_threads,
    use_cpus,
)
from cdfci_hpc.machine.memory import (
    address_room,
    check_room,
    default_memory,
    free_memory,
    make_room,
    memory_limit,
    over_allocation,
    peak_bytes,
    release_garbage,
    resident_bytes,
    return_free_memory,
    spare_address_space,
    usable_memory,
)

__all__ = [
    "address_room",
    "allowed_cpus",
    "check_room",
    "default_memory",
    "default_threads",
    "free_memory",
    "make_room",
    "memory_limit",
    "node_core_limit",
    "over_allocation",
    "peak_bytes",
    "rank_core_limit",
    "release_garbage",
    "requested_threads",
    "resident_bytes",
    "return_free_memory",
    "spare_address_space",
    "usable_memory",
    "use_cpus",
]
