"""Runs that are stopped inside their passes, at places that do not depend on the clock."""

from pathlib import Path

import pytest

from cdfci_hpc.api import settings_from
from cdfci_hpc.solver.calculation import Calculation, chooses_orbitals
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.runtime import engine as engines
from cdfci_hpc.solver.runtime.engine import Engine, Stop
from cdfci_hpc.solver.verify import recomputed_energies
from cdfci_hpc.store import checkpoint


def stop_in_every_pass(monkeypatch):
    """A pass that a save would hold then pauses after its first block, and after its second."""
    run_pass, between_rounds = Engine.run_pass, Engine.between_rounds

    def pausing(self, task, work, size, is_kept, *more):
        pauses = iter(range(2 * (task.seconds == 0 or self.team.size > 1)))

        def briefly(control):
            if next(pauses, None) is not None:
                control.pause()
            work(control)

        self.pass_name = task.name
        size = engines.BRIEF if is_kept and size > 300 else min(size, engines.BRIEF - 1)
        run_pass(self, task, briefly if size == engines.BRIEF else work, size, is_kept, *more)

    def saving(self, task, fraction, size, is_kept):
        between_rounds(self, task, fraction, size, is_kept)
        self.pass_name = task.name
        if is_kept and size > 300:
            self.save()

    monkeypatch.setattr(Engine, "run_pass", pausing)
    monkeypatch.setattr(Engine, "between_rounds", saving)


def allocation(h, settings, engine, saved, pauses, names):
    """Ends after this many pauses, or in a pass that is not yet among `names`."""
    left = iter(range(pauses, 0, -1))

    def count_down():
        if next(left, 1) == 1 or engine.pass_name not in names:
            names.add(engine.pass_name)
            raise Stop("interrupted")

    engine.save = count_down
    calculation = Calculation(
        h, settings, engine, saved, for_orbitals=chooses_orbitals(settings, saved)
    )
    status = calculation.run()
    if status == "chosen":
        calculation = Calculation(
            calculation.chosen_orbitals, settings, engine, after=calculation.choice
        )
        status = "interrupted"
    allocation.hamiltonian = calculation.problem.hamiltonian
    return conclude(calculation, status), calculation.saved()


def in_allocations(h, options, pauses):
    """Through real files, with other threads each time. Some checkpoints are verified."""
    settings, names = settings_from(options), set()
    result, saved = allocation(h, settings, Engine(2, 10**10), None, pauses, names)
    for turn in range(1000):
        if result.status != "interrupted":
            return result, names
        checkpoint.save(Path(), checkpoint.Checkpoint({}, allocation.hamiltonian, saved))
        with checkpoint.opened(Path(checkpoint.NEWEST)) as stored:
            h, saved = stored.hamiltonian, stored.calculation
            if turn in (2, 7):
                recomputed = recomputed_energies(h, saved, Engine(2, 10**10))
                assert recomputed == pytest.approx(result.energies, abs=1e-10)
            result, saved = allocation(
                h, settings, Engine(1 + turn % 3, 10**10), saved, pauses, names
            )
    raise AssertionError("the run makes no headway")
