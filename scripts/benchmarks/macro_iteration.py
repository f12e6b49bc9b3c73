"""One macro-iteration of a stored run, from its growth to its selection.

Prints what it cost as JSON. Start-up and the restore are left out, as they are from a long run.
"""

import argparse
import contextlib
import ctypes
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.api import settings_from
from cdfci_hpc.commands.inspect import with_checkpoint
from cdfci_hpc.commands.ranks.join import join_world
from cdfci_hpc.runtime import runtime as runtimes
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.store import calculations, checkpoint

_GOAL = Goal(1e-9)


def _one_macro_iteration(sector: SelectedSector) -> None:
    before = len(sector.history)
    while len(sector.history) == before:
        sector.advance(_GOAL)


def _log_collectives(comm: Any, stretches: list[float]) -> None:
    """Notes this rank's CPU time from the end of each collective call to the next."""
    counted, since = comm._counted, time.process_time()

    @contextlib.contextmanager
    def logged(size: int) -> Iterator[None]:
        nonlocal since
        stretches.append(time.process_time() - since)
        with counted(size):
            yield
        since = time.process_time()

    comm._counted = logged


def _measured(sector: SelectedSector, regions: Path | None) -> dict[str, Any]:
    runtime, comm = sector.psi.runtime, sector.psi.runtime.comm
    runtimes._TICK = 1e6  # a tick would cut the stretches where no rank waits for another

    def callers_seconds() -> float:
        return time.thread_time() + runtime._worker.submit(time.thread_time).result()

    def in_regions() -> float:
        report = ctypes.CDLL(None).report_regions
        report.restype = ctypes.c_double
        return float(report(bytes(regions or Path())))

    stretches, before = list[float](), dict(comm.traffic or {})
    if regions:
        in_regions()
    if comm.size > 1:
        _log_collectives(comm, stretches)
    counted = runtime.counters
    began, cpu, callers = time.monotonic(), time.process_time(), callers_seconds()
    _one_macro_iteration(sector)
    own = np.array(stretches or [time.process_time() - cpu])
    traffic = {name: value - before[name] for name, value in (comm.traffic or {}).items()}
    cost = {
        "seconds": time.monotonic() - began,
        "coefficients": sector.psi.size,
        "energy": float(sector.psi.energies[0]),
        "serial_seconds": regions and callers_seconds() - callers - in_regions(),
        "collectives": traffic.get("collectives", 0),
        "counters": {
            name: sum(comm.allgather(count - counted[name]))
            for name, count in runtime.counters.items()
        },
    }
    everyone_s = np.array(comm.allgather(own))
    return cost | {
        "cpu_seconds": everyone_s.sum(axis=1).tolist(),
        "critical_seconds": everyone_s.max(axis=0).sum(),
        "bytes": comm.allgather(traffic.get("bytes", 0)),
        "peak_memory": comm.allgather(machine.peak_bytes()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--regions", type=Path, help="where the preloaded loop_timer.c is to report"
    )
    parser.add_argument(
        "--prepare", type=int, help="store the run at its first selection from this size on"
    )
    arguments, world = parser.parse_args(), join_world()
    runtime = runtimes.Runtime(
        arguments.threads, machine.default_memory(), world.comm, lambda _: None
    )

    def resumed(stored: checkpoint.Checkpoint) -> tuple[Calculation, dict[str, Any]]:
        settings = settings_from({"multiplicity": 1})
        return calculations.restored(
            stored.hamiltonian, settings, runtime, stored.calculation
        ), stored.problem

    calculation, problem = with_checkpoint(arguments.folder, resumed, runtime)
    sector = calculation.method.roots()[0].sector
    assert isinstance(sector, SelectedSector)
    if arguments.prepare:
        while sector.psi.size < arguments.prepare or sector.candidates is None:
            _one_macro_iteration(sector)
        h = calculation.problem.hamiltonian
        checkpoint.save(
            arguments.folder, checkpoint.Checkpoint(problem, h, calculations.stored(calculation))
        )
    elif (cost := _measured(sector, arguments.regions)) and world.comm.rank == 0:
        print(json.dumps(cost))
    world.flush()


if __name__ == "__main__":
    main()
