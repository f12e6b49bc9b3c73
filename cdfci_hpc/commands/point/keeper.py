"""Keeps a running calculation's files current, and leaves time for the last save."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cdfci_hpc import machine
from cdfci_hpc.job.schema import Job
from cdfci_hpc.report import words
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.store import checkpoint
from cdfci_hpc.store.history import Moment, append_history, restart_history

_ASSUMED_RATE = 1e8
"""Bytes a second, until a save has been timed."""
_CLOSING_SECONDS_PER_DETERMINANT = {"sweep": 1.5e-6, "greedy": 1e-5}
"""On one thread, for the spin and the natural occupations."""
_RETRY_SECONDS = 300.0


class Keeper:
    """Every rank of the team calls these; the first one writes."""

    def __init__(
        self, folder: Path, job: Job, problem: dict[str, Any], calculation: Calculation
    ) -> None:
        self.folder, self.job, self.problem, self.calculation = folder, job, problem, calculation
        self.engine = calculation.engine
        self._writes = self.engine.team.rank == 0
        self._next_save = time.monotonic() + job.checkpoint.every
        self._rate = _ASSUMED_RATE
        self._time_limit = self.engine.deadline
        self._saved = calculation.resumed_at
        self._recorded: Moment | None = None
        self._has_warned = False
        self._try_history(lambda: restart_history(folder, calculation.earlier_seconds))

    def moment(self) -> Moment:
        now = self.calculation.standing
        seconds = round(self.calculation.seconds, 4)
        return Moment(
            seconds,
            now.steps,
            now.energies[0],
            max(now.errors),
            now.determinants,
            machine.resident_bytes(),
        )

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

    def after_move(self) -> None:
        self.record()
        if self.engine.team.highest(time.monotonic() >= self._next_save)[0]:
            self.save()
        if self._time_limit is not None and self.job.solver.max_time is not None:
            self.engine.deadline = self._time_limit - min(
                self._closing_seconds(), self.job.solver.max_time / 2
            )

    def _closing_seconds(self) -> float:
        now, h = self.calculation.standing, self.calculation.problem.hamiltonian
        size = now.stored_bytes + h.two_body[0].nbytes * (1 if h.restricted else 3)
        properties = (
            now.determinants
            * len(now.energies)
            * _CLOSING_SECONDS_PER_DETERMINANT[self.job.solver.method]
        )
        return 0.5 + 2 * size / self._rate + properties / self.engine.threads

    def save(self) -> bool:
        """False if the disk would not take it."""
        progress, failed = self.calculation.progress, False
        if progress != self._saved:
            snapshot, began = self.calculation.snapshot(), time.monotonic()
            try:
                if self._writes:
                    h = self.calculation.problem.hamiltonian
                    checkpoint.save(self.folder, checkpoint.Checkpoint(self.problem, h, snapshot))
                    size = (self.folder / checkpoint.NEWEST).stat().st_size
                    self._rate = (
                        size / (time.monotonic() - began) if size > _ASSUMED_RATE else self._rate
                    )
            except OSError as error:
                words.warn(
                    f"{self.folder}: the checkpoint cannot be written ({error.strerror}); "
                    "any earlier one is kept"
                )
                failed = True
            failed = self.engine.team.tell(failed)
        self._saved = self._saved if failed else progress
        every = self.job.checkpoint.every
        self._next_save = time.monotonic() + (min(every, _RETRY_SECONDS) if failed else every)
        return not failed
