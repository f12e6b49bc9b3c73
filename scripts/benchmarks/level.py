"""One level of a stored run, from its growth to its survey: `python -m benchmarks.level FOLDER`.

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
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.runtime import engine as engines
from cdfci_hpc.solver.sweep.selected import SelectedSector
from cdfci_hpc.store import checkpoint

_GOAL = Goal(1e-9)


def _one_level(sector: SelectedSector) -> None:
    levels = len(sector.levels)
    while len(sector.levels) == levels:
        sector.advance(_GOAL)


def _log_collectives(team: Any, stretches: list[float]) -> None:
    """Notes this rank's CPU time from the end of each collective call to the next."""
    counted, since = team._counted, time.process_time()

    @contextlib.contextmanager
    def logged(size: int) -> Iterator[None]:
        nonlocal since
        stretches.append(time.process_time() - since)
        with counted(size):
            yield
        since = time.process_time()

    team._counted = logged


def _measured(sector: SelectedSector, regions: Path | None) -> dict[str, Any]:
    engine, team = sector.psi.engine, sector.psi.engine.team
    engines._TICK = 1e6  # a tick would cut the stretches where no rank waits for another

    def callers_seconds() -> float:
        return time.thread_time() + engine._worker.submit(time.thread_time).result()

    def in_regions() -> float:
        report = ctypes.CDLL(None).report_regions
        report.restype = ctypes.c_double
        return float(report(bytes(regions or Path())))

    stretches, before = list[float](), dict(team.traffic or {})
    if regions:
        in_regions()
    if team.size > 1:
        _log_collectives(team, stretches)
    began, cpu, callers = time.monotonic(), time.process_time(), callers_seconds()
    _one_level(sector)
    own = np.array(stretches or [time.process_time() - cpu])
    traffic = {name: value - before[name] for name, value in (team.traffic or {}).items()}
    cost = {
        "seconds": time.monotonic() - began,
        "coefficients": sector.psi.size,
        "energy": float(sector.psi.energies[0]),
        "serial_seconds": regions and callers_seconds() - callers - in_regions(),
        "collectives": traffic.get("collectives", 0),
    }
    everyone_s = np.array(team.gathered(own))
    return cost | {
        "cpu_seconds": everyone_s.sum(axis=1).tolist(),
        "critical_seconds": everyone_s.max(axis=0).sum(),
        "bytes": team.gathered(traffic.get("bytes", 0)),
        "peak_memory": team.gathered(machine.peak_bytes()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--regions", type=Path, help="where the preloaded loop_timer.c is to report"
    )
    parser.add_argument(
        "--prepare", type=int, help="store the run at its first survey from this size on"
    )
    arguments, world = parser.parse_args(), join_world()
    engine = engines.Engine(arguments.threads, machine.default_memory(), world.team, lambda _: None)

    def resumed(stored: checkpoint.Checkpoint) -> tuple[Calculation, dict[str, Any]]:
        settings = settings_from({"multiplicity": 1})
        return Calculation(stored.hamiltonian, settings, engine, stored.calculation), stored.problem

    calculation, problem = with_checkpoint(arguments.folder, resumed, engine)
    sector = calculation.method.roots()[0].sector
    assert isinstance(sector, SelectedSector)
    if arguments.prepare:
        while sector.psi.size < arguments.prepare or sector.candidates is None:
            _one_level(sector)
        h = calculation.problem.hamiltonian
        checkpoint.save(arguments.folder, checkpoint.Checkpoint(problem, h, calculation.saved()))
    elif (cost := _measured(sector, arguments.regions)) and world.team.rank == 0:
        print(json.dumps(cost))
    world.flush()


if __name__ == "__main__":
    main()
