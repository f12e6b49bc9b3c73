"""The suites for many ranks and many threads. All but `ranks` need only a few cores."""

import json
import math
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scripts.benchmarks.cases import Case
from scripts.benchmarks.peers import Peers
from scripts.measure import PINNED, Command, cdfci_hpc, measure, run_ours, to_energy
from scripts.systems import JOBS, integrals
from scripts.tables import heading, megabytes, row

_HERE = Path(__file__).resolve().parent
_SIZES = {"cr2": 1_400_000, "benzene": 1_400_000}
"""The macro-iteration after these is measured."""
_CORES, _BANDWIDTH = 128, 25e9
"""Of the model's nodes: one port of 200 Gbit/s each."""


def _mpirun(count: int) -> list[str]:
    return ["mpirun", "-n", str(count)]


def ranks(cases: list[Case], peers: Peers, work: Path) -> None:
    heading("case", "1 rank s", f"{peers.cores} ranks s", "ratio", "MB", "MB of the largest rank")
    n2 = (Case("n2", error, ()) for error in (1e-4, 2e-5))
    for case in (*n2, *(Case("cr2", None, (), energy=e) for e in (-2086.43, -2086.438))):
        settings = (*to_energy(case.target), "orbitals=natural")
        runs = [
            run_ours(integrals(case.system, work), 1, *settings, launcher=_mpirun(count))
            for count in (1, peers.cores)
        ]
        peaks = (max(rank["peak_memory"] for rank in run.result["run"]["by_rank"]) for run in runs)
        ratio = runs[0].seconds / runs[1].seconds
        row(
            case.name,
            *(f"{run.seconds:.1f}" for run in runs),
            f"{ratio:.2f}",
            *map(megabytes, peaks),
        )


def capacity(cases: list[Case], peers: Peers, work: Path) -> None:
    """Each run carries on from that on fewer ranks."""
    budget = "300 MB"
    heading("case", f"ranks of {budget}", "determinants", "ratio", "MB of the largest rank")
    for system in dict.fromkeys(case.system for case in cases if case.system in ("n2", "cr2")):
        arguments: Command = ["run", integrals(system, work), "--output", work / "capacity.out"]
        first = 0
        settings = [
            *PINNED,
            "solver.tolerance=1e-9",
            "resources.threads=1",
            f"resources.memory={budget}",
        ]
        for count in (1, 4, 8):
            cdfci_hpc([*arguments, *["--fresh"] * (count == 1)], settings, _mpirun(count), math.inf)
            result = json.loads((work / "capacity.out" / "result.json").read_text())
            size, first = result["determinants"], first or result["determinants"]
            peak = max(rank["peak_memory"] for rank in result["run"]["by_rank"])
            row(system, count, f"{size:,}", f"{size / first:.2f}", megabytes(peak))


def _macro_iteration(
    system: str, work: Path, *options: str | Path, launcher: Command = (), **environment: str
) -> dict[str, Any]:
    folder, program = (
        work / f"{system}.stored",
        [sys.executable, "-m", "scripts.benchmarks.macro_iteration"],
    )

    def run(command: Command, environment: Mapping[str, str]) -> str:
        done = measure(command, _HERE.parents[1], {"OPENBLAS_NUM_THREADS": "1", **environment})
        if done.status:
            raise SystemExit(done.output)
        return done.output

    if not folder.exists():
        cdfci_hpc(
            ["run", JOBS / f"{system}.yaml", "--output", folder], ["solver.max_iterations=60000"]
        )
        run([*program, folder, "--prepare", str(_SIZES[system])], {})
    return dict(
        json.loads(run([*launcher, *program, folder, *options], environment).splitlines()[-1])
    )


def _model(costs: dict[int, dict[str, Any]]) -> None:
    """time(n) = (a / n + f) / cores + (b (n - 1) / n + t (n - 1) / n^2) / bandwidth

    a and f are fitted to the slowest rank's CPU time between each two collective calls. b is what
    every rank receives, and t what the ranks send one another, fitted to the busiest rank's bytes.
    """
    n = np.array([count for count in costs if count > 1], float)

    def forms(n: Any) -> tuple[Any, Any]:
        return np.stack([1 / n, n**0], -1), np.stack([(n - 1) / n, (n - 1) / n**2], -1)

    seconds = np.array([costs[int(count)]["critical_seconds"] for count in n])
    received = np.array([max(costs[int(count)]["bytes"]) for count in n])
    fits = [
        np.linalg.lstsq(form / values[:, None], np.ones(len(n)))[0]
        for form, values in zip(forms(n), (seconds, received), strict=True)
    ]
    nodes, one = 2.0 ** np.arange(1, 7), costs[1]["critical_seconds"]
    work, traffic = (form @ fit for form, fit in zip(forms(nodes), fits, strict=True))
    heading("model: nodes", *(f"{count:.0f}" for count in nodes))
    row("speed-up with no network", *(f"{x:.1f}" for x in one / work))
    row("speed-up", *(f"{x:.1f}" for x in one / (work + _CORES * traffic / _BANDWIDTH)))
    totals = [sum(costs[int(count)]["cpu_seconds"]) for count in n]
    print(f"\nEach further rank adds {np.polyfit(n, totals, 1)[0] / one:.1%} of one rank's work.")


