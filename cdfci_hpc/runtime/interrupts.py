"""When a calculation must stop or save: at a signal, at its deadline, or for a checkpoint."""

import contextlib
import math
import time
from collections.abc import Iterator

from cdfci_hpc.runtime.communicator import Communicator

REASONS = (None, "stopped", "memory_limit", "interrupted")
"""To end a calculation. Where ranks have different ones, the last counts."""


class Stop(Exception):
    """The calculation is to end now, with this status. It is in a state that can be saved."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status


class Supervisor:
    """The command around a calculation. This one keeps no files, and never interrupts."""

    keeps_checkpoint = False

    def tick(self) -> None:
        """Called several times a second."""

    def is_interrupted(self) -> bool:
        return False

    def is_save_due(self) -> bool:
        return False

    def save_seconds(self) -> float:
        """To be left before the deadline, for the last save."""
        return 0.0

    def save(self) -> object:
        """All ranks call this together."""
        return None


class Interrupts:
    def __init__(self) -> None:
        self._supervisor, self._time_limit, self._closing_seconds = Supervisor(), math.inf, 0.0
        self._ignores_time = self._ignores_signals = False

    @property
    def supervisor(self) -> Supervisor:
        return self._supervisor

    @contextlib.contextmanager
    def supervised(self, supervisor: Supervisor, time_limit: float = math.inf) -> Iterator[None]:
        """`time_limit` is when `max_time` ends, in `time.monotonic`."""
        before = self._supervisor, self._time_limit
        self._supervisor, self._time_limit = supervisor, time_limit
        try:
            yield
        finally:
            self._supervisor, self._time_limit = before

    @property
    def seconds_left(self) -> float:
        return self._time_limit - time.monotonic()

    def set_aside(self, seconds: float) -> None:
        """Stops the work so long before the time limit, for what has to follow it."""
        self._closing_seconds = seconds

    @contextlib.contextmanager
    def deferred(self, time_only: bool = False) -> Iterator[None]:
        """For short work that must not be left half done."""
        before = self._ignores_time, self._ignores_signals
        self._ignores_time, self._ignores_signals = True, before[1] or not time_only
        try:
            yield
        finally:
            self._ignores_time, self._ignores_signals = before

    def poll(
        self, comm: Communicator, is_busy: bool = False, is_refused: bool = False
    ) -> tuple[bool, str | None, bool]:
        """Over all ranks: whether a call is in flight, why to stop, and whether to save."""
        supervisor = self._supervisor
        supervisor.tick()
        left = math.inf if self._ignores_time else self.seconds_left - self._closing_seconds
        is_late = left < math.inf and supervisor.save_seconds() > left
        is_interrupted = not self._ignores_signals and supervisor.is_interrupted()
        reason = 3 if is_interrupted else 2 if is_refused else int(is_late)
        busy, strongest, must_save = comm.allreduce_max(is_busy, reason, supervisor.is_save_due())
        return bool(busy), REASONS[int(strongest)], bool(must_save)
