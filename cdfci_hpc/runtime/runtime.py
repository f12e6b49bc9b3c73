"""Runs the kernel's calls on a communicator, within a budget, and open to interrupts."""

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.kernel.library import Cancelled, Control, Paused
from cdfci_hpc.machine.cores import unpin
from cdfci_hpc.runtime.budget import BYTES_PER_THREAD, Budget
from cdfci_hpc.runtime.communicator import Communicator
from cdfci_hpc.runtime.interrupts import REASONS, Interrupts, Stop
from cdfci_hpc.runtime.task import Activity, Task

T = TypeVar("T")

BRIEF = 30_000
"""A call on fewer coefficients than this ends before anyone would want to stop it."""
_TICK = 0.1
"""Seconds between two looks at the interrupts."""
_NAP = 5e-4
"""And between two pushes at the transfers that go on beside the work."""
_CHECKPOINT_BYTES, _MPI_BYTES = 6_000_000, 4_000_000
"""Kept free for the pieces of a save, and for MPI's buffers."""


class Runtime:
    def __init__(
        self,
        threads: int,
        memory: int,
        comm: Communicator | None = None,
        warn: Callable[[str], None] = warnings.warn,
    ) -> None:
        self.budget, self.interrupts = Budget(threads, memory, warn), Interrupts()
        self._comm, self._control = comm or Communicator(), Control(threads)
        self._progress = self._external_entries = 0
        self._in_flight: tuple[Task, float, float] | None = None
        """With the time at which its call began, and the fraction at which that will end."""
        self._worker, self._process = ThreadPoolExecutor(1), os.getpid()

    @property
    def comm(self) -> Communicator:
        return self._comm

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """For work that this rank does while the others wait."""
        comm, self._comm = self._comm, Communicator()
        try:
            yield
        finally:
            self._comm = comm

    @property
    def progress(self) -> int:
        """Rises whenever a save would hold more than before."""
        return self._progress

    def note_progress(self, has_progressed: bool = True) -> None:
        self._progress += has_progressed

    def count_external(self, entries: int = 0) -> int:
        """Adds to the external entries of b that this rank has built, and gives their number."""
        self._external_entries += entries
        return self._external_entries

    @property
    def counters(self) -> dict[str, int]:
        """Of the kernel's hot loops, so far."""
        return self._control.counters

    def check_cores(self) -> None:
        self.budget.check_cores(self.briefly(Control.cores))

    @property
    def reserved_bytes(self) -> int:
        threads, mpi = BYTES_PER_THREAD * self.budget.threads, _MPI_BYTES * (self.comm.size > 1)
        return _CHECKPOINT_BYTES + threads + mpi + self.budget.closing_bytes

    def rooms(self, held: int) -> Floats:
        """Each rank's bytes for a wavefunction, of which this one holds so many already."""
        own = self.budget.free_memory() + held - self.reserved_bytes
        return np.array(self.comm.allgather(own), float)

    def make_room(self, needed: int) -> None:
        """The kernel maps its own memory, and cannot use what numpy has freed."""
        machine.make_room(needed + self.reserved_bytes, self.budget.memory)

    def poll(self, may_save: bool = False) -> None:
        _, reason, is_save_due = self.interrupts.poll(self.comm)
        if reason:
            raise Stop(reason)
        if may_save and is_save_due:
            self.interrupts.supervisor.save()

    def _is_done_within_a_tick(self, future: Future[T]) -> bool:
        end = time.monotonic() + _TICK
        while self.comm.move_transfers() and not future.done() and time.monotonic() < end:
            time.sleep(_NAP)
        return bool(wait([future], max(end - time.monotonic(), 0)).done)

    def _watch(self, work: Callable[[Control], T], may_pause: bool) -> tuple[Future[T], str | None]:
        """Long work goes to another thread, so that this one sees signals and reports progress."""
        if self._process != os.getpid():  # a fork copies no threads
            self._worker, self._process = ThreadPoolExecutor(1), os.getpid()
        future = self._worker.submit(work, self._control)
        is_busy, status = True, None
        try:
            while is_busy:
                is_done = self._is_done_within_a_tick(future)
                error = future.exception() if is_done else None
                if error and not isinstance(error, Cancelled | Paused | MemoryError):
                    raise error
                is_busy, reason, is_save_due = self.interrupts.poll(
                    self.comm, not is_done, isinstance(error, MemoryError)
                )
                if status := max(status, reason, key=REASONS.index):
                    self._control.cancel()
                elif may_pause and is_save_due:
                    self._control.pause()
        except BaseException:
            self._control.cancel()
            wait([future])
            raise
        return future, status

    def run(self, work: Callable[[Control], T], size: int) -> T:
        """For work that is lost if it is stopped. All ranks must give the same size."""
        self._control.reset(self.budget.threads)
        if size < BRIEF:
            return work(self._control)
        future, status = self._watch(work, may_pause=False)
        if status:
            raise Stop(status)
        return future.result()

    def briefly(self, call: Callable[..., T], *arguments: Any) -> T:
        """call(*arguments, control), which cannot be stopped and is not collective."""
        self._control.reset(self.budget.threads)
        return call(*arguments, self._control)

    def _fraction(self, task: Task, until: float) -> float:
        return task.fraction + max(0, until - task.fraction) * self._control.fraction

    @property
    def activity(self) -> Activity | None:
        if self._in_flight is None:
            return None
        task, began, until = self._in_flight
        fraction, seconds = self._fraction(task, until), task.seconds + time.monotonic() - began
        return Activity(task.name, fraction, task.seconds_left(seconds, fraction))

    @contextlib.contextmanager
    def showing(self, task: Task, until: float = 0.0) -> Iterator[None]:
        """The calls within count for this task's time, and take it on to the fraction `until`."""
        began = time.monotonic()
        self._in_flight = task, began, until
        try:
            yield
        finally:
            self._in_flight = None
            task.seconds += time.monotonic() - began

    def between_rounds(self, task: Task, fraction: float, size: int) -> None:
        """A round that is shorter than a tick cannot be stopped, so interrupts are seen here."""
        task.fraction = min(max(task.fraction, fraction), 0.999)
        self.note_progress(task.is_checkpointed)
        if size >= BRIEF:
            self.poll(may_save=task.is_checkpointed)

    def run_task(
        self,
        task: Task,
        work: Callable[[Control], Any],
        size: int,
        until: float = 1.0,
        settle: Callable[[], None] = lambda: None,
    ) -> None:
        """Calls `work` until it has no more to do, and `settle` after each call. `until` is the
        fraction of the task that is then done."""
        while size >= BRIEF:
            self._control.reset(self.budget.threads)
            pending = task.fraction and int(task.pending.sum())
            with self.showing(task, until):
                future, status = self._watch(work, may_pause=task.is_checkpointed)
            settle()
            if not self.comm.any(future.exception() is not None):
                break
            fraction = self._fraction(task, until)
            fraction, has_progressed = self.comm.allreduce_max(
                fraction, task.pending.sum() < pending if pending else fraction > 0
            )
            task.fraction = min(fraction, 0.999)
            self.note_progress(task.is_checkpointed and bool(has_progressed))
            if status:
                raise Stop(status)
            self.interrupts.supervisor.save()
        else:
            self.briefly(work)
            settle()
        self.note_progress(task.is_checkpointed)


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """The solver wants one: its matrices are tiny, and more would spin against the kernel's."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(count, user_api="blas"):
        yield


def runtime_for(resources: Resources) -> Runtime:
    """For a process that has the machine to itself."""
    unpin()
    usable = machine.default_memory()
    memory = resources.memory or usable
    if warning := machine.over_allocation([memory], machine.memory_limit(), usable):
        warnings.warn(warning, stacklevel=3)
        memory = usable
    return Runtime(resources.threads or machine.default_threads(), memory)
