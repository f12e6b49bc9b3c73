"""Makes the manual's tables and plots, each in a process of its own, and names the machine.

They take many hours. The same command carries on with those that WORK/figures lacks. Options
that it does not know, such as the paths of other programs, go to scripts.benchmarks.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import psutil

from cdfci_hpc import __version__
from cdfci_hpc.kernel.library import instruction_set
from scripts.benchmarks.__main__ import SUITES
from scripts.systems import JOBS

_CAMPAIGNS = {"small": 18, "dimers": 7, "wide": 6, "pairs": 3}
_SELECTED = "--seed 9 --whole-space never --sizes 6 7 8 9 --max-time 15"
_CHECKS = {
    **{
        f"campaign_{family}": f"campaign --family {family} --systems {count} {_SELECTED}"
        for family, count in _CAMPAIGNS.items()
    },
    "campaign_full_ci": "campaign --family small --systems 42 --seed 0 --max-time 15",
    "extrapolation": "calibration extrapolation --steps 500000 --orbitals natural --work {work}",
    "gaps": "calibration gaps --work {work}",
    **{name: name for name in ("projection", "following", "budgets")},
    **{f"endurance_{name}": f"endurance {name}" for name in ("ranks", "kills", "drift")},
    "restarts_n2": "endurance allocations --tolerance 5e-5",
    "restarts_benzene": "endurance allocations --job {jobs}/benzene.yaml --signal --parts 3 "
    "--set solver.target_energy=-231.5018",
}


def _machine() -> str:
    text = Path("/proc/cpuinfo").read_text()
    found = (re.search(rf"(?m)^{key}\s*: (.*)", text) for key in ("model name", "cpu family"))
    return (
        f"cdfci-hpc {__version__} on {len(os.sched_getaffinity(0))} of the cores of "
        f"{', family '.join(match[1] for match in found if match)} ({instruction_set()}), "
        f"with {psutil.virtual_memory().total / 2**30:.0f} GiB"
    )


def _command(name: str, work: Path, options: list[str]) -> list[str]:
    if name in SUITES:
        return ["scripts.benchmarks", name, "--work", str(work), *options]
    module, *words = _CHECKS[name].split()
    return [f"scripts.validation.{module}", *(word.format(work=work, jobs=JOBS) for word in words)]


def main() -> None:
    parser = argparse.ArgumentParser("python -m scripts.figures", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*SUITES, *_CHECKS], metavar="NAME")
    parser.add_argument("--work", type=Path, default=Path("benchmark.out"))
    arguments, options = parser.parse_known_args()
    (folder := arguments.work / "figures").mkdir(parents=True, exist_ok=True)
    failed = []
    for name in arguments.only or [*SUITES, *_CHECKS]:
        if (table := folder / f"{name}.md").exists():
            continue
        began, part = time.monotonic(), table.with_suffix(".part")
        with part.open("w") as file:
            print(_machine(), file=file, flush=True)
            command = [sys.executable, "-m", *_command(name, arguments.work, options)]
            status = subprocess.run(command, stdout=file, check=False).returncode
        failed += [name] * bool(status)
        path = part if status else part.rename(table)
        print(
            f"{path}: {'failed after ' * bool(status)}{time.monotonic() - began:.0f} s", flush=True
        )
    if failed:
        raise SystemExit(f"These failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
