"""The table of docs/metals.md: runs with no state named, in orbitals that hide the sites."""

import math
from pathlib import Path

import numpy as np
from scipy.stats import ortho_group

from cdfci_hpc import Hamiltonian
from scripts.benchmarks.cases import Case
from scripts.benchmarks.peers import Peers
from scripts.measure import run_ours
from scripts.systems import integrals
from scripts.tables import heading, row
from tests.support.models import Model, hubbard


def _in_random_orbitals(model: Model, path: Path) -> Path:
    rotation = ortho_group.rvs(model.norb, random_state=np.random.default_rng(0))
    model.rotated(rotation).hamiltonian().to_fcidump(path)
    return path


def _manganese(work: Path) -> Model:
    """At the lowest Ms, so that every spin competes."""
    h = Hamiltonian.from_fcidump(integrals("mn2", work))
    return Model(h.one_body[0], h.two_body[0], h.nelec, h.ecore).with_spin(0)


def _row(name: str, fcidump: Path, peers: Peers, tolerance: float, minutes: float) -> None:
    goal = f"solver.tolerance={tolerance}", f"solver.max_time={minutes} min"
    settings = "orbitals=auto", "solver.pt2=true", *goal
    ours = run_ours(fcidump, peers.cores, *settings, pinned=False, time_limit=math.inf)
    found, moments = ours.result, ours.result["moments"] or {}
    limits = [found["limit"], *(moments.get("ladder") or [])[:1]]
    row(
        name,
        found["status"],
        f"{ours.seconds:.0f}",
        f"{found['determinants']:,}",
        f"{found['energy']:.5f}",
        ", ".join(f"{x['energy']:.5f} ± {x['uncertainty'] or math.nan:.5f}" for x in limits),
        *(moments.get(key) for key in ("multiplicity", "coupling_cm", "coupling_uncertainty_cm")),
    )


def moments(cases: list[Case], peers: Peers, work: Path) -> None:
    costs = "status", "s", "determinants"
    heading("system", *costs, "variational", "limit, and lowest spin", "multiplicity", "J", "±")
    path = work / "moments.fcidump"
    _row("Mn2", _in_random_orbitals(_manganese(work), path), peers, 1e-4, 10)
    lattice = hubbard(6, 6, 4.0, 36).localized
    _row("Hubbard 6 x 6", _in_random_orbitals(lattice, path), peers, 1e-3, 2)
    if peers.fe4s4 is not None:
        Hamiltonian.from_fcidump(peers.fe4s4).to_fcidump(path)
        for minutes in (2, 10):
            _row("[4Fe-4S]", path, peers, 1e-3, minutes)
