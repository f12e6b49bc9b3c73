"""Times cdfci_hpc, beside other programs where their executables are given. Prints Markdown.

Run it with nothing else on the machine. docs/performance.md has the current figures.
"""

import argparse
import importlib
import os
import shlex
from pathlib import Path

from scripts.benchmarks.cases import CASES
from scripts.benchmarks.peers import Peers

_MODULES = {
    "against_peers": ("variational", "authors", "perturbation", "excited"),
    "against_pyscf": ("full_ci", "casscf", "large_casscf"),
    "dynamic": ("nevpt2", "large_nevpt2"),
    "subspaces": ("sqd",),
    "clusters": ("iron_sulfur", "iron_dimer", "lattice"),
    "local_moments": ("moments",),
    "alone": ("threads", "growth", "stopping", "options", "orbitals", "memory", "startup"),
    "unprepared": ("newcomer", "forecasts", "early_forecast", "time_limit"),
    "parallel": ("ranks", "capacity", "scaling", "loops", "profile"),
    "showcases": (
        *("paper", "differences", "spectra", "fine_structure", "tracker"),
        *("chromium", "chromium_limit", "curve", "benzene", "femoco"),
    ),
}
"""Imported when asked for: a child's peak memory starts from this process's, and PySCF is large."""
SUITES = {suite: module for module, suites in _MODULES.items() for suite in suites}


def main() -> None:
    parser = argparse.ArgumentParser("python -m scripts.benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument(
        "--cases", nargs="+", choices=[case.name for case in CASES], help="default: all"
    )
    parser.add_argument(
        "--work", type=Path, default=Path("benchmark.out"), help="for integrals and the plot"
    )
    parser.add_argument("--cores", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument(
        "--dice-mpirun", default="mpirun", help="the launcher of the MPI that Dice uses"
    )
    for peer in ("dice", "cdfci", "xcdfci"):
        parser.add_argument(
            f"--{peer}", type=lambda text: Path(text).resolve(), metavar="EXECUTABLE"
        )
    for peer in ("block2", "trimci", "sbd"):
        parser.add_argument(f"--{peer}", type=lambda text: Path(text).absolute(), metavar="PYTHON")
    parser.add_argument("--fe2s2", type=Path, metavar="FCIDUMP", help="Li and Chan's (30e, 20o)")
    parser.add_argument("--fe4s4", type=Path, metavar="FCIDUMP", help="their (54e, 36o)")
    parser.add_argument("--impurity", type=Path, metavar="FCIDUMP", help="the tracker's (32e, 32o)")
    parser.add_argument("--femoco", type=Path, metavar="FCIDUMP", help="Reiher's (54e, 54o)")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    peers = Peers(
        arguments.cores,
        arguments.dice,
        shlex.split(arguments.dice_mpirun),
        arguments.cdfci,
        arguments.xcdfci,
        arguments.block2,
        arguments.trimci,
        arguments.sbd,
        arguments.fe2s2,
        arguments.fe4s4,
        arguments.impurity,
        arguments.femoco,
    )
    cases = [case for case in CASES if case.name in (arguments.cases or [case.name])]
    for name in arguments.suites:
        suite = getattr(importlib.import_module(f"scripts.benchmarks.{SUITES[name]}"), name)
        suite(cases, peers, arguments.work.resolve())


if __name__ == "__main__":
    main()
