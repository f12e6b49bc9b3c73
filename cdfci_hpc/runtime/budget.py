"""The threads and the memory that one process may use."""

import math
from collections.abc import Callable

from cdfci_hpc import machine

BYTES_PER_THREAD = 3_000_000
"""For its tables in the kernel. Under `ulimit -v` its stack makes that four times as much."""
_THREADS_SHARE = 0.4
"""Of the memory that the integrals leave. Set by hand; `scripts.validation.budgets` checks it."""


class Budget:
    def __init__(self, threads: int, memory: int, warn: Callable[[str], None]) -> None:
        self.allot(threads, memory)
        self._fixed_bytes: int | None = None
        self.closing_bytes = 0
        """That the wavefunction must leave to the properties at the end of its run."""
        self._addresses = machine.address_room()
        self._warn: Callable[[str], None] | None = warn

    def allot(self, threads: int, memory: int, cores: float = math.inf) -> None:
        """Holds from the kernel's next call on. `cores` are those that no other rank shares."""
        self._threads, self._memory, self._cores = threads, memory, cores

    @property
    def memory(self) -> int:
        return self._memory

    @property
    def threads(self) -> int:
        """As many of those allotted as leave most of the memory to the wavefunction."""
        room = min(self._memory - self.fixed_bytes, self._addresses // 4)
        return max(1, min(self._threads, int(_THREADS_SHARE * room) // BYTES_PER_THREAD))

    @property
    def fixed_bytes(self) -> int:
        """Of the process with its integrals and their tables."""
        return self._fixed_bytes or 0

    def free_memory(self) -> int:
        if self._memory - machine.resident_bytes() < self._memory // 2:
            machine.return_free_memory()
        return min(self._memory - machine.resident_bytes(), machine.address_room())

    def _warn_once(self, text: str) -> None:
        warn, self._warn = self._warn, None
        if warn is not None:
            warn(text)

    def forget_fixed_bytes(self) -> None:
        self._fixed_bytes = None

    def note_fixed_bytes(self) -> None:
        """Once a calculation's integrals and tables are made, the rest is there to be shared."""
        self._fixed_bytes = self._fixed_bytes or machine.resident_bytes()
        if self.threads < self._threads:
            self._warn_once(
                f"the memory has room for only {self.threads} of {self._threads} threads; "
                "more resources.memory would let all of them work"
            )

    def check_cores(self, bound_to: int) -> None:
        """Warns if threads that are bound to so many cores would take turns on one."""
        cores = int(min(bound_to, self._cores, max(1, machine.node_core_limit())))
        if cores < self.threads:
            self._warn_once(
                f"{self.threads} threads get only {cores} core{'s' * (cores > 1)}; look at "
                "resources.threads, OMP_NUM_THREADS, OMP_PLACES and the launcher's binding"
            )
