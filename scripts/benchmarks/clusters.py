"""Large strongly correlated benchmarks: two iron-sulfur clusters, and a 4 x 4 Hubbard model."""

from pathlib import Path

from matplotlib.figure import Figure

from cdfci_hpc import Hamiltonian
from cdfci_hpc.store.following import state_name
from cdfci_hpc.store.history import read_history
from scripts.benchmarks.cases import Case
from scripts.benchmarks.peers import Peers
from scripts.measure import measure, run_ours
from scripts.tables import heading, megabytes, row
from tests.support.models import hubbard

Trace = list[tuple[float, float]]
"""Seconds and energy."""

_FE2S2, _HUBBARD = -116.60560912, -8.468875
"""Published energies of their full CI."""
_FE4S4 = -327.2406
"""Extrapolated DMRG, for the integrals that docs/metals.md describes."""
_MINUTES, _RACE_MINUTES = 90, 2
_AUTO = "orbitals=auto", "solver.pt2=true"


def _copied(given: Path, work: Path) -> Path:
    """As plain text, which every program reads."""
    Hamiltonian.from_fcidump(given).to_fcidump(fcidump := work / "cluster.fcidump")
    return fcidump


def _traces(fcidump: Path, peers: Peers) -> dict[str, Trace]:
    limits = f"solver.max_time={_RACE_MINUTES} min", "resources.memory=2 GB"
    ours = run_ours(fcidump, peers.cores, *_AUTO, *limits, pinned=False)
    before, history = ours.seconds - ours.result["seconds"], fcidump.with_name("ours.out")
    traces = {
        "cdfci_hpc": [(seconds, energy) for seconds, energy, *_ in ours.trace],
        "cdfci_hpc, limit": [
            (before + moment.seconds, moment.limit_energy)
            for moment in read_history(history)
            if moment.limit_energy is not None
        ],
    }
    for name, python in (("block2", peers.block2), ("TrimCI", peers.trimci)):
        if python is not None:
            script = Path(__file__).with_name(f"{name.lower()}_run.py")
            command = python, script, fcidump, str(peers.cores)
            lines = measure(command, fcidump.parent, time_limit=60 * _RACE_MINUTES).output
            found = [line.split() for line in lines.splitlines() if line.startswith("reached")]
            traces[name] = sorted((float(words[1]), float(words[2])) for words in found)
    return traces


def iron_sulfur(cases: list[Case], peers: Peers, work: Path) -> None:
    """Error against time, with no state named. block2 is told the spin."""
    given = {"[2Fe-2S]": (peers.fe2s2, _FE2S2), "[4Fe-4S]": (peers.fe4s4, _FE4S4)}
    clusters = [(name, path, exact) for name, (path, exact) in given.items() if path is not None]
    if not clusters:
        raise SystemExit("iron_sulfur needs --fe2s2 or --fe4s4")
    figure, times = Figure((4.6 * len(clusters), 3.8), layout="constrained"), (15, 30, 60, 120)
    heading("mHa above the reference, after", *(f"{seconds} s" for seconds in times))
    for panel, (name, path, exact) in zip(
        figure.subplots(1, len(clusters), squeeze=False)[0], clusters, strict=True
    ):
        for program, trace in _traces(_copied(path, work), peers).items():
            errors = [(seconds, 1e3 * (energy - exact)) for seconds, energy in trace]
            reached = [[e for seconds, e in errors if seconds <= limit] for limit in times]
            row(f"{name}, {program}", *(f"{some[-1]:.2f}" if some else "" for some in reached))
            panel.semilogy([t for t, _ in errors], [abs(e) for _, e in errors], ".-", label=program)
        panel.set(title=name, xlabel="time / s", ylabel="size of the error / mHa", xlim=(0, None))
        panel.grid(alpha=0.25)
        panel.legend(fontsize="small")
    figure.savefig(work / "iron_sulfur.png", dpi=110)


def iron_dimer(cases: list[Case], peers: Peers, work: Path) -> None:
    """The full CI of [2Fe-2S] to 1e-6, with no state named."""
    if peers.fe2s2 is None:
        raise SystemExit("iron_dimer needs --fe2s2")
    settings = *_AUTO, "solver.tolerance=1e-6", "resources.memory=16 GB"
    fcidump = _copied(peers.fe2s2, work)
    ours = run_ours(fcidump, peers.cores, *settings, pinned=False, time_limit=60 * _MINUTES)
    heading("status", "state", "error", "s", "s to within 1e-3", "s to within 1e-6", "MB")
    within = (
        min((t for t, energy, *_ in ours.trace if energy < _FE2S2 + error), default=float("nan"))
        for error in (1e-3, 1e-6)
    )
    row(
        ours.result["status"],
        state_name(ours.result["states"][0]),
        f"{ours.result['energy'] - _FE2S2:.0e}",
        *(f"{seconds:.0f}" for seconds in (ours.seconds, *within)),
        megabytes(ours.memory),
    )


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
