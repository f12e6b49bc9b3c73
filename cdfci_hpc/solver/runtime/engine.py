"""Runs the kernel's calls within the cores, memory and time given, and stays able to stop."""

import contextlib
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from cdfci_hpc import machine
from cdfci_hpc.kernel.library import Cancelled, Control, Paused
from cdfci_hpc.solver.runtime.passes import Activity, Pass
from cdfci_hpc.solver.runtime.team import Team

T = TypeVar("T")

BRIEF = 30_000
"""A call on fewer coefficients than this ends before anyone would want to stop it."""
BYTES_PER_THREAD = 3_000_000
"""Its tables."""
_THREADS_SHARE = 0.4
"""Of the memory that the integrals leave."""
_STACK_OVER_TABLES = 4
"""Under `ulimit -v` a thread's stack counts too."""
_TICK = 0.1
_ALMOST = 0.999
_REASONS = (None, "stopped", "memory_limit", "interrupted")
"""To end a calculation. Where members have different ones, the last counts."""


class Stop(Exception):
    """The calculation is to end now, with this status. It is in a state that can be saved."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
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
        self.fixed_bytes: int | None = None
        """What the process held once the calculation's integrals and tables were made."""
        self._addresses = machine.address_room()
        self.cores = math.inf
        """How many this process need not share with other ranks."""
        self.team = team or Team()
        self.control = Control(threads)
        self.time_limit = self.deadline = math.inf
        """When `max_time` ends, and when the work in hand must. In `time.monotonic`."""
        self.saving_seconds: Callable[[], float] = lambda: 0.0
        """To be left before the deadline, for the last save."""
        self.interrupted: Callable[[], bool] = lambda: False
        self.tick: Callable[[], None] = lambda: None
        """Called several times a second."""
        self.save: Callable[[], object] = lambda: None
        self.next_save = math.inf
        self.advances = 0
        """Counts each gain that a save would keep."""
        self.outside_entries = 0
        """How many entries of b outside the support this member has built."""
        self._warn: Callable[[str], None] | None = warn
        self._in_hand: tuple[Pass, float, float] | None = None
        """With the time at which its call began, and the fraction at which that will end."""
        self._worker, self._process = ThreadPoolExecutor(1), os.getpid()

    @property
    def threads(self) -> int:
        """As many of those asked for as leave most of the memory to the wavefunction."""
        room = min(self.memory - (self.fixed_bytes or 0), self._addresses // _STACK_OVER_TABLES)
        return max(1, min(self._asked_threads, int(_THREADS_SHARE * room) // BYTES_PER_THREAD))

    @threads.setter
    def threads(self, count: int) -> None:
        self._asked_threads = count

    def note_fixed_bytes(self) -> None:
        if self.fixed_bytes is not None:
            return
        self.fixed_bytes = machine.resident_bytes()
        if self.threads < self._asked_threads and self._warn is not None:
            self._warn(
                f"the memory has room for only {self.threads} of {self._asked_threads} threads; "
                "more resources.memory would let all of them work"
            )
            self._warn = None

    def check_cores(self) -> None:
        """Warns once if threads would take turns on a core."""
        cores = int(min(self.briefly(Control.cores), self.cores, max(1, machine.node_core_limit())))
        if cores < self.threads and self._warn is not None:
            self._warn(
                f"{self.threads} threads get only {cores} core{'s' * (cores > 1)}; look at "
                "resources.threads, OMP_NUM_THREADS, OMP_PLACES and the launcher's binding"
            )
            self._warn = None

    def free_memory(self) -> int:
        free = self.memory - machine.resident_bytes()
        if free < self.memory // 2:
            machine.return_free_memory()
            free = self.memory - machine.resident_bytes()
        return min(free, machine.address_room())

    @contextlib.contextmanager
    def undisturbed(self, by_time_only: bool = False) -> Iterator[None]:
        """For short work that must not be left half done."""
        deadline, interrupted = self.deadline, self.interrupted
        self.deadline, self.interrupted = math.inf, interrupted if by_time_only else lambda: False
        try:
            yield
        finally:
            self.deadline, self.interrupted = deadline, interrupted

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """For work that this member does while the others wait."""
        team, self.team = self.team, Team()
        try:
            yield
        finally:
            self.team = team

    def _poll(self, busy: bool, is_refused: bool = False) -> tuple[bool, str | None, bool]:
        """Over the team: whether a call is in flight, why to stop, and whether to save."""
        self.tick()
        now = time.monotonic()
        is_late = self.deadline < math.inf and now + self.saving_seconds() > self.deadline
        reason = 3 if self.interrupted() else 2 if is_refused else int(is_late)
        anyone_busy, strongest, is_save_due = self.team.highest(busy, reason, now >= self.next_save)
        return bool(anyone_busy), _REASONS[int(strongest)], bool(is_save_due)

    def poll(self, may_save: bool = False) -> None:
        _, reason, is_save_due = self._poll(busy=False)
        if reason:
            raise Stop(reason)
        if may_save and is_save_due:
            self.save()

    def _watch(self, work: Callable[[Control], T], may_pause: bool) -> tuple[Future[T], str | None]:
        """Long work goes to another thread, so that this one sees signals and reports progress."""
        if self._process != os.getpid():  # a fork copies no threads
            self._worker, self._process = ThreadPoolExecutor(1), os.getpid()
        future = self._worker.submit(work, self.control)
        busy, status = True, None
        try:
            while busy:
                is_done = bool(wait([future], _TICK).done)
                error = future.exception() if is_done else None
                if error and not isinstance(error, Cancelled | Paused | MemoryError):
                    raise error
                busy, reason, is_save_due = self._poll(not is_done, isinstance(error, MemoryError))
                if status := max(status, reason, key=_REASONS.index):
                    self.control.cancel()
                elif may_pause and is_save_due:
                    self.control.pause()
        except BaseException:
            self.control.cancel()
            wait([future])
            raise
        return future, status

    def run(self, work: Callable[[Control], T], size: int) -> T:
        """For work that is lost if it is stopped. All members must give the same size."""
        self.control.reset(self.threads)
        if size < BRIEF:
            return work(self.control)
        future, status = self._watch(work, may_pause=False)
        if status:
            raise Stop(status)
        return future.result()

    def briefly(self, work: Callable[[Control], T]) -> T:
        """For work that cannot be stopped, and that no other member hears of."""
        return self.run(work, 0)

    def _progress(self, task: Pass, began: float, until: float) -> tuple[float, float]:
        fraction = task.fraction + max(0, until - task.fraction) * self.control.fraction
        return fraction, task.seconds + time.monotonic() - began

    @property
    def activity(self) -> Activity | None:
        if self._in_hand is None:
            return None
        fraction, seconds = self._progress(*self._in_hand)
        task = self._in_hand[0]
        return Activity(task.name, fraction, task.seconds_left(seconds, fraction))

    @contextlib.contextmanager
    def showing(self, task: Pass, until: float = 0.0) -> Iterator[None]:
        """The calls within count for this pass's time, and take it on to the fraction `until`."""
        began = time.monotonic()
        self._in_hand = task, began, until
        try:
            yield
        finally:
            self._in_hand = None
            task.seconds += time.monotonic() - began

    def between_rounds(self, task: Pass, fraction: float, size: int, is_kept: bool) -> None:
        """A round that is shorter than a tick cannot be stopped, so this is its turn."""
        task.fraction = min(max(task.fraction, fraction), _ALMOST)
        self.advances += is_kept
        if size >= BRIEF:
            self.poll(may_save=is_kept)

    def run_pass(
        self,
        task: Pass,
        work: Callable[[Control], Any],
        size: int,
        is_kept: bool,
        until: float = 1.0,
        settle: Callable[[], None] = lambda: None,
    ) -> None:
        """Calls `work` until it has no more to do, and `settle` after each call.

        `is_kept`: a save would hold this pass. `until`: the fraction of it that is then done.
        """
        while True:
            self.control.reset(self.threads)
            if size < BRIEF:
                work(self.control)
                settle()
                break
            due_before = task.fraction and int(task.due.sum())
            with self.showing(task, until):
                future, status = self._watch(work, may_pause=is_kept)
            settle()
            if not self.team.highest(future.exception() is not None)[0]:
                break
            fraction = self._progress(task, 0.0, until)[0]
            fraction, has_gained = self.team.highest(
                fraction, task.due.sum() < due_before if due_before else fraction > 0
            )
            task.fraction = min(fraction, _ALMOST)
            self.advances += is_kept and bool(has_gained)
            if status:
                raise Stop(status)
            self.save()
        self.advances += is_kept
