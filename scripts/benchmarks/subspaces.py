"""`sqd_solver` beside the solver of qiskit-addon-sqd, and beside sbd-eigensolver."""

import re
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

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
_CUT_OFF = {"addon": 10, "sbd": 3}
_LEAST_SECONDS, _MOST_SECONDS = 20.0, 300.0
"""A peer is cut off at those times our time, but not before the first of these. It is not run
where that would take longer than the second."""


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


class Timed(NamedTuple):
    seconds: float
    energy: float
    memory: int


def _timed(
    python: str | Path, solver: str, path: Path, strings: int, cores: int, most: float
) -> Timed | None:
    """None if it was cut off."""
    command: list[str | Path] = [python, Path(__file__).with_name("sqd_run.py"), solver, path]
    threads = {"OMP_NUM_THREADS": str(cores), "OPENBLAS_NUM_THREADS": "1"}
    run = measure([*command, str(strings)], path.parent, threads, time_limit=most + 5)
    if found := re.search(r"solved (\S+) (\S+)", run.output):
        return Timed(float(found[1]), float(found[2]), run.memory)
    if run.seconds < most:
        raise SystemExit(run.output)
    return None


def _beside(
    python: str | Path | None, name: str, path: Path, strings: int, cores: int, ours: Timed
) -> list[str]:
    most = max(_CUT_OFF[name] * ours.seconds, _LEAST_SECONDS)
    if python is None or most > _MOST_SECONDS:
        return [""] * 3
    if (own := _timed(python, name, path, strings, cores, most)) is None:
        return [f"over {most:.0f}", f"over {most / ours.seconds:.0f}", ""]
    ratio, difference = own.seconds / ours.seconds, own.energy - ours.energy
    return [f"{own.seconds:.3g}", f"{ratio:.1f}", f"{difference:.0e}"]


def sqd(cases: list[Case], peers: Peers, work: Path) -> None:
    pythons = {"addon": Path(sys.executable), "sbd": peers.sbd}
    columns = (f"{name}{what}" for name in pythons for what in (" s", " ratio", ", above ours"))
    heading("system", "determinants", "s", "MB", *columns)
    for system, fcidump, sizes in (("N2", integrals("n2", work), 5), ("[2Fe-2S]", peers.fe2s2, 3)):
        for strings in _STRINGS[:sizes] if fcidump else ():
            assert fcidump is not None
            path = _ranked(fcidump, work)
            ours = _timed(sys.executable, "ours", path, strings, peers.cores, 3600)
            assert ours is not None
            cells = [
                cell
                for name, python in pythons.items()
                for cell in _beside(python, name, path, strings, peers.cores, ours)
            ]
            row(system, f"{strings**2:.0e}", f"{ours.seconds:.3g}", megabytes(ours.memory), *cells)
