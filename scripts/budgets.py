"""Fills small memory budgets, and fails if a run exceeds its own or ends without a result."""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.cases import integrals
from benchmarks.measure import run_ours


@dataclass(frozen=True)
class Filling:
    system: str
    megabytes: tuple[int, ...]
    settings: tuple[str, ...] = ()


_FILLINGS = (
    Filling("h2o", (100, 160)),
    Filling("h2o", (100, 160), ("state.count=3",)),
    Filling("h2o", (100, 160), ("solver.pt2=true",)),
    Filling("h2o", (100, 160), ("solver.density_matrices=true",)),
    Filling("h2o", (100, 130), ("solver.method=greedy",)),
    Filling("h2o-atz", (450,)),
    Filling("h2o-atz", (500,), ("solver.method=greedy",)),
)
_UNTIL_FULL = ("solver.tolerance=1e-9", "checkpoint.every=1s", "solver.max_time=30s")


def _is_within(fcidump: Path, megabytes: int, threads: int, settings: tuple[str, ...]) -> bool:
    run = run_ours(fcidump, threads, f"resources.memory={megabytes}MB", *_UNTIL_FULL, *settings)
    print(
        f"{run.memory / 1e6:5.0f} of {megabytes} MB  {run.result['status']:12}  {fcidump.stem}",
        f"resources.threads={threads}",
        *settings,
        flush=True,
    )
    return run.memory <= megabytes * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2, 16])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        kept = [
            _is_within(integrals(filling.system, Path(work)), megabytes, threads, filling.settings)
            for filling in _FILLINGS
            for megabytes in filling.megabytes
            for threads in arguments.threads
        ]
    print(f"{sum(kept)} of {len(kept)} runs kept to their budget")
    raise SystemExit(not all(kept))


if __name__ == "__main__":
    main()
