"""Whole-process time and peak memory of a command and all that it starts."""

import contextlib
import csv
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

TIME_LIMIT = 900.0
PINNED = ("state.irrep=1", "state.multiplicity=1")
Command = Sequence[str | Path]


@dataclass(frozen=True)
class Measured:
    seconds: float
    memory: int
    """The sum of the processes' peaks."""
    output: str
    status: int
    cpu_seconds: float
    idle_seconds: float
    """Summed over the cores that it may use."""


def _idle_seconds() -> float:
    times = psutil.cpu_times(percpu=True)
    return float(sum(times[cpu].idle + times[cpu].iowait for cpu in os.sched_getaffinity(0)))


def _peak(process: psutil.Process) -> int:
    fields = Path(f"/proc/{process.pid}/status").read_text().split()
    return int(fields[fields.index("VmHWM:") + 1]) << 10


def measure(
    command: Command,
    folder: Path | None = None,
    environment: Mapping[str, str] | None = None,
    is_done: Callable[[str], bool] = lambda output: False,
    time_limit: float = TIME_LIMIT,
) -> Measured:
    """Ends the command at the time limit, or once its output satisfies `is_done`."""
    peaks: dict[int, int] = {}
    ended = threading.Event()
    with tempfile.NamedTemporaryFile("w") as log:
        began, idle_before = time.monotonic(), _idle_seconds()
        root = psutil.Popen(
            [str(word) for word in command],
            cwd=folder,
            env=os.environ | dict(environment or {}),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
        )

        def watch() -> None:
            while not ended.wait(0.25):
                with contextlib.suppress(psutil.Error, OSError, ValueError):
                    family = [root, *root.children(recursive=True)]
                    peaks.update({member.pid: _peak(member) for member in family})
                    if time.monotonic() - began > time_limit or is_done(Path(log.name).read_text()):
                        for member in reversed(family):
                            member.kill()

        threading.Thread(target=watch, daemon=True).start()
        _, status, usage = os.wait4(root.pid, 0)
        seconds, idle_seconds = time.monotonic() - began, _idle_seconds() - idle_before
        ended.set()
        memory = max(sum(peaks.values()), usage.ru_maxrss << 10)
        return Measured(
            seconds,
            memory,
            Path(log.name).read_text(),
            os.waitstatus_to_exitcode(status),
            usage.ru_utime + usage.ru_stime,
            idle_seconds,
        )


def cdfci_hpc(
    arguments: Command,
    settings: Sequence[str] = (),
    launcher: Command = (),
    time_limit: float = TIME_LIMIT,
) -> Measured:
    options = [word for setting in settings for word in ("--set", setting)]
    run = measure(
        [*launcher, sys.executable, "-m", "cdfci_hpc", *arguments, *options], time_limit=time_limit
    )
    if run.status:
        raise SystemExit(run.output)
    return run


@dataclass(frozen=True)
class Ours:
    seconds: float
    memory: int
    cpu_seconds: float
    idle_seconds: float
    result: dict[str, Any]
    trace: list[tuple[float, float, int, int]]
    """Seconds since the process began, energy, iterations and determinants."""


def run_ours(
    fcidump: Path,
    threads: int,
    *settings: str,
    pinned: bool = True,
    launcher: Command = (),
    time_limit: float = TIME_LIMIT,
) -> Ours:
    """By default for the totally symmetric singlet, which the peers are told as well."""
    folder = fcidump.with_name("ours.out")
    shutil.rmtree(folder, ignore_errors=True)
    run = cdfci_hpc(
        ["run", fcidump, "--output", folder],
        [f"resources.threads={threads}", *PINNED * pinned, *settings],
        launcher,
        time_limit,
    )
    result = json.loads((folder / "result.json").read_text())
    before = run.seconds - result["seconds"]
    with (folder / "history.csv").open() as file:
        trace = [
            (
                before + float(row["seconds"]),
                float(row["energy"]),
                int(row["iterations"]),
                int(row["determinants"]),
            )
            for row in csv.DictReader(file)
        ]
    return Ours(run.seconds, run.memory, run.cpu_seconds, run.idle_seconds, result, trace)


def typical_run(fcidump: Path, threads: int, *settings: str) -> Ours:
    """The median of three where a run is too short to average out the machine's noise."""
    runs = [run_ours(fcidump, threads, *settings)]
    if runs[0].seconds < 10:
        runs += [run_ours(fcidump, threads, *settings) for _ in range(2)]
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def to_energy(energy: float) -> tuple[str, str]:
    """The settings that stop a run at this energy, and for no other reason."""
    return f"solver.target_energy={energy!r}", "solver.tolerance=1e-9"
