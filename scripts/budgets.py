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
    ranks: int = 1


_FILLINGS = (
    Filling("h2o", (100, 160)),
    Filling("h2o", (100, 160), ("state.count=3",)),
    Filling("h2o", (100, 160), ("solver.pt2=true",)),
    Filling("h2o", (100, 160), ("solver.density_matrices=true",)),
    Filling("h2o", (100, 130), ("solver.method=greedy",)),
    Filling("h2o-atz", (450,)),
    Filling("h2o-atz", (500,), ("solver.method=greedy",)),
    Filling("cr2", (170, 250), ranks=2),
    Filling("cr2", (170,), ("solver.pt2=true",), ranks=2),
    Filling("n2", (170,), ranks=4),
)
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
    print(f"{sum(kept)} of {len(kept)} runs kept to their budget")
    raise SystemExit(not all(kept))


if __name__ == "__main__":
    main()
