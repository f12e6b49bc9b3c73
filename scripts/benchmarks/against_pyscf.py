"""Full CI, beside PySCF's FCI. Both are timed within this process, from the same arrays."""

import math
import statistics
import time
import warnings
from pathlib import Path
from typing import Any

from pyscf import fci, gto, lib, mcscf, scf

from cdfci_hpc import FCISolver, Result, machine, solve
from scripts.benchmarks.cases import Case
from scripts.benchmarks.peers import Peers
from scripts.systems import FOR_FULL_CI
from scripts.tables import heading, megabytes, row
from tests.support.models import Model, hydrogen

_TOLERANCE = 1e-6
_CUT_OFF, _EARLY_CUT_OFF, _LONG = 20, 4, 60.0
"""PySCF is stopped after so many times our time, or after the second number once that is long."""


class _Ended(Exception):
    pass


def _cut_off(ours: float) -> float:
    return max(_EARLY_CUT_OFF * ours, min(_CUT_OFF * ours, _LONG))


def _pyscf_seconds(module: Any, model: Model, energy: float, most: float) -> float:
    """Until it would stop within the tolerance, with the loosest power of ten as its conv_tol."""
    solver, conv_tol = module.FCI().set(conv_tol=1e-14, max_cycle=10_000, verbose=0), _TOLERANCE
    solver.max_memory, began = 20_000, time.monotonic()
    if model.orbsym is not None:
        solver.set(orbsym=model.orbsym, wfnsym=0)

    def watch(cycle: dict[str, Any]) -> None:
        nonlocal conv_tol
        while abs(cycle["de"][0]) < conv_tol and cycle["dx_norm"][0] ** 2 < conv_tol:
            if cycle["e"][0] + model.ecore < energy + _TOLERANCE:
                raise _Ended(time.monotonic() - began)
            conv_tol /= 10
        if time.monotonic() - began > most:
            raise _Ended(math.inf)

    try:
        solver.kernel(model.h1e, model.eri, model.norb, model.nelec, callback=watch)
    except _Ended as end:
        return float(end.args[0])
    return math.inf


def _solvers(model: Model) -> list[Any]:
    is_closed = model.nelec[0] == model.nelec[1]
    if model.orbsym is None:
        return [fci.direct_spin0 if is_closed else fci.direct_spin1]
    return [fci.direct_spin1_symm] + [fci.direct_spin0_symm] * is_closed


def _ours(model: Model, **options: Any) -> tuple[float, Result]:
    began = time.monotonic()
    with warnings.catch_warnings(action="ignore"):
        result = solve(model.hamiltonian(), tolerance=_TOLERANCE, **options)
    assert result.status == "converged"
    return time.monotonic() - began, result


def full_ci(cases: list[Case], peers: Peers, work: Path) -> None:
    """PySCF's solvers keep to one irrep, and the fastest to even spins. So ours is told as much,
    and then also made to find the state."""
    heading("case", "determinants", "PySCF s", "s", "speed ratio", "s, state not named")
    lib.num_threads(peers.cores)
    _ours(hydrogen("chain", 6, 2.0).localized)
    ratios: list[float] = []
    for name, system in FOR_FULL_CI.items():
        model = system.model()
        named: dict[str, Any] = {"multiplicity": 1 + model.nelec[0] - model.nelec[1]}
        named |= {} if model.orbsym is None else {"irrep": 1}
        seconds, result = _ours(model, threads=peers.cores, **named)
        theirs = most = _cut_off(seconds)
        for module in _solvers(model):
            theirs = min(theirs, _pyscf_seconds(module, model, result.energy, theirs))
        over, ratios = "over " * (theirs == most), ratios + [theirs / seconds] * (theirs > 2)
        times = f"{over}{theirs:.1f}", f"{seconds:.2f}", f"{over}{theirs / seconds:.1f}"
        unnamed = (
            f"{_ours(model, threads=peers.cores)[0]:.2f}" if seconds < _LONG / _CUT_OFF else ""
        )
        row(name, f"{model.determinants:,}", *times, unnamed)
    print(f"\nWhere PySCF takes over 2 s, the mean is {statistics.geometric_mean(ratios):.1f}.")


def _casscf(mf: Any, norb: int, solver: Any, most: float) -> tuple[float, float]:
    """The seconds, and the energy, which is NaN if it was cut off."""
    began = time.monotonic()

    def watch(_: dict[str, Any]) -> None:
        if time.monotonic() - began > most:
            raise _Ended

    try:
        energy = mcscf.CASSCF(mf, norb, 10).set(fcisolver=solver).kernel(callback=watch)[0]
    except _Ended:
        return most, math.nan
    return time.monotonic() - began, energy


def casscf(cases: list[Case], peers: Peers, work: Path) -> None:
    """Ten electrons of N2 at 1.6 angstrom, in cc-pVDZ. Each solver has its default precision."""
    heading("orbitals", "symmetry", "PySCF s", "s", "speed ratio", "difference")
    lib.num_threads(peers.cores)
    for norb, symmetry in ((12, False), (12, "D2h"), (14, "D2h")):
        mol = gto.M(atom="N 0 0 0; N 0 0 1.6", basis="cc-pvdz", symmetry=symmetry, verbose=0)
        mf, own = scf.RHF(mol).run(chkfile=None), fci.solver(mol, singlet=not symmetry)
        own.conv_tol = mcscf.CASSCF(mf, norb, 10).fcisolver.conv_tol
        seconds, energy = _casscf(mf, norb, FCISolver(mol, multiplicity=1), math.inf)
        theirs, their_energy = _casscf(mf, norb, own, _cut_off(seconds))
        over = "over " * math.isnan(their_energy)
        times = f"{over}{theirs:.1f}", f"{seconds:.1f}", f"{over}{theirs / seconds:.1f}"
        row(norb, symmetry or "none", *times, "" if over else f"{energy - their_energy:.0e}")


def large_casscf(cases: list[Case], peers: Peers, work: Path) -> None:
    """Fourteen electrons of N2 in 22 orbitals, which PySCF's own solver cannot hold."""
    heading("converged", "energy", "s", "MB")
    mol = gto.M(atom="N 0 0 0; N 0 0 1.098", basis="cc-pvdz", symmetry="D2h", verbose=0)
    found = mcscf.CASSCF(scf.RHF(mol).run(chkfile=None), 22, 14)
    found.fcisolver, began = FCISolver(mol, tolerance=1e-3), time.monotonic()
    energy, seconds = found.kernel()[0], time.monotonic() - began
    row(found.converged, f"{energy:.5f}", f"{seconds:.0f}", megabytes(machine.peak_bytes()))
