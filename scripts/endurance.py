"""Two long checks with real processes: many SIGKILLs, and drift over ten million steps."""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from benchmarks.cases import integrals
from benchmarks.measure import cdfci_hpc

from cdfci_hpc import Hamiltonian

_DRIFT_STEPS = 10**7


def _result(folder: Path) -> dict[str, float]:
    return dict(json.loads((folder / "result.json").read_text()))


def _kill_once(command: list[str], folder: Path, patience: float, rng: random.Random) -> str:
    scratch = folder / ".checkpoint.h5.part"
    scratch.unlink(missing_ok=True)
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    moment, aims_at_save = time.monotonic() + patience * rng.uniform(0.2, 1), rng.random() < 0.6
    while process.poll() is None and time.monotonic() < moment + aims_at_save:
        if aims_at_save and scratch.exists():
            time.sleep(rng.uniform(0, 0.005))
            break
        time.sleep(0.001)
    process.kill()
    if complaints := process.communicate()[1]:
        raise SystemExit(complaints)
    return "finished" if process.returncode == 0 else "in a save" if scratch.exists() else "killed"


def kills(work: Path, count: int, tolerance: float) -> None:
    """Whenever the run gets to its end, it is checked and begun again."""
    fcidump, rng, outcomes = integrals("h2o", work), random.Random(0), Counter[str]()
    settings = [f"solver.tolerance={tolerance}", "checkpoint.every=0.01"]
    calm = cdfci_hpc(["run", fcidump, "--output", work / "calm"], settings)
    differences: list[float] = []
    while outcomes["killed"] + outcomes["in a save"] < count:
        folder = work / f"round-{len(differences)}"
        command = [sys.executable, "-m", "cdfci_hpc", "run", str(fcidump), "--output", str(folder)]
        command += [word for setting in settings for word in ("--set", setting)]
        while (outcome := _kill_once(command, folder, 0.7 * calm.seconds, rng)) != "finished":
            outcomes[outcome] += 1
            if outcomes.total() == count:
                cdfci_hpc(["run", fcidump, "--output", folder], settings)
                break
        cdfci_hpc(["verify", folder])
        differences.append(abs(_result(folder)["energy"] - _result(work / "calm")["energy"]))
    print(
        f"{count} kills, {outcomes['in a save']} in a save, over {len(differences)} runs: all "
        f"verified, and at most {max(differences):.1e} from the undisturbed energy"
    )
    if max(differences) > tolerance:
        raise SystemExit("that is more than the tolerance")


def drift(work: Path) -> None:
    """A Hubbard ring takes many cheap steps. The core energy gives it the size of Cr2's."""
    sites = np.arange(12)
    h1e, eri = np.zeros((12, 12)), np.zeros((12,) * 4)
    h1e[sites, sites - 1] = h1e[sites - 1, sites] = -1
    eri[sites, sites, sites, sites] = 8
    Hamiltonian.from_arrays(h1e, eri, 12, -2000.0).to_fcidump(work / "ring.fcidump")
    for method in ("sweep", "greedy"):
        settings = [
            f"solver.method={method}",
            "solver.tolerance=1e-20",
            f"solver.max_iterations={_DRIFT_STEPS}",
            "state.multiplicity=1",
        ]
        cdfci_hpc(["run", work / "ring.fcidump", "--output", work / method], settings)
        steps = _result(work / method)["iterations"]
        print(f"{method}, {steps:,} steps: {cdfci_hpc(['verify', work / method]).output}", end="")
        if steps < _DRIFT_STEPS:
            raise SystemExit("the run ended too soon to show anything")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=("kills", "drift"))
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--tolerance", type=float, default=1e-3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        if arguments.check == "kills":
            kills(Path(work), arguments.kills, arguments.tolerance)
        else:
            drift(Path(work))


if __name__ == "__main__":
    main()
