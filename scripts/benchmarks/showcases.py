"""The manual's results for whole jobs. Each carries on from its folder."""

import json
import math
from pathlib import Path
from typing import Any

from cdfci_hpc.store.history import read_history
from scripts.benchmarks.cases import Case
from scripts.benchmarks.peers import Peers
from scripts.measure import cdfci_hpc
from scripts.systems import JOBS
from scripts.tables import heading, megabytes, row

_COLUMNS = "status", "variational", "limit", "uncertainty", "determinants", "s", "MB"
_TRACKER_N2 = (
    "molecule.atoms=N 0 0 0; N 0 0 3.0",
    "molecule.unit=angstrom",
)
_OPEN_SHELLS = {
    "B": ("B 0 0 0", ["B 2s", "B 2p"], 2, 3),
    "O": ("O 0 0 0", ["O 2p"], 3, 3),
    "F": ("F 0 0 0", ["F 2p"], 2, 3),
    "OH": ("O 0 0 0; H 0 0 0.97", ["O 2p"], 2, 2),
}
"""With the active shells, and the multiplicity and the number of states of the lowest term."""


def _run(name: str, job: Path, peers: Peers, work: Path, *settings: str) -> Any:
    folder, threads = work / f"{name}.out", f"resources.threads={peers.cores}"
    run = cdfci_hpc(["run", job, "--output", folder], [threads, *settings], time_limit=math.inf)
    found = json.loads((folder / "result.json").read_text())
    energies = f"{found['energy']:.7f}", f"{found['limit']['energy']:.7f}"
    costs = f"{found['determinants']:,}", f"{found['seconds']:.0f}", megabytes(run.memory)
    row(
        name, found["status"], *energies, f"{found['limit']['uncertainty'] or math.nan:.1e}", *costs
    )
    return found


def _growth(folder: Path) -> None:
    heading("s", "determinants", "variational", "its error", "limit", "uncertainty")
    for moment in {m.determinants: m for m in read_history(folder) if m.seconds > 1}.values():
        estimates = (moment.energy, moment.estimated_error), moment.limit
        cells = (cell for energy, error in estimates for cell in (f"{energy:.6f}", f"{error:.1e}"))
        row(f"{moment.seconds:.0f}", f"{moment.determinants:,}", *cells)


def _scan(name: str, work: Path, *settings: str) -> None:
    command: list[str | Path] = ["curve", JOBS / f"{name}.yaml", "--output", work / f"{name}.out"]
    print(f"\n```\n{cdfci_hpc(command, settings, time_limit=math.inf).output}```")


def paper(cases: list[Case], peers: Peers, work: Path) -> None:
    heading("job", *_COLUMNS)
    for name in ("h2o", "c2", "n2_point"):
        _run(name, JOBS / f"{name}.yaml", peers, work)


def curve(cases: list[Case], peers: Peers, work: Path) -> None:
    _scan("n2", work, "solver.pt2=true")


def chromium(cases: list[Case], peers: Peers, work: Path) -> None:
    """To the energy that took the paper a month."""
    heading("job", *_COLUMNS)
    settings = "solver.target_energy=-2086.443565", "resources.memory=12 GB"
    _run("cr2", JOBS / "cr2.yaml", peers, work, *settings)
    _growth(work / "cr2.out")


def chromium_limit(cases: list[Case], peers: Peers, work: Path) -> None:
    heading("job", *_COLUMNS)
    found = _run("cr2_limit", JOBS / "cr2.yaml", peers, work, "solver.pt2=true")
    print(f"\nWith PT2: {found['pt2']['total']:.6f} ± {found['pt2']['standard_error']:.6f}")


def benzene(cases: list[Case], peers: Peers, work: Path) -> None:
    heading("job", *_COLUMNS)
    settings = "solver.pt2=true", "solver.tolerance=4e-3", "resources.memory=18 GB"
    _run("benzene", JOBS / "benzene.yaml", peers, work, *settings)
    _growth(work / "benzene.out")


def spectra(cases: list[Case], peers: Peers, work: Path) -> None:
    for name in ("h2o_states", "n2_states"):
        heading("job", *_COLUMNS)
        states = _run(name, JOBS / f"{name}.yaml", peers, work)["states"]
        heading("multiplicity", "state", "variational eV", "extrapolated", "uncertainty")
        for state in states[1:]:
            own = state["pt2"]["excitation_energy_ev"], state["pt2"]["excitation_uncertainty_ev"]
            energies = (f"{x or math.nan:.3f}" for x in (state["excitation_energy_ev"], *own))
            row(state["multiplicity"], state["term"] or state["irrep"], *energies)


def fine_structure(cases: list[Case], peers: Peers, work: Path) -> None:
    heading("system", "levels in 1/cm")
    for name, (atoms, shells, multiplicity, count) in _OPEN_SHELLS.items():
        molecule = {"atoms": atoms, "basis": "cc-pVTZ", "active": {"avas": shells}}
        state = {"multiplicity": multiplicity, "count": count}
        job = {"molecule": molecule, "state": state, "orbitals": "casscf", "spin_orbit": True}
        (path := work / f"{name}.yaml").write_text(json.dumps(job))
        cdfci_hpc(["run", path, "--output", folder := path.with_suffix(".out")])
        levels = json.loads((folder / "result.json").read_text())["spin_orbit"]["levels_cm"]
        row(name, ", ".join(dict.fromkeys(f"{level:.1f}" for level in levels)))


def differences(cases: list[Case], peers: Peers, work: Path) -> None:
    for name in ("hf_atomisation", "cyclobutadiene"):
        _scan(name, work)


def tracker(cases: list[Case], peers: Peers, work: Path) -> None:
    """To the variational energies that the Quantum Advantage Tracker lists."""
    heading("system", *_COLUMNS)
    goal = "solver.tolerance=1e-9", "solver.target_energy=-108.9614962"
    _run("n2_at_3", JOBS / "n2_point.yaml", peers, work, *_TRACKER_N2, *goal)
    if peers.impurity:
        goal = "solver.tolerance=1e-9", "solver.target_energy=-62.2600535"
        _run(
            "impurity", peers.impurity, peers, work, "orbitals=auto", "state.multiplicity=1", *goal
        )


def femoco(cases: list[Case], peers: Peers, work: Path) -> None:
    if peers.femoco is None:
        raise SystemExit("femoco needs --femoco")
    heading("system", *_COLUMNS)
    settings = "orbitals=auto", "state.multiplicity=1", "solver.pt2=true", "solver.tolerance=1.6e-3"
    _run("femoco", peers.femoco, peers, work, *settings)
    _growth(work / "femoco.out")
