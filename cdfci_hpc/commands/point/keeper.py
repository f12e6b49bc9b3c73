"""Keeps a running calculation's files current, and leaves time for the last save."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cdfci_hpc import machine
from cdfci_hpc.job.schema import Job
from cdfci_hpc.report import words
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.store import calculations, checkpoint
from cdfci_hpc.store.activity import write_activity
from cdfci_hpc.store.hdf5_write import threads_within
from cdfci_hpc.store.history import Moment, append_history, restart_history

_ASSUMED_RATE = 2e8
"""Bytes a second, until a large save has been timed."""
_MARGIN = 1.5
_FIRST_SAVE, _EARLY_SPACING = 15.0, 3.0
"""Seconds, and times the run's age: saves come after 15 s, 1 min, 4 min and 16 min."""
_RETRY_SECONDS = 300.0
_ACTIVITY_EVERY = 1.0


class Keeper:
    """Every rank has one. All write the checkpoint, and the first one the rest."""

    def __init__(
        self, folder: Path, job: Job, problem: dict[str, Any], calculation: Calculation
    ) -> None:
        self.folder, self.job, self.problem, self.calculation = folder, job, problem, calculation
        self.runtime = runtime = calculation.runtime
        self._writes = runtime.comm.rank == 0
        self._rate = _ASSUMED_RATE
        self._saved_at = calculation.resumed_at
        self._recorded: Moment | None = None
        self._next_activity = time.monotonic() + _ACTIVITY_EVERY
        self._has_warned = False
        self.next_save = time.monotonic() + self._pause()
        self._try_history(lambda: restart_history(folder, calculation.origin.seconds))

    def _pause(self) -> float:
        """Until the next save. A young run saves sooner, so that a kill always leaves something."""
        early = max(_FIRST_SAVE, _EARLY_SPACING * self.calculation.seconds)
        return min(self.job.checkpoint.every, early)

    def close(self) -> None:
        if self._writes:
            write_activity(self.folder, None, None)

    def moment(self) -> Moment:
        now = self.calculation.standing
        return Moment(
            round(self.calculation.seconds, 4),
            now.updates,
            now.energies[0],
            max(now.errors),
            now.determinants,
            machine.resident_bytes(),
            self.calculation.activity,
            limit_energy=now.limits[0].energy,
            limit_uncertainty=max(limit.uncertainty for limit in now.limits),
            warnings=tuple(self.calculation.lookout.warnings()),
        )

    def tick(self) -> Moment:
        moment = self.moment()
        if self._writes and time.monotonic() > self._next_activity:
            write_activity(self.folder, moment.activity, self.calculation.lookout.forecast)
            pause = min(max(_ACTIVITY_EVERY, moment.seconds / 1000), 60)
            self._next_activity = time.monotonic() + pause
        return moment

    def _try_history(self, write: Callable[[], None]) -> None:
        try:
            if self._writes:
                write()
        except OSError as error:
            if not self._has_warned:
                words.warn(f"{self.folder}: the history cannot be written: {error.strerror}")
            self._has_warned = True

    def record(self, is_last: bool = False) -> None:
        """The trace grows with the logarithm of the time."""
        if (
            is_last
            or self._recorded is None
            or self.calculation.seconds > 1.02 * self._recorded.seconds + 0.005
        ):
            moment = self._recorded = self.moment()
            self._try_history(lambda: append_history(self.folder, moment))

    def save_seconds(self) -> float:
        h = self.calculation.problem.hamiltonian
        integrals = h.two_body[0].nbytes * (1 if h.restricted else 3)
        return 0.15 + (self.calculation.standing.stored_bytes() + integrals) / self._rate

    def _write(self) -> bool:
        began, h = time.monotonic(), self.calculation.problem.hamiltonian
        comm = self.runtime.comm
        whole = checkpoint.Checkpoint(self.problem, h, calculations.stored(self.calculation))
        threads = min(
            self.runtime.budget.threads, threads_within(self.runtime.budget.free_memory())
        )
        try:
            checkpoint.save(self.folder, whole, threads, comm)
        except (OSError, MemoryError) as error:
            cause = getattr(error, "strerror", None) or "too little memory"
            if self._writes:
                words.warn(
                    f"{self.folder}: the checkpoint cannot be written ({cause}); "
                    "any earlier one is kept"
                )
            return False
        if (written := sum(comm.allgather(whole.calculation.bytes))) > _ASSUMED_RATE:
            self._rate = written / (time.monotonic() - began) / _MARGIN
        return True

    def save(self) -> bool:
        """False if the disk would not take it. All ranks call this together."""
        runtime, every, is_saved = self.runtime, self._pause(), True
        if runtime.progress != self._saved_at:
            is_saved = self._write()
        runtime.note_progress(is_saved and self._saved_at is None)  # the Hamiltonian counts too
        self._saved_at = runtime.progress if is_saved else self._saved_at
        self.next_save = time.monotonic() + (every if is_saved else min(every, _RETRY_SECONDS))
        return is_saved
