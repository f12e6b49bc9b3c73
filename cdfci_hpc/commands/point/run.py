"""One calculation in its folder: skipped, resumed or started, and saved however it ends."""

import contextlib
import math
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cdfci_hpc import machine
from cdfci_hpc.commands import signals
from cdfci_hpc.commands.point.build import build_hamiltonian
from cdfci_hpc.commands.point.keeper import Keeper
from cdfci_hpc.commands.point.spin import is_spin_free
from cdfci_hpc.errors import CalculationError, Interruption
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.points import Point
from cdfci_hpc.kernel.library import instruction_set
from cdfci_hpc.machine.limits import end_of_allocation
from cdfci_hpc.report import words
from cdfci_hpc.runtime.broadcast import bcast_hamiltonian
from cdfci_hpc.runtime.interrupts import Stop, Supervisor
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import CHOSEN, Calculation, carry_out, chooses_orbitals
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.problem.given import Given
from cdfci_hpc.solver.properties.result import Result
from cdfci_hpc.store import calculations, checkpoint, earlier, results
from cdfci_hpc.store.casscf import read_cycle
from cdfci_hpc.store.files import write_json
from cdfci_hpc.store.history import Moment
from cdfci_hpc.store.lock import locked
from cdfci_hpc.store.parallel_read import shared_tree
from cdfci_hpc.store.tree import Tree

Record = dict[str, Any]
"""The contents of result.json."""

_END_MARGIN = 0.02, 60.0
"""Of the allocation, and at most in seconds: kept clear beyond what the last save should take."""
_WORTH_KEEPING = 60.0
"""Seconds of a run that another takes the place of."""


