"""Runs the kernel's calls within the cores, memory and time given, and stays able to stop."""

import contextlib
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from cdfci_hpc import machine
from cdfci_hpc.kernel.library import Cancelled, Control
from cdfci_hpc.kernel.space import Share
from cdfci_hpc.solver.runtime.team import Team

T = TypeVar("T")

BRIEF = 30_000
"""A call on fewer coefficients than this ends before anyone would want to stop it."""
_TICK = 0.1


class Stop(Exception):
    """The calculation is to end now, with this status. Its wavefunction is intact."""

    def __init__(self, status: str) -> None:
        self.status = status


class Engine:
    def __init__(
        self,
        threads: int,
        memory: int,
        team: Team | None = None,
        warn: Callable[[str], None] = warnings.warn,
    ) -> None:
        self.threads, self.memory = threads, memory
        """Both may be changed at any time, and hold from the next call on."""
        self.team = team or Team()
        self.control = Control(threads)
        self.deadline: float | None = None
        """In `time.monotonic`."""
        self.interrupted: Callable[[], bool] = lambda: False
        self.tick: Callable[[], None] = lambda: None
        """Called several times a second."""
        self.outside_entries = 0
        """How many entries of b outside the support this member has built."""
        self._most_threads = 1
        self.cores: float = math.inf
        """How many this process need not share with other ranks."""
        self._warn: Callable[[str], None] | None = warn
        self._worker, self._process = ThreadPoolExecutor(1), os.getpid()

    def check_cores(self) -> None:
        """Warns once if threads would take turns on a core."""
        cores = int(min(self.run(Control.cores, 0), self.cores, max(1, machine.node_core_limit())))
        if cores < self.threads and self._warn is not None:
            self._warn(
                f"{self.threads} threads get only {cores} core{'s' * (cores > 1)}; look at "
                "resources.threads, OMP_NUM_THREADS, OMP_PLACES and the launcher's binding"
            )
            self._warn = None

    @property
    def share(self) -> Share:
        return self.team.rank, self.team.size, self.team.size * self._most_threads

    def free_memory(self) -> int:
        free = self.memory - machine.resident_bytes()
        if free < self.memory // 2:
            machine.return_free_memory()
            free = self.memory - machine.resident_bytes()
        return min(free, machine.address_room())

    @contextlib.contextmanager
    def undisturbed(self, by_time_only: bool = False) -> Iterator[None]:
        """For the short work that a result cannot do without."""
        deadline, interrupted = self.deadline, self.interrupted
        self.deadline, self.interrupted = None, interrupted if by_time_only else lambda: False
        try:
            yield
        finally:
            self.deadline, self.interrupted = deadline, interrupted

    def _poll(self, busy: bool) -> tuple[bool, str | None]:
        self.tick()
        late = self.deadline is not None and time.monotonic() > self.deadline
        anyone_busy, interrupted, any_late, threads = self.team.highest(
            busy, self.interrupted(), late, self.threads
        )
        if not anyone_busy:  # a call in flight on one member must see what the others saw
            self._most_threads = int(threads)
        return bool(anyone_busy), "interrupted" if interrupted else "stopped" if any_late else None

    def poll(self) -> None:
        if status := self._poll(busy=False)[1]:
            raise Stop(status)

    def run(self, work: Callable[[Control], T], size: int) -> T:
        """Long work goes to another thread, so that this one sees signals and reports progress."""
        self.control.reset(self.threads)
        if size < BRIEF:
            return work(self.control)
        if self._process != os.getpid():  # a fork copies no threads
            self._worker, self._process = ThreadPoolExecutor(1), os.getpid()
        future = self._worker.submit(work, self.control)
        busy, status = True, None
        try:
            while busy:
                wait([future], _TICK)
                if future.done() and not isinstance(future.exception(), Cancelled):
                    future.result()
                busy, reason = self._poll(busy=not future.done())
                if status := status or reason:
                    self.control.cancel()
        except BaseException:
            self.control.cancel()
            wait([future])
            raise
        if status:
            raise Stop(status)
        return future.result()
