"""Runs that are stopped inside their tasks, at places that do not depend on the clock."""

from pathlib import Path

import pytest

from cdfci_hpc.api import settings_from
from cdfci_hpc.runtime.interrupts import Stop, Supervisor
from cdfci_hpc.runtime.runtime import BRIEF, Runtime
from cdfci_hpc.solver.calculation import Calculation, carry_out
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.store import calculations, checkpoint
from cdfci_hpc.store.verification import recomputed_energies


def stop_in_every_task(monkeypatch):
    """A task that a save would hold then pauses after its first block, and after its second."""
    run_task, between_rounds = Runtime.run_task, Runtime.between_rounds

    def pausing(self, task, work, size, *more):
        pauses = iter(range(2 * (task.seconds == 0 or self.comm.size > 1)))

        def briefly(control):
            if next(pauses, None) is not None:
                control.pause()
            work(control)

        self.task_name = task.name
        size = BRIEF if task.is_checkpointed and size > 300 else min(size, BRIEF - 1)
        run_task(self, task, briefly if size == BRIEF else work, size, *more)

    def saving(self, task, fraction, size):
        between_rounds(self, task, fraction, size)
        self.task_name = task.name
        if task.is_checkpointed and size > 300:
            self.interrupts.supervisor.save()

    monkeypatch.setattr(Runtime, "run_task", pausing)
    monkeypatch.setattr(Runtime, "between_rounds", saving)


class Countdown(Supervisor):
    """Interrupts after so many pauses, or in a task that is not yet among `names`."""

    def __init__(self, runtime, pauses, names):
        self.runtime, self.left, self.names = runtime, iter(range(pauses, 0, -1)), names

    def save(self):
        if next(self.left, 1) == 1 or self.runtime.task_name not in self.names:
            self.names.add(self.runtime.task_name)
            raise Stop("interrupted")


def allocation(h, settings, runtime, saved, pauses, names):
    """The result, with the Hamiltonian and the calculation that a checkpoint would hold."""

    def begin():
        if saved is None:
            return Calculation(h, settings, runtime)
        return calculations.restored(h, settings, runtime, saved)

    def finish(calculation, status):
        result = conclude(calculation, status)
        return result, calculation.problem.hamiltonian, calculations.stored(calculation)

    with runtime.interrupts.supervised(Countdown(runtime, pauses, names)):
        return carry_out(begin, settings, runtime, finish)


def in_allocations(h, options, pauses):
    """Through real files, with other threads each time. Some checkpoints are verified."""
    settings, names = settings_from(options), set()
    result, h, saved = allocation(h, settings, Runtime(2, 10**10), None, pauses, names)
    for turn in range(1000):
        if result.status != "interrupted":
            return result, names
        checkpoint.save(Path(), checkpoint.Checkpoint({}, h, saved))
        with checkpoint.opened(Path(checkpoint.NEWEST)) as stored:
            h, saved = stored.hamiltonian, stored.calculation
            if turn in (2, 7):
                recomputed = recomputed_energies(h, saved, Runtime(2, 10**10))
                assert recomputed == pytest.approx(result.energies, abs=1e-10)
            runtime = Runtime(1 + turn % 3, 10**10)
            result, h, saved = allocation(h, settings, runtime, saved, pauses, names)
    raise AssertionError("the run makes no headway")
