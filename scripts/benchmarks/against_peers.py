"""The suites that time other programs beside this one."""

import statistics
from pathlib import Path

from matplotlib.figure import Figure

from scripts.benchmarks.cases import Case
from scripts.benchmarks.peers import (
    Peers,
    authors_trace,
    dice_determinants,
    dice_iterations,
    dice_total,
    run_authors,
    run_dice,
)
from scripts.measure import run_ours, to_energy, typical_run
from scripts.systems import LARGE, integrals
from scripts.tables import heading, megabytes, row

Trace = list[tuple[float, float]]
"""Seconds and energy."""

_PT2_SCHEDULES = {
    "h2o": (2e-3, 5e-4, 1.5e-4),
    "c2": (2e-3, 1e-3, 3e-4, 4e-5),
    "n2": (2e-3, 5e-4, 1e-4),
}
_PATIENCE = 120.0
"""Seconds, after which the excited-state suite reports only a lower bound for a peer."""


def _plot(traces: dict[str, dict[str, Trace]], path: Path) -> None:
    figure = Figure((7, 4.4), layout="constrained")
    panel = figure.subplots()
    for number, (system, programs) in enumerate(traces.items()):
        limit = LARGE[system].published or 0.0
        for program, trace in programs.items():
            panel.loglog(
                [seconds for seconds, _ in trace],
                [energy - limit for _, energy in trace],
                "o--" if program == "Dice" else "-",
                color=f"C{number}",
                ms=4,
                label=f"{system}, {program}",
            )
    panel.set(
        xlabel="time since the process began / s", ylabel="variational error / Ha", ylim=(None, 0.3)
    )
    panel.grid(alpha=0.25)
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(path, dpi=110)


def variational(cases: list[Case], peers: Peers, work: Path) -> None:
    """Where Dice ends below the target, this program has to get as low."""
    heading(
        "case",
        "Dice s",
        "Dice MB",
        "Dice ended at",
        "Dice determinants",
        "s",
        "MB",
        "determinants",
        "speed ratio",
        "memory ratio",
    )
    ratios, traces = [], dict[str, dict[str, Trace]]()
    for case in cases:
        fcidump, target = integrals(case.system, work), case.target
        dice = (
            run_dice(peers, fcidump, case.schedule)
            if peers.dice and not case.too_slow_for_dice
            else None
        )
        iterations = dice_iterations(dice.output) if dice else []
        has_finished = len(iterations) == len(case.schedule)
        if has_finished:
            target = min(target, iterations[-1][1])
        ours = typical_run(fcidump, peers.cores, *to_energy(target))
        own = (f"{ours.seconds:.1f}", megabytes(ours.memory), f"{ours.result['determinants']:,}")
        if dice and has_finished:
            ratios.append(dice.seconds / ours.seconds)
            ended = f"{iterations[-1][1]:.7f}" + " (short)" * (iterations[-1][1] > case.target)
            row(
                case.name,
                f"{dice.seconds:.1f}",
                megabytes(dice.memory),
                ended,
                f"{dice_determinants(dice.output):,}",
                *own,
                f"{ratios[-1]:.1f}",
                f"{dice.memory / ours.memory:.1f}",
            )
        else:
            reason = (
                f"unfinished after {dice.seconds:.0f} s"
                if dice
                else f"skipped: {case.too_slow_for_dice or 'not given'}"
            )
            row(case.name, reason, "", "", "", *own, "", "")
        if LARGE[case.system].published is not None:
            programs = traces.setdefault(case.system, {})
            programs["cdfci_hpc"] = [(seconds, energy) for seconds, energy, _, _ in ours.trace]
            if has_finished:
                programs["Dice"] = [(seconds, energy) for _, energy, seconds in iterations]
    if ratios:
        print(f"\nGeometric mean of the speed ratios: {statistics.geometric_mean(ratios):.1f}")
    if traces:
        _plot(traces, work / "benchmark.png")


