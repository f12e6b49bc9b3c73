"""One calculation in its folder: skipped, resumed or started, and saved however it ends."""

import contextlib
import gc
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cdfci_hpc import machine
from cdfci_hpc.commands import signals
from cdfci_hpc.commands.point.build import build_hamiltonian
from cdfci_hpc.commands.point.keeper import Keeper
from cdfci_hpc.commands.ranks.broadcast import shared_hamiltonian, shared_snapshot
from cdfci_hpc.commands.ranks.world import by_leader
from cdfci_hpc.errors import CalculationError
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.job.points import Point
from cdfci_hpc.kernel.library import instruction_set
from cdfci_hpc.report import words
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.prepare import in_chosen_orbitals
from cdfci_hpc.solver.runtime.engine import Engine, Stop
from cdfci_hpc.solver.state.snapshot import Snapshot
from cdfci_hpc.store import checkpoint, earlier, results
from cdfci_hpc.store.files import write_json
from cdfci_hpc.store.history import Moment
from cdfci_hpc.store.lock import locked

Record = dict[str, Any]
"""The contents of result.json."""


class PointRun:
    def __init__(
        self, point: Point, folder: Path, engine: Engine, watch: Callable[[Moment | None], None]
    ) -> None:
        """`watch` is called several times a second."""
        self.point, self.folder, self.engine, self.watch = point, folder, engine, watch
        self.team = engine.team
        self._hamiltonian: Hamiltonian | None = None
        self._snapshot: Snapshot | None = None

    def _claim(self, held: contextlib.ExitStack, fresh: bool) -> tuple[Record, Record | None]:
        """The request, and the stored result if that answers it."""
        with signals.abruptly():
            request = results.request_of(self.point)
        held.enter_context(locked(self.folder))
        if fresh and (aside := earlier.move_aside(self.folder)):
            words.say(f"The earlier work is now in {aside}")
        earlier.check_holds_no_scan(self.folder)
        if stored := earlier.stored_problem(self.folder):
            earlier.check_same_problem(self.folder, stored, request["problem"])
        return request, earlier.finished_result(self.folder, request)

    def _load(self, reading: contextlib.ExitStack, request: Record) -> None:
        with signals.abruptly():
            if checkpoint.exists(self.folder):
                saved = reading.enter_context(
                    checkpoint.opened(self.folder, words.warn, self.engine.memory, to_resume=True)
                )
                earlier.check_same_problem(self.folder, saved.problem, request["problem"])
                self._hamiltonian, self._snapshot = saved.hamiltonian, saved.snapshot
        with contextlib.suppress(OSError):  # the saves will tell of a full disk
            write_json(self.folder / results.REQUEST, request)
        with signals.abruptly():
            self._hamiltonian = self._hamiltonian or build_hamiltonian(self.point, self.engine)

    def _begin(self, request: Record) -> Keeper:
        job = self.point.job
        with contextlib.ExitStack() as reading:
            by_leader(self.team, lambda: self._load(reading, request))
            h, snapshot = (
                shared_hamiltonian(self._hamiltonian, self.team),
                shared_snapshot(self._snapshot, self.team),
            )
            self._hamiltonian = self._snapshot = None
            if snapshot is None and job.orbitals == "natural":
                h = in_chosen_orbitals(h, job, self.engine)
                h = shared_hamiltonian(h if self.team.rank == 0 else None, self.team)
            calculation = Calculation(h, job, self.engine, snapshot)
        return Keeper(self.folder, job, request["problem"], calculation)

    def _solve(self, request: Record) -> Record:
        engine = self.engine
        keeper = self._begin(request)
        calculation = keeper.calculation
        engine.tick = lambda: self.watch(keeper.moment())
        keeper.after_move()
        status = calculation.run(keeper.after_move)
        keeper.record(is_last=True)
        is_saved = keeper.save()
        result = calculation.result(status)
        run = {
            "cut_short": calculation.is_cut_short or not is_saved,
            "run": {
                "ranks": self.team.size,
                "threads": engine.threads,
                "memory": engine.memory,
                "instructions": instruction_set(),
                "outside_entries": engine.outside_entries,
                "traffic": self.team.traffic,
            },
        }

        def finish() -> Record:
            try:
                record = results.write_result(
                    self.folder, result, calculation.problem.hamiltonian, request, run
                )
            except OSError as error:
                raise CalculationError(
                    f"{self.folder}: the result cannot be written ({error.strerror}); "
                    f"it is {result.status}, with energies {list(result.energies)}"
                ) from None
            if not is_saved:
                raise CalculationError(
                    f"{self.folder}: the result is written, but not its wavefunction"
                )
            return record

        return by_leader(self.team, finish)

    def run(self, fresh: bool = False, began: float | None = None) -> Record | None:
        """None if a signal came before there was anything to save."""
        engine, max_time = self.engine, self.point.job.solver.max_time
        engine.deadline = None if max_time is None else (began or time.monotonic()) + max_time
        engine.outside_entries = 0
        engine.interrupted, engine.tick = signals.requested, lambda: self.watch(None)
        try:
            with contextlib.ExitStack() as held:
                request, finished = by_leader(self.team, lambda: self._claim(held, fresh))
                return finished or self._solve(request)
        except signals.Interruption:
            return None
        except Stop as stop:
            if stop.status == "interrupted":
                return None
            raise CalculationError(
                "solver.max_time ran out before the calculation had begun"
            ) from None
        finally:
            engine.tick = lambda: None

    def release(self) -> None:
        """Gives the memory back for the next point."""
        gc.collect()
        self.team.release_buffers()
        machine.return_free_memory()
