"""`sqd_solver` beside the solver of qiskit-addon-sqd, and beside sbd-eigensolver."""

import re
import sys
import warnings
from pathlib import Path

import numpy as np
from pyscf import ao2mo

from cdfci_hpc import Hamiltonian, solve
from scripts.benchmarks.cases import Case
from scripts.benchmarks.peers import Peers
from scripts.measure import measure
from scripts.systems import integrals
from scripts.tables import heading, megabytes, row

_STRINGS = 100, 316, 1000, 3162, 10_000
_RANKING_SECONDS = 20
_PATIENCE = 12, 20.0
"""A peer is cut off at this many times our time, or these seconds if that is later. It is then
left out of the larger subspaces."""


def _ranked(fcidump: Path, work: Path) -> Path:
    """The strings by their weight in a selected CI, which is what the addon's loop tends to."""
    path = work / f"{fcidump.name}.strings.npz"
    if path.exists():
        return path
    h = Hamiltonian.from_fcidump(fcidump)
    with warnings.catch_warnings(action="ignore"):
        result = solve(h, irrep="a", multiplicity=1, max_time=_RANKING_SECONDS, whole_space="never")
    found = result.states[0].determinants()
    strings, places = np.unique(found.keys[:, 0, 0], return_inverse=True)
    order = np.argsort(-np.bincount(places, found.coefficients**2), kind="stable")
    eri = ao2mo.restore(1, h.two_body[0], h.norb)
    np.savez(path, h1e=h.one_body[0], eri=eri, nelec=h.nelec, strings=strings[order].astype(int))
    return path


def _timed(
    python: str | Path, solver: str, path: Path, strings: int, cores: int, most: float
) -> tuple[float, float, int] | None:
    """Seconds, energy and bytes, or None if it was cut off."""
    command: list[str | Path] = [python, Path(__file__).with_name("sqd_run.py"), solver, path]
    threads = {"OMP_NUM_THREADS": str(cores), "OPENBLAS_NUM_THREADS": "1"}
    run = measure([*command, str(strings)], path.parent, threads, time_limit=most + 5)
    if found := re.search(r"solved (\S+) (\S+)", run.output):
        return float(found[1]), float(found[2]), run.memory
    if run.seconds < most:
        raise SystemExit(run.output)
    return None


def sqd(cases: list[Case], peers: Peers, work: Path) -> None:
    names = "addon", "sbd"
    columns = (f"{name}{what}" for name in names for what in (" s", " ratio", ", above ours"))
    heading("system", "determinants", "s", "MB", *columns)
    for system, fcidump in (("N2", integrals("n2", work)), ("[2Fe-2S]", peers.fe2s2)):
        if fcidump is None:
            continue
        path, pythons = _ranked(fcidump, work), {"addon": sys.executable, "sbd": peers.sbd}
        available = len(np.load(path)["strings"])
        for strings in sorted({min(count, available) for count in _STRINGS}):
            ours = _timed(sys.executable, "ours", path, strings, peers.cores, 3600)
            assert ours is not None
            cells, most = [], max(_PATIENCE[0] * ours[0], _PATIENCE[1])
            for name, python in pythons.items():
                if python is None:
                    cells += [""] * 3
                elif own := _timed(python, name, path, strings, peers.cores, most):
                    cells += [f"{own[0]:.3g}", f"{own[0] / ours[0]:.1f}", f"{own[1] - ours[1]:.0e}"]
                else:
                    cells += [f"over {most:.0f}", f"over {most / ours[0]:.0f}", ""]
                    pythons[name] = None
            row(system, f"{strings**2:.1e}", f"{ours[0]:.3g}", megabytes(ours[2]), *cells)
