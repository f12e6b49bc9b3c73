"""Holds the solver's tuned constants against systems whose answer is known. Prints Markdown."""

import argparse
import functools
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cdfci_hpc import Hamiltonian
from cdfci_hpc.api import settings_from
from cdfci_hpc.runtime.runtime import runtime_for
from cdfci_hpc.solver.calculation import Calculation, carry_out
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.pt2 import extrapolation
from cdfci_hpc.solver.tuning import Diagonalisation, SelectedError
from scripts.systems import KNOWN, SYSTEMS, fci_energy, integrals
from scripts.tables import heading, row


@dataclass(frozen=True)
class Case:
    hamiltonian: Hamiltonian
    limit: float
    precision: float
    options: dict[str, Any]


def _run(
    case: Case, pt2: bool = False, run: Callable[[Calculation], str] = Calculation.run
) -> tuple[Calculation, str]:
    h = case.hamiltonian
    options = {"multiplicity": 1 + abs(h.nelec[0] - h.nelec[1]), "tolerance": case.precision}
    settings = settings_from(options | case.options | {"pt2": pt2})
    runtime = runtime_for(settings.resources)
    begin = functools.partial(Calculation, h, settings, runtime)
    return carry_out(begin, settings, runtime, lambda ended, status: (ended, status), run)


def estimates(case: Case) -> list[float]:
    """At each macro-iteration, the SAFETY with which the estimate would just cover the error."""
    calculation = _run(case)[0]
    history = calculation.method.roots()[0].sector.history
    floor = case.limit - calculation.problem.offset
    return [
        SelectedError.SAFETY * (found.energy[0] - floor) / found.error[0]
        for found in history
        if found.size >= 1000 and found.error[0] > case.precision
    ]


def uncertainties(case: Case) -> list[float]:
    """At each stage that gives a limit, its true error over its uncertainty."""
    calculation, status = _run(case, pt2=True)
    conclude(calculation, status)
    stages = extrapolation.corrected(calculation.method.roots()[0].sector.history)
    floor = case.limit - calculation.problem.offset
    found = (
        extrapolation.extrapolate(extrapolation.points_of(stages[: n + 1], 0))
        for n in range(len(stages))
    )
    return [
        abs(limit.energy - floor) / limit.uncertainty
        for limit in found
        if limit and limit.uncertainty > case.precision
    ]


def paces(case: Case) -> list[float]:
    """The exponent of time against size, and the closing work over the last diagonalisation."""
    seconds = dict[int, float]()

    def note(calculation: Calculation) -> None:
        if calculation.is_choosing_orbitals:
            return
        sector = calculation.method.roots()[0].sector
        assert isinstance(sector, SelectedSector)
        if sector.schedule.is_selected and sector.psi.size > Diagonalisation.SMALL:
            seconds[sector.psi.size] = sector.pace.diagonalisation + sector.pace.selection

    calculation, status = _run(case, run=lambda each: each.run(lambda: note(each)))
    if len(seconds) < 2:
        return []
    sector, began = calculation.method.roots()[0].sector, time.monotonic()
    assert isinstance(sector, SelectedSector)
    conclude(calculation, status)
    closing = (time.monotonic() - began) / sector.last_pace.scaled(sector.psi.size).diagonalisation
    return [np.polyfit(np.log(list(seconds)), np.log(list(seconds.values())), 1)[0], closing]


def main() -> None:
    checks = {"estimate": estimates, "extrapolation": uncertainties, "pace": paces}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--systems", nargs="+", choices=KNOWN, default=KNOWN)
    parser.add_argument("--steps", type=int, default=2_000_000, help="for each system")
    parser.add_argument("--orbitals", default="canonical")
    parser.add_argument("--work", type=Path, default=Path("benchmark.out"))
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    os.environ["CDFCI_SELECTED_ONLY"] = "1"  # these constants are those of selection
    check = checks[arguments.check]
    heading("system", str(check.__doc__))
    options, found = {"max_iterations": arguments.steps, "orbitals": arguments.orbitals}, []
    work = arguments.work.resolve()
    for name in arguments.systems:
        h = Hamiltonian.from_fcidump(integrals(name, work))
        found.append(check(Case(h, fci_energy(name, work), SYSTEMS[name].precision, options)))
        row(name, " ".join(f"{value:.2f}" for value in found[-1]))
    if check is uncertainties:
        found = [misses for misses in found if misses]
        first, last = ([misses[n] for misses in found] for n in (0, -1))
        every = [miss for misses in found for miss in misses]
        for name, misses in {"first": first, "last": last, "all": every}.items():
            row(f"{name} stages", f"{sum(miss <= 1 for miss in misses)} of {len(misses)} covered")


if __name__ == "__main__":
    main()
