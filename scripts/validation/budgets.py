"""Fills small memory budgets, and fails if a run exceeds its own or ends without a result."""

import argparse
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from scripts.measure import run_ours
from scripts.systems import integrals


@dataclass(frozen=True)
class Filling:
    system: str
    megabytes: tuple[int, ...]
    settings: tuple[str, ...] = ()
    ranks: int = 1


_FILLINGS = (
    Filling("h2o", (100, 160)),
    Filling("h2o", (100, 160), ("state.count=3",)),
    Filling("h2o", (100, 160), ("solver.pt2=true",)),
    Filling("h2o", (100, 160), ("solver.density_matrices=true",)),
    Filling("h2o", (180,), ("solver.density_matrices=true", "state.count=6")),
    Filling("h2o", (100, 130), ("solver.method=greedy",)),
    Filling("h2o-atz", (450,)),
    Filling("h2o-atz", (500,), ("solver.method=greedy",)),
    Filling("cr2", (170, 250), ranks=2),
    Filling("cr2", (170,), ("solver.pt2=true",), ranks=2),
    Filling("n2", (170,), ranks=4),
)
_WATER = "atoms: O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"
_CHAIN = "; ".join(f"H 0 0 {2 * n}" for n in range(20))
_JOBS = {
    "a window of 115 orbitals": (
        (170, 200, 300),
        f"molecule: {{{_WATER}, basis: cc-pVQZ, active: 10}}",
    ),
    "CASSCF in 92": (
        (200, 300),
        f"molecule: {{{_WATER}, basis: aug-cc-pVTZ, frozen_core: 3, active: 4}}\norbitals: casscf",
    ),
    "a broken-symmetry H20": (
        (200, 300),
        f"molecule: {{atoms: {_CHAIN}, basis: sto-3g}}\norbitals: auto\nsolver: {{pt2: true}}",
    ),
    "50 states of N2": (
        (150, 170, 200),
        "molecule: {atoms: N 0 0 0; N 0 0 1.1, basis: sto-3g}\nstate: {count: 50}",
    ),
    "30 states of C2": (
        (180, 230),
        "molecule: {atoms: C 0 0 0; C 0 0 1.25, basis: cc-pVDZ}\nstate: {count: 30}",
    ),
}
"""Whose PySCF steps or many sectors could overrun, with their budgets in MB."""
_UNTIL_FULL = ("solver.tolerance=1e-9", "checkpoint.every=1s")
_SECONDS_PER_RANK = 30


def _is_within(filling: Filling, megabytes: int, threads: int, work: Path) -> bool:
    ranks, limits = filling.ranks, [f"resources.memory={megabytes}MB", *_UNTIL_FULL]
    limits.append(f"solver.max_time={_SECONDS_PER_RANK * ranks}s")
    launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    fcidump = integrals(filling.system, work)
    run = run_ours(fcidump, threads, *limits, *filling.settings, launcher=launcher)
    peak = run.memory
    if ranks > 1:
        peak = max(rank["peak_memory"] for rank in run.result["run"]["by_rank"])
    print(
        f"{peak / 1e6:5.0f} of {megabytes} MB  {run.result['status']:12}  {filling.system}",
        f"on {ranks} x {threads} threads",
        *filling.settings,
        flush=True,
    )
    return peak <= megabytes * 1e6


def _job_is_within(name: str, megabytes: int, work: Path) -> bool:
    """A refusal before the memory is taken also keeps to the budget."""
    job, folder = work / "job.yaml", work / f"{name}-{megabytes}.out"
    job.write_text(f"{_JOBS[name][1]}\nresources: {{memory: {megabytes} MB, threads: 1}}")
    limit = "--set", f"solver.max_time={_SECONDS_PER_RANK * 4}s"
    command = [sys.executable, "-m", "cdfci_hpc", "run", str(job), "--output", str(folder), *limit]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, ending, used = os.wait4(child.pid, 0)
    child.returncode, peak = os.waitstatus_to_exitcode(ending), used.ru_maxrss << 10
    print(f"{peak / 1e6:5.0f} of {megabytes} MB  exit {child.returncode}  {name}", flush=True)
    return peak <= megabytes * 1e6 and child.returncode in (0, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2, 16], help="of one rank")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        kept = [
            _is_within(filling, megabytes, threads, Path(work))
            for filling in _FILLINGS
            for megabytes in filling.megabytes
            for threads in (arguments.threads if filling.ranks == 1 else [1])
        ]
        kept += [
            _job_is_within(name, megabytes, Path(work))
            for name, (budgets, _) in _JOBS.items()
            for megabytes in budgets
        ]
    print(f"{sum(kept)} of {len(kept)} runs kept to their budget")
    raise SystemExit(not all(kept))


if __name__ == "__main__":
    main()
