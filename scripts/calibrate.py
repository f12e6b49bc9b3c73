"""Holds the solver's tuned constants against systems whose answer is known. Prints Markdown."""

import argparse
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks import known, strong
from benchmarks.cases import SYSTEMS, integrals
from benchmarks.tables import heading, row

from cdfci_hpc import Hamiltonian
from cdfci_hpc.api import settings_from
from cdfci_hpc.hamiltonian import model
from cdfci_hpc.solver.calculation import Calculation, chooses_orbitals
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.runtime.resources import engine_for
from cdfci_hpc.solver.sweep import estimate, extrapolation
from cdfci_hpc.solver.sweep.relaxation import SMALL
from cdfci_hpc.solver.sweep.selected import SelectedSector


@dataclass(frozen=True)
class Case:
    hamiltonian: Hamiltonian
    limit: float
    precision: float
    options: dict[str, Any]


def _known(work: Path, names: list[str] | None) -> Iterator[tuple[str, Hamiltonian, float, float]]:
    """Each with its energy, and how precisely that is known."""
    for name, system in SYSTEMS.items():
        if system.limit is not None and name in (names or [name]):
            h = Hamiltonian.from_fcidump(integrals(name, work))
            yield name, h, system.limit, 1e-4 if name == "cr2" else 1e-6
    for name in (name for name in known.MOLECULES if name in (names or [name])):
        path, limit = known.integrals_and_limit(name, work)
        yield name, Hamiltonian.from_fcidump(path), limit, known.MOLECULES[name].precision
    for name in (name for name in strong.MODELS if name in (names or [name])):
        path, limit = strong.integrals_and_limit(name, work)
        yield name, Hamiltonian.from_fcidump(path), limit, 1e-7


def _calculation(case: Case, pt2: bool = False) -> Calculation:
    h: model.Hamiltonian = case.hamiltonian
    options = {"multiplicity": 1 + abs(h.nelec[0] - h.nelec[1]), "tolerance": case.precision}
    settings = settings_from(options | case.options | {"pt2": pt2})
    engine, choice = engine_for(settings.resources), None
    if chooses_orbitals(settings, None):
        (trial := Calculation(h, settings, engine, for_orbitals=True)).run()
        h, choice = trial.chosen_orbitals or h, trial.choice
    return Calculation(h, settings, engine, after=choice)


def estimates(case: Case) -> list[float]:
    """At each level, the SAFETY with which the estimate would just cover the true error."""
    (calculation := _calculation(case)).run()
    levels = calculation.method.roots()[0].sector.levels
    floor = case.limit - calculation.problem.offset
    return [
        estimate.SAFETY * (level.energy[0] - floor) / level.error[0]
        for level in levels
        if level.size >= 1000 and level.error[0] > case.precision
    ]


def uncertainties(case: Case) -> list[float]:
    """At each stage that gives a limit, its true error over its uncertainty."""
    calculation = _calculation(case, pt2=True)
    conclude(calculation, calculation.run())
    stages = extrapolation.stages_of(calculation.method.roots()[0].sector.levels)
    floor = case.limit - calculation.problem.offset
    found = (
        extrapolation.extrapolate(extrapolation.followed(stages[: n + 1], 0))
        for n in range(len(stages))
    )
    return [
        abs(limit.energy - floor) / limit.uncertainty
        for limit in found
        if limit and limit.uncertainty > case.precision
    ]


def paces(case: Case) -> list[float]:
    """The exponent of time against size, and the closing passes over the last level's steps."""
    calculation, seconds = _calculation(case), dict[int, float]()

    def note() -> None:
        sector = calculation.method.roots()[0].sector
        assert isinstance(sector, SelectedSector)
        if sector.schedule.is_surveyed and sector.psi.size > SMALL:
            seconds[sector.psi.size] = sector.pace.steps + sector.pace.survey

    status = calculation.run(note)
    if len(seconds) < 2:
        return []
    sector, began = calculation.method.roots()[0].sector, time.monotonic()
    assert isinstance(sector, SelectedSector)
    conclude(calculation, status)
    closing = (time.monotonic() - began) / sector.last_pace.scaled(sector.psi.size).steps
    return [np.polyfit(np.log(list(seconds)), np.log(list(seconds.values())), 1)[0], closing]


def main() -> None:
    checks = {"estimate": estimates, "extrapolation": uncertainties, "pace": paces}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument(
        "--systems", nargs="+", choices=[*SYSTEMS, *known.MOLECULES, *strong.MODELS]
    )
    parser.add_argument("--steps", type=int, default=2_000_000, help="for each system")
    parser.add_argument("--orbitals", default="canonical")
    parser.add_argument("--work", type=Path, default=Path("benchmark.out"))
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    os.environ["CDFCI_SELECTED_ONLY"] = "1"  # these constants are those of selection
    check = checks[arguments.check]
    heading("system", str(check.__doc__))
    options, found = {"max_iterations": arguments.steps, "orbitals": arguments.orbitals}, []
    for name, h, limit, precision in _known(arguments.work.resolve(), arguments.systems):
        found.append(check(Case(h, limit, precision, options)))
        row(name, " ".join(f"{value:.2f}" for value in found[-1]))
    if check is uncertainties:
        found = [misses for misses in found if misses]
        first, last = ([misses[n] for misses in found] for n in (0, -1))
        every = [miss for misses in found for miss in misses]
        for name, misses in {"first": first, "last": last, "all": every}.items():
            row(f"{name} stages", f"{sum(miss <= 1 for miss in misses)} of {len(misses)} covered")


if __name__ == "__main__":
    main()