class PointRun(Supervisor):
    keeps_checkpoint = True
    given: Given | None = None

    def __init__(
        self, point: Point, folder: Path, runtime: Runtime, watch: Callable[[Moment | None], None]
    ) -> None:
        """`watch` is called several times a second."""
        self.point, self.folder, self.runtime, self.watch = point, folder, runtime, watch
        self.comm = runtime.comm
        self._request: Record = {}
        self._earlier_entries = runtime.count_external()
        self._keeper: Keeper | None = None
        self._hamiltonian: BaseHamiltonian | None = None
        self._saved: Tree | None = None
        """With the Hamiltonian, what the first rank has read."""
        self._spent = 0.0
        """Seconds on the molecule before its calculation began."""
        self._multiplicity: int | None = None
        """That its state has turned out to have, against that of its SCF."""
        end = end_of_allocation()
        self._end = end - min(_END_MARGIN[0] * (end - time.monotonic()), _END_MARGIN[1])

    def tick(self) -> None:
        self.watch(self._keeper.tick() if self._keeper else None)

    def is_interrupted(self) -> bool:
        saving = self._keeper.save_seconds() if self._keeper and self._end < math.inf else 0.0
        return signals.requested() or time.monotonic() + 2 * saving > self._end

    def is_save_due(self) -> bool:
        return self._keeper is not None and time.monotonic() >= self._keeper.next_save

    def save_seconds(self) -> float:
        most = (self.point.job.solver.max_time or math.inf) / 2
        return min(self._keeper.save_seconds(), most) if self._keeper else 0.0

    def save(self) -> bool:
        return self._keeper is not None and self._keeper.save()

    def _ask(self) -> Record:
        return results.request_of(self.point)

    def _build(self) -> BaseHamiltonian:
        cycle = read_cycle(self.folder)
        began = time.monotonic() - (cycle.seconds if cycle else 0)
        h = build_hamiltonian(self.point, self.runtime, self.folder, self._multiplicity)
        self._spent += (time.monotonic() - began) * (self.point.job.molecule is not None)
        return h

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
        finished = earlier.solved_result(self.folder, request)
        if finished and results.read_request(self.folder) is None:
            self._write_request(request)
        return request, finished

    def _write_request(self, request: Record) -> None:
        with contextlib.suppress(OSError):  # the saves will tell of a full disk
            write_json(self.folder / results.REQUEST, request)

    def _load(self, reading: contextlib.ExitStack, path: Path | None) -> bool:
        """Whether the orbitals have yet to be chosen."""
        runtime = self.runtime
        if path is not None:
            with signals.abruptly():
                stored = reading.enter_context(
                    checkpoint.opened(path, runtime.budget.memory, runtime.budget.threads)
                )
            earlier.check_same_problem(self.folder, stored.problem, self._request["problem"])
            self._hamiltonian, self._saved = stored.hamiltonian, stored.calculation
        self._write_request(self._request)
        if path is None:
            with signals.abruptly():
                self._hamiltonian = self._build()
        if self._saved is not None:
            return calculations.is_choosing_orbitals(self._saved)
        return chooses_orbitals(self.point.job)

    def _calculation(self, h: BaseHamiltonian | None, saved: Tree | None) -> Calculation:
        assert h is not None
        if saved is None:
            return Calculation(h, self.point.job, self.runtime, self.given, spent=self._spent)
        return calculations.restored(h, self.point.job, self.runtime, saved, self.given)

    def _begin_from(self, path: Path | None) -> Calculation | None:
        """On all ranks, or while the orbitals are being chosen on the first alone."""
        runtime, comm = self.runtime, self.comm
        with contextlib.ExitStack() as reading:
            is_choosing = comm.on_rank_zero(lambda: self._load(reading, path))
            h, saved, self._hamiltonian, self._saved = self._hamiltonian, self._saved, None, None
            if not is_choosing:
                h = bcast_hamiltonian(h, comm)
                saved = reading.enter_context(shared_tree(saved, comm, runtime.budget.threads))
                return self._calculation(h, saved)
            with runtime.alone():
                return comm.on_every_rank(
                    lambda: None if comm.rank else self._calculation(h, saved)
                )

    def _begin(self) -> Calculation | None:
        if paths := self.comm.on_rank_zero(lambda: checkpoint.candidates(self.folder)):
            return checkpoint.with_newest_whole(paths, self._begin_from, self._after_damage)
        return self._begin_from(None)

    def _after_damage(self, path: Path, fault: str) -> None:
        if self.comm.rank == 0:
            words.warn(fault)
            checkpoint.set_aside(path)

    def _run(self, calculation: Calculation) -> str:
        keeper = Keeper(self.folder, self.point.job, self._request["problem"], calculation)
        self._keeper = keeper
        if calculation.is_choosing_orbitals:  # whose energies are no part of the history
            if (status := calculation.run()) == CHOSEN:
                self._let_go()
            return status
        keeper.record()
        status = calculation.run(keeper.record)
        keeper.record(is_last=True)
        return status

    def _let_go(self) -> None:
        if self._keeper is not None:
            self._keeper.close()
        self._keeper = None

    def _write(
        self, calculation: Calculation, result: Result, is_saved: bool, loads: list[Record]
    ) -> Record:
        runtime = self.runtime
        run = {
            "cut_short": calculation.is_cut_short or not is_saved,
            "run": {
                "ranks": self.comm.size,
                "threads": runtime.budget.threads,
                "memory": runtime.budget.memory,
                "instructions": instruction_set(),
                "outside_entries": runtime.count_external() - self._earlier_entries,
                "traffic": self.comm.traffic,
                "by_rank": loads,
                "gained": calculation.has_progressed,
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

    def _finish(self, calculation: Calculation, status: str) -> Record:
        try:
            result = conclude(calculation, status)
        finally:
            is_saved = self.save()
        comm = self.runtime.comm
        spent = (comm.traffic or {}).get("cpu_seconds", 0.0)
        loads = comm.allgather(
            {
                "cpu_seconds": time.process_time() - spent,
                "received_bytes": (comm.traffic or {}).get("bytes", 0),
                "peak_memory": machine.peak_bytes(),
            }
        )
        return comm.on_rank_zero(lambda: self._write(calculation, result, is_saved, loads))

    def _put_aside(self, seconds: float) -> None:
        aside = earlier.move_aside(self.folder)
        if aside and seconds < _WORTH_KEEPING:
            shutil.rmtree(aside, ignore_errors=True)
        elif aside:
            words.say(f"The SCF is made again for the state's spin; the first run is in {aside}")

    def _begins_again(self, record: Record) -> bool:
        """From the SCF of the state's own spin, if the energy depends on that."""
        found, made_for = record["states"][0]["multiplicity"], record["scf_multiplicity"]
        is_other = found and made_for and found > made_for and is_spin_free(self.point.job)
        if not is_other or record["status"] != "converged":
            return False
        if self.comm.any(self.runtime.interrupts.seconds_left < record["seconds"]):
            return False
        self._let_go()
        self.comm.on_rank_zero(lambda: self._put_aside(record["seconds"]))
        self._multiplicity, self._spent = found, record["seconds"]
        self.release()
        return True

    def _add_to(self, record: Record) -> Record | None:
        """None if a signal stops it."""
        from cdfci_hpc.commands.point.additions import Additions

        job = self.point.job
        record["job"] |= {"nevpt2": job.nevpt2, "spin_orbit": job.spin_orbit}
        record["spin_orbit"] = None
        self.runtime.interrupts.set_aside(0.0)
        try:
            Additions(self.folder, job, record, self.runtime).add()
        except Stop as stop:
            if stop.status == "memory_limit":
                raise MemoryError from None
            return None if stop.status == "interrupted" else record
        return record

    def _with_additions(self, record: Record, is_new: bool) -> Record | None:
        job, asked = self.point.job, self._request["job"]
        is_described = is_new and job.molecule and (job.molecule.active or job.state.count > 1)
        if record["status"] == "interrupted":
            return record
        found: Record | None = record
        if (is_described or earlier.lacks_additions(record, asked)) and not record["cut_short"]:
            self._let_go()
            self.release()
            with self.runtime.alone():
                found = self.comm.on_rank_zero(lambda: self._add_to(record))
        if found and earlier.lacks_additions(found, asked):
            late = "the time ran out before NEVPT2 or spin-orbit coupling; the same command goes on"
            found["warnings"] = [*found["warnings"], late]
        return found

    def run(self, fresh: bool = False, began: float | None = None) -> Record | None:
        """None if a signal came before there was anything to save."""
        job, runtime = self.point.job, self.runtime
        time_limit = (began or time.monotonic()) + (job.solver.max_time or math.inf)
        try:
            with runtime.interrupts.supervised(self, time_limit), contextlib.ExitStack() as held:
                self._request, finished = self.comm.on_rank_zero(lambda: self._claim(held, fresh))
                held.callback(self._let_go)
                is_new = finished is None
                while finished is None:
                    record = carry_out(self._begin, job, runtime, self._finish, self._run)
                    finished = None if self._begins_again(record) else record
                return self._with_additions(finished, is_new)
        except Interruption:
            return None
        except Stop as stop:
            if stop.status == "interrupted":
                return None
            if stop.status == "memory_limit":
                raise MemoryError from None
            raise CalculationError(
                "solver.max_time ran out before the calculation had begun"
            ) from None

    def release(self) -> None:
        """Gives the memory back for the next point."""
        machine.release_garbage()
        self.comm.release_buffers()