def scaling(cases: list[Case], peers: Peers, work: Path) -> None:
    """The ranks take turns on the cores, so this counts CPU time outside MPI, and not the clock."""
    for system in _SIZES:
        costs = {}
        heading(
            system,
            "ranks",
            "CPU s in all",
            "along the slowest ranks",
            "MB to the busiest",
            "collectives",
            "peak MB",
        )
        for count in (1, 2, 4, 16, 32):
            cost = costs[count] = _macro_iteration(system, work, launcher=_mpirun(count))
            if abs(cost["energy"] - costs[1]["energy"]) > 1e-9:
                raise SystemExit(f"{count} ranks end at another energy")
            row(
                f"{cost['coefficients']:,} coefficients",
                count,
                f"{sum(cost['cpu_seconds']):.1f}",
                f"{cost['critical_seconds']:.2f}",
                megabytes(max(cost["bytes"])),
                cost["collectives"],
                megabytes(max(cost["peak_memory"])),
            )
        _model(costs)


def profile(cases: list[Case], peers: Peers, work: Path) -> None:
    """On one thread. The functions need Linux's perf, and CDFCI_KERNEL_DIR with symbols."""
    samples, has_perf = work / "perf.data", bool(shutil.which("perf"))
    recorder: Command = ["perf", "record", "-q", "-F", "200", "-o", samples] * has_perf
    for system in _SIZES:
        cost = _macro_iteration(system, work, launcher=recorder)
        size = cost["coefficients"]
        heading(f"{system}, {size:,} coefficients", "for each")
        row("µs", f"{1e6 * cost['cpu_seconds'][0] / size:.1f}")
        for name, count in cost["counters"].items():
            row(name.replace("_", " "), f"{count / size:.1f}")
        if has_perf:
            report = measure(["perf", "report", "-i", samples, "--sort", "sym", "--stdio"]).output
            heading("function", "share")
            for share, name in re.findall(r"(?m)^ +([\d.]+%) +\[.\] (\S+)", report)[:14]:
                row(name, share)


def _function(library: str, offset: str) -> str:
    found = subprocess.run(
        ["addr2line", "-f", "-e", library, offset], capture_output=True, text=True, check=True
    )
    name = found.stdout.split()[0].replace("._omp_fn", "")
    return offset if name == "??" else name


def loops(cases: list[Case], peers: Peers, work: Path) -> None:
    """With 128 threads. The loops get names if CDFCI_KERNEL_DIR has a build with symbols."""
    timer, regions = work / "loop_timer.so", work / "regions.tsv"
    subprocess.run(
        ["cc", "-O2", "-shared", "-fPIC", "-o", timer, _HERE / "loop_timer.c"], check=True
    )
    for system in _SIZES:
        options = ("--threads", str(_CORES), "--regions", regions)
        cost = _macro_iteration(
            system, work, *options, LD_PRELOAD=str(timer), OMP_WAIT_POLICY="passive"
        )
        lines = [line.split("\t") for line in regions.read_text().splitlines()]
        times = np.array([line[2:] for line in lines], float)
        total = times[:, 0].sum() + cost["serial_seconds"]
        span = times[:, 2].sum() + cost["serial_seconds"]
        heading(
            f"{system}, {cost['coefficients']:,} coefficients",
            "share of the work",
            "largest piece of it",
            "share of the time on 128 cores",
        )
        for n in np.argsort(-times[:, 2]):
            busy, largest, lasts = times[n]
            row(
                _function(*lines[n][:2]),
                f"{busy / total:.2%}",
                f"{largest / busy:.1%}",
                f"{lasts / span:.1%}",
            )
        row(
            "serial",
            f"{cost['serial_seconds'] / total:.2%}",
            "",
            f"{cost['serial_seconds'] / span:.1%}",
        )
        one = _macro_iteration(system, work)
        peaks = (megabytes(each["peak_memory"][0]) for each in (cost, one))
        print(f"\nThat bounds the speed-up at {one['cpu_seconds'][0] / span:.0f}.")
        print("The peak is {} MB, and {} MB on one thread.".format(*peaks))