def authors(cases: list[Case], peers: Peers, work: Path) -> None:
    """On one thread the authors' program is faster than on two."""
    if peers.cdfci is None:
        raise SystemExit("the authors suite needs --cdfci")
    fcidump, target = integrals("h2o", work), Case("h2o", 3e-4, ()).target

    def is_done(output: str) -> bool:
        return any(energies[0] <= target for _, _, energies in authors_trace(output, 1))

    theirs = run_authors(peers.cdfci, fcidump, 10**7, 1, 1, is_done)
    trace = authors_trace(theirs.output, 1)
    heading("H2O to 3e-4", "s", "MB", "steps a second", "speed ratio", "ratio of steps a second")
    rate = (trace[-1][0] - trace[0][0]) / (trace[-1][1] - trace[0][1])
    row(
        "authors' CDFCI" + " (unfinished)" * (not is_done(theirs.output)),
        f"{theirs.seconds:.1f}",
        megabytes(theirs.memory),
        f"{rate:,.0f}",
        "",
        "",
    )
    for method, threads in (("sweep", peers.cores), ("greedy", 1), ("greedy", peers.cores)):
        ours = run_ours(fcidump, threads, f"solver.method={method}", *to_energy(target))
        own_rate = ours.trace[-1][2] / (ours.trace[-1][0] - ours.trace[0][0])
        row(
            f"{method}, {threads} threads",
            f"{ours.seconds:.2f}",
            megabytes(ours.memory),
            f"{own_rate:,.0f}",
            f"{theirs.seconds / ours.seconds:.1f}",
            f"{own_rate / rate:.1f}",
        )


def perturbation(cases: list[Case], peers: Peers, work: Path) -> None:
    """To within 1e-5: by our own uncertainty, and by Dice's stochastic error on the given cases.
    Dice is cut off at twelve times our time."""
    heading("system", "Dice s", "Dice error", "s", "error", "uncertainty", "speed ratio")
    for system, schedule in _PT2_SCHEDULES.items():
        fcidump, limit = integrals(system, work), LARGE[system].published or 0.0
        ours = run_ours(fcidump, peers.cores, "solver.pt2=true", "solver.tolerance=1e-5")
        own = (
            f"{ours.seconds:.1f}",
            f"{ours.result['pt2']['extrapolated'] - limit:.1e}",
            f"{ours.result['pt2']['uncertainty']:.1e}",
        )
        if peers.dice is None or system not in {case.system for case in cases}:
            row(system, "", "", *own, "")
            continue
        settings = (
            "epsilon2 1e-7",
            f"epsilon2Large {schedule[-1] / 10}",
            "targetError 1e-5",
            "sampleN 200",
        )
        dice = run_dice(peers, fcidump, schedule, settings, time_limit=12 * ours.seconds)
        total, bound = dice_total(dice.output), "over " * bool(dice.status)
        row(
            system,
            f"{bound}{dice.seconds:.0f}",
            "" if total is None else f"{total - limit:.1e}",
            *own,
            f"{bound}{dice.seconds / ours.seconds:.1f}",
        )


def excited(cases: list[Case], peers: Peers, work: Path) -> None:
    """The five lowest A1 states of H2O, of any spin, each to within 2e-3."""
    fcidump, accuracy, state = integrals("h2o", work), 2e-3, ("state.irrep=1", "state.count=5")
    close = run_ours(
        fcidump, peers.cores, *state, "solver.pt2=true", "solver.tolerance=3e-4", pinned=False
    )
    limits = [float(found["pt2"]["extrapolated"]) for found in close.result["states"]]

    def worst(energies: list[float]) -> float:
        return max(energy - limit for energy, limit in zip(sorted(energies), limits, strict=False))

    heading("program", "s", "MB", "largest error", "time over ours")
    ours = run_ours(fcidump, peers.cores, *state, f"solver.tolerance={accuracy}", pinned=False)
    runs = [("five states", ours.seconds, ours.memory, ours.result["energies"])]
    one = run_ours(fcidump, peers.cores, f"solver.tolerance={accuracy}")
    runs.append(("one state", one.seconds, one.memory, one.result["energies"]))
    if peers.dice:
        moves = ((0, 0), (6, 10), (7, 11), (4, 12), (5, 13))
        starts = [sorted({*range(10)} - {source} | {goal}) for source, goal in moves]
        dice = run_dice(peers, fcidump, (3e-3, 1e-3, 3e-4), starts=starts)
        runs.append(
            (
                "Dice",
                dice.seconds,
                dice.memory,
                [e for _, e, _ in dice_iterations(dice.output)[-5:]],
            )
        )
    if peers.xcdfci:

        def is_done(output: str) -> bool:
            return any(worst(energies) <= accuracy for _, _, energies in authors_trace(output, 5))

        theirs = run_authors(peers.xcdfci, fcidump, 10**7, 5, 1, is_done, _PATIENCE / 2)
        runs.append(
            (
                "xCDFCI" + " (unfinished)" * (not is_done(theirs.output)),
                theirs.seconds,
                theirs.memory,
                authors_trace(theirs.output, 5)[-1][2],
            )
        )
    for name, seconds, memory, energies in runs:
        row(
            name,
            f"{seconds:.1f}",
            megabytes(memory),
            f"{worst(energies):.1e}",
            f"{seconds / ours.seconds:.2f}",
        )
