"""A rank of a scan: computes the points that it is given, and sleeps otherwise."""

import time
from pathlib import Path
from typing import Any

from cdfci_hpc.commands import failures, signals
from cdfci_hpc.commands.farm.messages import Advanced, Begin, Done, Halt, Leave
from cdfci_hpc.commands.point.run import PointRun
from cdfci_hpc.commands.ranks.shares import Share
from cdfci_hpc.commands.ranks.world import TO_DISPATCHER, TO_WORKER, World
from cdfci_hpc.errors import InputError
from cdfci_hpc.job.load import JobFile
from cdfci_hpc.report import words
from cdfci_hpc.runtime.communicator import Communicator
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.store.history import Moment

_UPDATE_EVERY = 0.5


class Worker:
    def __init__(self, world: World, comm: Communicator, source: JobFile, folder: Path) -> None:
        self.world, self.comm, self.source, self.folder = world, comm, source, folder
        self.runtime = Runtime(1, 0, comm, words.warn)
        self._points = {point.name: point for point in source.points}
        self._orders: list[Begin | Leave] = []
        self._has_halted = False
        self._next_update = 0.0

    def _tell(self, message: Any) -> None:
        self.world.send(0, TO_DISPATCHER, message)

    def _read_mail(self, patience: float) -> None:
        while (message := self.world.receive(TO_WORKER, patience)) is not None:
            patience = 0
            if isinstance(message, Share):
                message.apply(self.runtime, self.source.job.resources)
            elif isinstance(message, Halt):
                self._has_halted = True
                signals.request()
            else:
                self._orders.append(message)
        if signals.requested() and not self._has_halted:
            self._has_halted = True
            self._tell(Halt())

    def _compute(self, name: str) -> None:
        def watch(moment: Moment | None) -> None:
            self._read_mail(0)
            if moment is not None and self.comm.rank == 0 and time.monotonic() > self._next_update:
                self._next_update = time.monotonic() + _UPDATE_EVERY
                self._tell(Advanced(name, moment))

        run = PointRun(self._points[name], self.folder / name, self.runtime, watch)
        self.world.is_working_alone = self.comm.size == 1
        try:
            with self.world.failing_together(self.comm), self.source.located(run.point.values):
                outcome = Done(name, run.run(), has_gained=self.runtime.progress > 0)
        except Exception as error:
            if (cause := failures.sentence(error)) is None:
                failures.report(error)
            outcome = Done(name, None, cause or repr(error), isinstance(error, InputError))
        self.world.is_working_alone = False
        run.release()
        if self.comm.rank == 0:
            self._tell(outcome)

    def run(self) -> int:
        while True:
            while not self._orders:
                self._read_mail(0.2)
            order = self._orders.pop(0)
            if isinstance(order, Leave):
                return order.status
            self._compute(order.point)
