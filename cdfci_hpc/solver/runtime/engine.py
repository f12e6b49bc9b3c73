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
from cdfci_hpc.kernel.space import Share
from cdfci_hpc.solver.runtime.passes import Activity, Pass
from cdfci_hpc.solver.runtime.team import Team

T = TypeVar("T")

BRIEF = 30_000
"""A call on fewer coefficients than this ends before anyone would want to stop it."""
_TICK = 0.1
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
        self._most_threads = 1
        self._in_hand: tuple[Pass, float] | None = None
        """With the time at which its call began."""
        self._worker, self._process = ThreadPoolExecutor(1), os.getpid()

    @property
    def share(self) -> Share:
        return self.team.rank, self.team.size, self.team.size * self._most_threads

    def check_cores(self) -> None:
        """Warns once if threads would take turns on a core."""
        cores = int(min(self.run(Control.cores, 0), self.cores, max(1, machine.node_core_limit())))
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
        most_threads = self._most_threads
        try:
            yield
        finally:
            self.team, self._most_threads = team, most_threads

    def _poll(self, busy: bool, is_refused: bool = False) -> tuple[bool, str | None, bool]:
        """Over the team: whether a call is in flight, why to stop, and whether to save."""
        self.tick()
        now = time.monotonic()
        is_late = self.deadline < math.inf and now + self.saving_seconds() > self.deadline
        reason = 3 if self.interrupted() else 2 if is_refused else int(is_late)
        anyone_busy, strongest, is_save_due, threads = self.team.highest(
            busy, reason, now >= self.next_save, self.threads
        )
        if not anyone_busy:  # a call in flight on one member must see what the others saw
            self._most_threads = int(threads)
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
        """For work that is lost if it is stopped."""
        self.control.reset(self.threads)
        if size < BRIEF:
            return work(self.control)
        future, status = self._watch(work, may_pause=False)
        if status:
            raise Stop(status)
        return future.result()

    def _progress(self, task: Pass, began: float) -> tuple[float, float]:
        fraction = task.fraction + (1 - task.fraction) * self.control.fraction
        return fraction, task.seconds + time.monotonic() - began

    @property
    def activity(self) -> Activity | None:
        if self._in_hand is None:
            return None
        fraction, seconds = self._progress(*self._in_hand)
        task = self._in_hand[0]
        return Activity(task.name, fraction, task.seconds_left(seconds, fraction))

    def run_pass(
        self, task: Pass, work: Callable[[Control], Any], size: int, is_kept: bool
    ) -> None:
        """Calls `work` until nothing is due. `is_kept`: a save would hold this pass."""
        while True:
            task.part_out(self.team)
            self.control.reset(self.threads)
            if size < BRIEF:
                work(self.control)
                task.merge(self.team, is_finished=True)
                break
            due_before, began = task.fraction and int(task.due.sum()), time.monotonic()
            self._in_hand = task, began
            try:
                future, status = self._watch(work, may_pause=is_kept)
            finally:
                self._in_hand = None
            is_finished = not self.team.highest(future.exception() is not None)[0]
            task.merge(self.team, is_finished)
            if is_finished:
                break
            fraction, task.seconds = self._progress(task, began)
            task.fraction = min(self.team.highest(fraction)[0], 0.999)
            has_gained = task.due.sum() < due_before if due_before else task.fraction > 0
            self.advances += is_kept and bool(has_gained)
            if status:
                raise Stop(status)
            self.save()
        self.advances += is_kept
