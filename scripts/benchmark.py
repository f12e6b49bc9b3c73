"""Times cdfci_hpc, beside other programs where their executables are given. Prints Markdown.

Run it with nothing else on the machine. docs/performance.md has the current figures.
"""

import argparse
import os
import shlex
from pathlib import Path

from benchmarks import against_peers, against_pyscf, alone, clusters, parallel
from benchmarks.cases import CASES
from benchmarks.peers import Peers

SUITES = {
    suite.__name__: suite
    for suite in (
        against_peers.variational,
        against_peers.authors,
        against_peers.perturbation,
        against_peers.excited,
        against_pyscf.whole,
        against_pyscf.casscf,
        clusters.iron_sulfur,
        clusters.lattice,
        alone.threads,
        alone.growth,
        alone.stopping,
        alone.options,
        alone.orbitals,
        alone.memory,
        alone.startup,
        parallel.ranks,
        parallel.capacity,
        parallel.scaling,
        parallel.loops,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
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
    parser.add_argument("--block2", type=lambda text: Path(text).absolute(), metavar="PYTHON")
    parser.add_argument("--fe2s2", type=Path, metavar="FCIDUMP", help="Li and Chan's (30e, 20o)")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    peers = Peers(
        arguments.cores,
        arguments.dice,
        shlex.split(arguments.dice_mpirun),
        arguments.cdfci,
        arguments.xcdfci,
        arguments.block2,
        arguments.fe2s2,
    )
    cases = [case for case in CASES if case.name in (arguments.cases or [case.name])]
    for name in arguments.suites:
        SUITES[name](cases, peers, arguments.work.resolve())


if __name__ == "__main__":
    main()
