"""Two large strongly correlated benchmarks: an iron-sulfur dimer, and a 4 x 4 Hubbard model."""

import itertools
from pathlib import Path

from cdfci_hpc.store.following import state_name
from scripts.benchmarks.cases import Case
from scripts.benchmarks.peers import Peers
from scripts.measure import Command, measure, run_ours
from scripts.tables import heading, megabytes, row
from tests.support.models import hubbard

_FE2S2, _HUBBARD = -116.60560912, -8.468875
"""Published energies of their full CI."""
_MINUTES = 90


def iron_sulfur(cases: list[Case], peers: Peers, work: Path) -> None:
    """With no state named. block2 is told the spin, and keeps the file's order of the orbitals."""
    if peers.fe2s2 is None:
        raise SystemExit("iron_sulfur needs --fe2s2")
    (fcidump := work / "fe2s2.fcidump").write_bytes(peers.fe2s2.read_bytes())
    settings = "solver.tolerance=1e-3", f"solver.max_time={_MINUTES} min", "resources.memory=16 GB"
    ours = run_ours(fcidump, peers.cores, *settings, pinned=False, time_limit=120 * _MINUTES)
    traces = {"cdfci_hpc": [(seconds, energy) for seconds, energy, *_ in ours.trace]}
    if peers.block2:
        command: Command = [
            peers.block2,
            Path(__file__).with_name("block2_run.py"),
            fcidump,
            str(peers.cores),
        ]
        lines = measure(command, work, time_limit=ours.seconds).output.splitlines()
        sweeps = [line.split() for line in lines if line.startswith("sweep")]
        traces["block2"] = [(float(words[1]), float(words[2])) for words in sweeps]
    heading("minutes", *(f"{name}, mHa above the limit" for name in traces))
    for minutes in itertools.takewhile(lambda m: 30 * m < ours.seconds, (1, 2, 5, 10, 20, 45, 90)):
        reached = [
            [e for seconds, e in trace if seconds <= 60 * minutes] for trace in traces.values()
        ]
        row(minutes, *(f"{1e3 * (min(some) - _FE2S2):.2f}" if some else "" for some in reached))
    state = state_name(ours.result["states"][0])
    print(f"\n{ours.result['status']}: {state}, {ours.seconds:.0f} s, {megabytes(ours.memory)} MB")


def lattice(cases: list[Case], peers: Peers, work: Path) -> None:
    """At U = 8 and half filling, as a singlet."""
    hubbard(4, 4, 8.0, 16).localized.hamiltonian().to_fcidump(fcidump := work / "hubbard.fcidump")
    settings = "solver.tolerance=1e-4", "state.multiplicity=1"
    ours = run_ours(fcidump, peers.cores, *settings, pinned=False, time_limit=120 * _MINUTES)
    within = min(
        (t for t, energy, *_ in ours.trace if energy < _HUBBARD + 1e-4), default=float("nan")
    )
    heading("status", "energy", "error", "s", "s to within 1e-4", "MB")
    energy, times = ours.result["energy"], (f"{ours.seconds:.0f}", f"{within:.0f}")
    row(
        ours.result["status"],
        f"{energy:.7f}",
        f"{energy - _HUBBARD:.0e}",
        *times,
        megabytes(ours.memory),
    )
