"""Divides each node's cores and memory among the ranks that are working on it."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from cdfci_hpc import machine
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.runtime.runtime import Runtime


@dataclass(frozen=True)
class Seat:
    """What one rank finds where it runs."""

    node: int
    cpus: frozenset[int]
    core_limit: float
    requested_threads: int | None
    memory_limit: int
    free_memory: int
    resident: int
    own_core_limit: float = math.inf
    budget: int | None = None
    """Its resources.memory."""


@dataclass(frozen=True)
class Share:
    threads: int
    memory: int
    cpus: frozenset[int]
    """The rank's own, and any that idle ranks were bound to."""
    cores: int
    """How many of those it need not share."""
    warning: str | None = None

    def apply(self, runtime: Runtime, resources: Resources) -> None:
        """The threads that the job sets hold as they are."""
        runtime.budget.allot(resources.threads or self.threads, self.memory, self.cores)
        if self.cpus != machine.allowed_cpus():
            machine.use_cpus(set(self.cpus))


def own_seat(node: int, budget: int | None) -> Seat:
    return Seat(
        node,
        frozenset(machine.allowed_cpus()),
        machine.node_core_limit(),
        machine.requested_threads(),
        machine.memory_limit(),
        machine.free_memory(),
        machine.resident_bytes(),
        machine.rank_core_limit(),
        budget,
    )


def _divide_node(seats: dict[int, Seat], working: list[int]) -> dict[int, Share]:
    cpus = sorted(frozenset().union(*(seat.cpus for seat in seats.values())))
    given: dict[int, set[int]] = {rank: set() for rank in working}
    owners = {cpu: [rank for rank in working if cpu in seats[rank].cpus] for cpu in cpus}
    for cpu in sorted(cpus, key=lambda cpu: not owners[cpu]):
        given[min(owners[cpu] or working, key=lambda rank: len(given[rank]))].add(cpu)
    allowed = sum(seat.own_core_limit for seat in seats.values())
    usable = min(1.0, min(allowed, *(seat.core_limit for seat in seats.values())) / len(cpus))

    held = sum(seat.resident for seat in seats.values())
    memory = min(
        machine.usable_memory(seat.memory_limit, seat.free_memory + held) for seat in seats.values()
    )
    memory -= sum(seat.resident for rank, seat in seats.items() if rank not in working)
    budgets = {rank: seats[rank].budget or memory // len(working) for rank in working}
    limit, total = min(seat.memory_limit for seat in seats.values()), sum(budgets.values())
    if warning := machine.over_allocation(list(budgets.values()), limit, memory):
        budgets = {rank: budget * memory // total for rank, budget in budgets.items()}
    cores = {rank: max(1, int(usable * len(own) + 1e-9)) for rank, own in given.items()}
    if allowed < len(cpus):  # which are then shared with other jobs, and not bound
        cores = dict.fromkeys(working, max(1, int(usable * len(cpus) + 1e-9) // len(working)))
    return {
        rank: Share(
            seats[rank].requested_threads or cores[rank],
            budgets[rank],
            seats[rank].cpus | own,
            cores[rank],
            warning,
        )
        for rank, own in given.items()
    }


def divide(seats: list[Seat], working: Collection[int]) -> dict[int, Share]:
    """By working rank."""
    shares: dict[int, Share] = {}
    for node in {seats[rank].node for rank in working}:
        here = {rank: seat for rank, seat in enumerate(seats) if seat.node == node}
        shares |= _divide_node(here, [rank for rank in here if rank in working])
    return shares
