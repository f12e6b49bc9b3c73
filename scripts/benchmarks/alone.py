"""The suites that compare this program with itself."""

import os
import statistics
from collections.abc import Sequence
from pathlib import Path
from unittest import mock

from scripts.benchmarks.cases import FOR_ORBITALS, Case
from scripts.benchmarks.peers import Peers
from scripts.measure import PINNED, cdfci_hpc, run_ours, to_energy
from scripts.systems import JOBS, LARGE, STRONG, fci_energy, integrals
from scripts.tables import heading, megabytes, row


def threads(cases: list[Case], peers: Peers, work: Path) -> None:
    """With threads that sleep while they wait, idle core time is serial time or imbalance."""
    heading(
        "case",
        "1 thread s",
        f"{peers.cores} threads s",
        "ratio",
        "serial share",
        "without start-up",
        "same energy",
    )
    for case in cases:
        fcidump = integrals(case.system, work)
        one = run_ours(fcidump, 1, *to_energy(case.target))
        with mock.patch.dict(os.environ, OMP_WAIT_POLICY="passive"):
            many = run_ours(fcidump, peers.cores, *to_energy(case.target))
        spare_cores = len(os.sched_getaffinity(0)) - peers.cores
        serial = (many.idle_seconds - spare_cores * many.seconds) / (peers.cores - 1)
        start_up = many.trace[0][0]
        row(
            case.name,
            f"{one.seconds:.1f}",
            f"{many.seconds:.1f}",
            f"{one.seconds / many.seconds:.2f}",
            f"{serial / many.cpu_seconds:.1%}",
            f"{(serial - start_up) / many.cpu_seconds:.1%}",
            one.result["energy"] == many.result["energy"],
        )


def growth(cases: list[Case], peers: Peers, work: Path) -> None:
    """Over the last tenfold growth of c. Memory counts from the peak of a run of no steps."""
    heading(
        "case",
        "determinants",
        "µs an update",
        "determinants",
        "µs an update",
        "peak bytes a determinant",
        "for each one added in that growth",
    )
    for case in cases:
        ours = run_ours(integrals(case.system, work), peers.cores, *to_energy(case.target))
        ends = {
            size: (seconds - ours.trace[0][0], steps)
            for seconds, _, steps, size in reversed(ours.trace)
            if steps
        }
        last = max(ends)
        first = min(ends, key=lambda size: abs(size / last - 0.1))
        rates = [f"{1e6 * ends[size][0] / ends[size][1]:.1f}" for size in (first, last)]
        base, earlier = (
            run_ours(integrals(case.system, work), peers.cores, f"solver.max_iterations={steps}")
            for steps in (0, ends[first][1])
        )
        added = last - earlier.result["determinants"]
        row(
            case.name,
            f"{first:,}",
            rates[0],
            f"{last:,}",
            rates[1],
            f"{(ours.memory - base.memory) / last:.0f}",
            f"{(ours.memory - earlier.memory) / added:.0f}",
        )


def stopping(cases: list[Case], peers: Peers, work: Path) -> None:
    heading("case", "true error / tolerance", "to converged s", "to target_energy s", "ratio")

    def compare(
        name: str, fcidump: Path, limit: float, tolerance: float, state: Sequence[str]
    ) -> None:
        own, told = (
            run_ours(fcidump, peers.cores, *state, *goal, pinned=False)
            for goal in ([f"solver.tolerance={tolerance}"], to_energy(limit + tolerance))
        )
        row(
            name + f" ({own.result['status']})" * (own.result["status"] != "converged"),
            f"{(own.result['energy'] - limit) / tolerance:.2f}",
            f"{own.seconds:.1f}",
            f"{told.seconds:.1f}",
            f"{own.seconds / told.seconds:.2f}",
        )

    for case in cases:
        if case.error and (limit := LARGE[case.system].published):
            compare(case.name, integrals(case.system, work), limit, case.error, PINNED)
    for name in STRONG:
        fcidump, limit = integrals(name, work), fci_energy(name, work)
        for tolerance in (1e-3, 1e-6):
            compare(f"{name}, {tolerance:g}", fcidump, limit, tolerance, ["state.multiplicity=1"])


def options(cases: list[Case], peers: Peers, work: Path) -> None:
    heading(
        "case",
        "state given s",
        "state not named s",
        "natural orbitals s",
        "its determinants / canonical",
    )
    for case in cases:
        fcidump, goal = integrals(case.system, work), to_energy(case.target)
        plain = run_ours(fcidump, peers.cores, *goal)
        unnamed = run_ours(fcidump, peers.cores, *goal, pinned=False)
        natural = run_ours(fcidump, peers.cores, *goal, "orbitals=natural")
        row(
            case.name,
            *(f"{run.seconds:.1f}" for run in (plain, unnamed, natural)),
            f"{natural.result['determinants'] / plain.result['determinants']:.2f}",
        )


def orbitals(cases: list[Case], peers: Peers, work: Path) -> None:
    """From the same RHF orbitals to the same energy, with the choice in the time."""
    heading("case", "natural s", "auto s", "natural determinants", "auto determinants")
    for case in FOR_ORBITALS:
        fcidump, goal = integrals(case.system, work), to_energy(case.target)
        runs = [
            run_ours(fcidump, peers.cores, *goal, f"orbitals={kind}")
            for kind in ("natural", "auto")
        ]
        row(
            case.name,
            *(f"{run.seconds:.1f}" for run in runs),
            *(f"{run.result['determinants']:,}" for run in runs),
        )


def memory(cases: list[Case], peers: Peers, work: Path) -> None:
    heading("H2O to 1e-5, budget", "s", "peak MB", "error")
    case = Case("h2o", 1e-5, ())
    for budget in ("auto", "250 MB", "200 MB"):
        ours = run_ours(
            integrals("h2o", work),
            peers.cores,
            *to_energy(case.target),
            f"resources.memory={budget}",
        )
        row(
            budget,
            f"{ours.seconds:.1f}",
            megabytes(ours.memory),
            f"{ours.result['energy'] - case.target + 1e-5:.2e} ({ours.result['status']})",
        )


def startup(cases: list[Case], peers: Peers, work: Path) -> None:
    fcidump = work / "tiny.fcidump"
    if not fcidump.exists():
        job = JOBS / "h2o.yaml"
        cdfci_hpc(
            ["run", job, "--output", work / "tiny.scf", "--fresh"],
            ["molecule.basis=STO-3G", "orbitals=canonical"],
        )
        cdfci_hpc(["fcidump", work / "tiny.scf", fcidump])
    runs = [run_ours(fcidump, peers.cores, pinned=False) for _ in range(9)]
    heading("H2O in STO-3G, median of 9", "s", "MB")
    row(
        "start to exit",
        f"{statistics.median(run.seconds for run in runs):.2f}",
        megabytes(runs[0].memory),
    )
