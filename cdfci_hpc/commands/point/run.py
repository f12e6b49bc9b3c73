"""One calculation in its folder: skipped, resumed or started, and saved however it ends."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cdfci_hpc import machine
from cdfci_hpc.commands import signals
from cdfci_hpc.commands.point.build import build_hamiltonian
from cdfci_hpc.commands.point.keeper import Keeper
from cdfci_hpc.commands.ranks.broadcast import shared_hamiltonian
from cdfci_hpc.commands.ranks.world import by_leader
from cdfci_hpc.errors import CalculationError
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.job.points import Point
from cdfci_hpc.kernel.library import instruction_set
from cdfci_hpc.machine.limits import end_of_allocation
from cdfci_hpc.report import words
from cdfci_hpc.solver.calculation import Calculation, Choice, chooses_orbitals
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.properties.result import Result
from cdfci_hpc.solver.runtime.engine import Engine, Stop
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.store import checkpoint, earlier, results
from cdfci_hpc.store.files import write_json
from cdfci_hpc.store.history import Moment
from cdfci_hpc.store.lock import locked
from cdfci_hpc.store.team_read import shared_tree

Record = dict[str, Any]
"""The contents of result.json."""

_END_MARGIN = 0.02, 60.0
"""Of the allocation, and at most in seconds: kept clear beyond what the last save should take."""


class PointRun:
    given: Given | None = None

    def __init__(
        self, point: Point, folder: Path, engine: Engine, watch: Callable[[Moment | None], None]
    ) -> None:
        """`watch` is called several times a second."""
        self.point, self.folder, self.engine, self.watch = point, folder, engine, watch
        self.team = engine.team
        self._request: Record = {}
        self._keeper: Keeper | None = None
        self._hamiltonian: Hamiltonian | None = None
        self._saved: Saved | None = None
        """With the Hamiltonian, what the first rank has read."""
        end = end_of_allocation()
        self._end = end - min(_END_MARGIN[0] * (end - time.monotonic()), _END_MARGIN[1])

    def _is_interrupted(self) -> bool:
        saving = self._keeper.save_seconds() if self._keeper and self._end < math.inf else 0.0
        return signals.requested() or time.monotonic() + 2 * saving > self._end

    def _ask(self) -> Record:
        return results.request_of(self.point)

    def _build(self) -> Hamiltonian:
        return build_hamiltonian(self.point, self.engine, self.folder)

    def _claim(self, held: contextlib.ExitStack, fresh: bool) -> tuple[Record, Record | None]:
        """The request, and the stored result if that answers it."""
        with signals.abruptly():
            request = self._ask()
        held.enter_context(locked(self.folder))
        if fresh and (aside := earlier.move_aside(self.folder)):
            words.say(f"The earlier work is now in {aside}")
        earlier.check_holds_no_scan(self.folder)
        if stored := earlier.stored_problem(self.folder):
            earlier.check_same_problem(self.folder, stored, request["problem"])
        finished = earlier.finished_result(self.folder, request)
        if finished and results.read_request(self.folder) is None:
            self._write_request(request)
        return request, finished

    def _write_request(self, request: Record) -> None:
        with contextlib.suppress(OSError):  # the saves will tell of a full disk
            write_json(self.folder / results.REQUEST, request)

    def _load(self, reading: contextlib.ExitStack, path: Path | None) -> bool:
        """Whether the orbitals have yet to be chosen."""
        engine = self.engine
        if path is not None:
            with signals.abruptly():
                stored = reading.enter_context(
                    checkpoint.opened(path, engine.memory, engine.threads)
                )
            earlier.check_same_problem(self.folder, stored.problem, self._request["problem"])
            self._hamiltonian, self._saved = stored.hamiltonian, stored.calculation
        self._write_request(self._request)
        if path is None:
            with signals.abruptly():
                self._hamiltonian = self._build()
        return chooses_orbitals(self.point.job, self._saved)

    def _begin(self, path: Path | None) -> Calculation | None:
        """The team's calculation, or for the first rank alone the choice of orbitals."""
        job, engine, team = self.point.job, self.engine, self.team
        with contextlib.ExitStack() as reading:
            is_choosing = by_leader(team, lambda: self._load(reading, path))
            h, saved, self._hamiltonian, self._saved = self._hamiltonian, self._saved, None, None
            if not is_choosing:
                h = shared_hamiltonian(h, team)
                saved = reading.enter_context(shared_tree(saved, team, engine.threads))
                return Calculation(h, job, engine, saved, given=self.given)
            trials = []

            def begin_trial() -> None:
                assert h is not None
                with engine.alone():
                    trials.append(Calculation(h, job, engine, saved, for_orbitals=True))

            by_leader(team, begin_trial)
            return trials.pop() if trials else None

    def _after_damage(self, path: Path, fault: str) -> None:
        if self.team.rank == 0:
            words.warn(fault)
            checkpoint.set_aside(path)

    def _kept(self, calculation: Calculation) -> Keeper:
        keeper = self._keeper = Keeper(
            self.folder, self.point.job, self._request["problem"], calculation
        )
        self.engine.tick = lambda: self.watch(keeper.tick())
        return keeper

    def _let_go(self) -> None:
        if self._keeper is not None:
            self._keeper.close()
        self._keeper, self.engine.tick = None, lambda: self.watch(None)

    def _write(
        self, calculation: Calculation, result: Result, is_saved: bool, loads: list[Record]
    ) -> Record:
        engine = self.engine
        run = {
            "cut_short": calculation.is_cut_short or not is_saved,
            "run": {
                "ranks": self.team.size,
                "threads": engine.threads,
                "memory": engine.memory,
                "instructions": instruction_set(),
                "outside_entries": engine.outside_entries,
                "traffic": self.team.traffic,
                "by_rank": loads,
                "gained": calculation.has_gained,
            },
        }
        h = calculation.problem.hamiltonian
        try:
            record = results.write_result(self.folder, result, h, self._request, run)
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

    def _finish(self, keeper: Keeper, status: str) -> Record:
        try:
            result = conclude(keeper.calculation, status)
        finally:
            is_saved = keeper.save()
        team = self.engine.team
        spent = (team.traffic or {}).get("cpu_seconds", 0.0)
        loads = team.gathered(
            {
                "cpu_seconds": time.process_time() - spent,
                "received_bytes": (team.traffic or {}).get("bytes", 0),
                "peak_memory": machine.peak_bytes(),
            }
        )
        return by_leader(team, lambda: self._write(keeper.calculation, result, is_saved, loads))

    def _choose_orbitals(self, trial: Calculation | None) -> tuple[Record | None, Choice]:
        """The record if the run ends meanwhile, and what it leaves to the next."""
        assert trial is not None
        with self.engine.alone():
            keeper = self._kept(trial)
            status = trial.run()
            self._hamiltonian = trial.chosen_orbitals
            record = None if self._hamiltonian else self._finish(keeper, status)
            self._let_go()
        return record, trial.choice

    def _solve(self) -> Record:
        job, team = self.point.job, self.team
        if paths := by_leader(team, lambda: checkpoint.candidates(self.folder)):
            calculation = checkpoint.with_newest_whole(paths, self._begin, self._after_damage)
        else:
            calculation = self._begin(None)
        if calculation is None or calculation.is_for_orbitals:
            record, choice = by_leader(team, lambda: self._choose_orbitals(calculation))
            if record is not None:
                return record
            calculation = None
            machine.release_garbage()  # the trials' integrals and tables
            h, self._hamiltonian = shared_hamiltonian(self._hamiltonian, team), None
            with self.engine.undisturbed():  # or the choice would be lost
                calculation = Calculation(h, job, self.engine, after=choice)
        keeper = self._kept(calculation)
        keeper.record()
        status = calculation.run(keeper.record)
        keeper.record(is_last=True)
        return self._finish(keeper, status)

    def run(self, fresh: bool = False, began: float | None = None) -> Record | None:
        """None if a signal came before there was anything to save."""
        engine, max_time = self.engine, self.point.job.solver.max_time
        engine.time_limit = engine.deadline = (began or time.monotonic()) + (max_time or math.inf)
        engine.outside_entries, engine.interrupted = 0, self._is_interrupted
        self._let_go()
        try:
            with contextlib.ExitStack() as held:
                self._request, finished = by_leader(self.team, lambda: self._claim(held, fresh))
                held.callback(self._let_go)
                return finished or self._solve()
        except signals.Interruption:
            return None
        except Stop as stop:
            if stop.status == "interrupted":
                return None
            if stop.status == "memory_limit":
                raise MemoryError from None
            raise CalculationError(
                "solver.max_time ran out before the calculation had begun"
            ) from None
        finally:
            engine.tick, engine.interrupted = lambda: None, lambda: False

    def release(self) -> None:
        """Gives the memory back for the next point."""
        machine.release_garbage()
        self.team.release_buffers()
