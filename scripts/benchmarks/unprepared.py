"""What a newcomer gets: the time with no state named, the forecasts, and the use of `max_time`."""

import json
import math
import shutil
import statistics
from pathlib import Path
from typing import Any

from scripts.benchmarks.cases import Case
from scripts.benchmarks.newcomers import systems
from scripts.benchmarks.peers import Peers
from scripts.measure import Command, Measured, cdfci_hpc
from scripts.systems import integrals
from scripts.tables import heading, row

_PILOT = 1 / 20
"""Of the whole run's updates."""
_FORESEEN = {"OH": 3e-5, "CN": 1.5e-4, "O2": 1.5e-5, "Cl": 2e-5, "TiO": 3e-5, "Hubbard ring": 3e-4}
"""Tolerances that take about half a minute. Of these the forecast was fitted to OH alone."""


def _run(job: Path, peers: Peers, *settings: str) -> tuple[Measured, dict[str, Any]]:
    shutil.rmtree(folder := job.with_suffix(".out"), ignore_errors=True)
    run = cdfci_hpc(
        ["run", job, "--output", folder], [f"resources.threads={peers.cores}", *settings]
    )
    return run, json.loads((folder / "result.json").read_text())


def newcomer(cases: list[Case], peers: Peers, work: Path) -> None:
    heading("system", "named s", "not named s", "ratio", "difference of the limits", "warnings")
    ratios = []
    for name, system in systems().items():
        runs = [_run(system.job(work, is_named), peers) for is_named in (False, True)]
        (free, own), (named, other) = runs
        ratios.append(free.seconds / named.seconds)
        difference = own["limit"]["energy"] - other["limit"]["energy"]
        times = f"{named.seconds:.1f}", f"{free.seconds:.1f}", f"{ratios[-1]:.2f}"
        row(name, *times, f"{difference:.0e}", len(own["warnings"]))
    row("geometric mean", "", "", f"{statistics.geometric_mean(ratios):.2f}", "", "")


def forecasts(cases: list[Case], peers: Peers, work: Path) -> None:
    """A pilot's forecast, over what the whole run took."""
    heading("system", "pt2", "whole run s", "determinants", "memory", "time")
    for name, tolerance in _FORESEEN.items():
        job, pt2 = systems()[name].job(work, is_named=False), name in ("O2", "TiO", "Hubbard ring")
        settings = f"solver.tolerance={tolerance}", f"solver.pt2={pt2}"
        run, whole = _run(job, peers, *settings)
        updates = f"solver.max_iterations={math.ceil(_PILOT * whole['iterations'])}"
        forecast = _run(job, peers, *settings, updates)[1]["forecast"]
        taken = {
            "determinants": whole["determinants"],
            "memory_bytes": run.memory,
            "seconds": whole["seconds"],
        }
        row(
            name,
            pt2,
            f"{whole['seconds']:.0f}",
            *(f"{forecast[k] / v:.2f}" for k, v in taken.items()),
        )


def early_forecast(cases: list[Case], peers: Peers, work: Path) -> None:
    """The example of docs/guide.md."""
    command: Command = ["run", integrals("ozone", work), "--output", work / "ozone.out", "--fresh"]
    print(f"```\n{cdfci_hpc(command, ['solver.max_time=30 s']).output}```")


def time_limit(cases: list[Case], peers: Peers, work: Path) -> None:
    heading("system", "pt2", "max_time s", "share used", "warnings")
    for name, seconds in (("allyl", 20), ("MnH", 20), ("furan", 40)):
        for pt2 in (False, True):
            job = systems()[name].job(
                work, is_named=False, solver={"max_time": seconds, "pt2": pt2}
            )
            found = _run(job, peers)[1]
            late = [warning for warning in found["warnings"] if "ended" in warning]
            row(name, pt2, seconds, f"{found['seconds'] / seconds:.2f}", len(late))
