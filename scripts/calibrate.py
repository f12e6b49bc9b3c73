"""Holds the solver's tuned constants against systems whose answer is known. Prints Markdown."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from benchmarks import strong
from benchmarks.cases import SYSTEMS, integrals
from benchmarks.tables import heading, row

from cdfci_hpc import Hamiltonian
from cdfci_hpc.api import settings_from
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.runtime.resources import engine_for
from cdfci_hpc.solver.sweep import estimate, extrapolation
from cdfci_hpc.solver.sweep.relaxation import SMALL


def _known(work: Path, names: list[str] | None) -> Iterator[tuple[str, Hamiltonian, float]]:
    for name, system in SYSTEMS.items():
        if system.limit is not None and name in (names or [name]):
            yield name, Hamiltonian.from_fcidump(integrals(name, work)), system.limit
    for name in (name for name in strong.MODELS if name in (names or [name])):
        path, limit = strong.integrals_and_limit(name, work)
        yield name, Hamiltonian.from_fcidump(path), limit


def _calculation(h: Hamiltonian, steps: int, pt2: bool = False) -> Calculation:
    options = {"multiplicity": 1, "tolerance": 1e-7, "max_iterations": steps, "pt2": pt2}
    settings = settings_from(options)
    return Calculation(h, settings, engine_for(settings.resources))


def estimates(h: Hamiltonian, limit: float, steps: int) -> list[float]:
    """At each level, the SAFETY with which the estimate would just cover the true error."""
    (calculation := _calculation(h, steps)).run()
    levels, floor = calculation.method.roots()[0].sector.levels, limit - calculation.problem.offset
    return [
        estimate.SAFETY * (level.energy[0] - floor) / level.error[0]
        for level in levels
        if level.size >= 1000 and level.error[0] > 1e-7
    ]


def uncertainties(h: Hamiltonian, limit: float, steps: int) -> list[float]:
    """At each stage, the extrapolation's true error over its uncertainty."""
    (calculation := _calculation(h, steps, pt2=True)).run()
    levels, floor = calculation.method.roots()[0].sector.levels, limit - calculation.problem.offset
    found = (extrapolation.extrapolate(levels[:n], 0) for n in range(3, len(levels) + 1))
    return [abs(value - floor) / spread for value, spread in found if spread > 1e-7]


def paces(h: Hamiltonian, limit: float, steps: int) -> list[float]:
    """The exponent of time against size, and the closing passes over the last level's steps."""
    calculation, seconds = _calculation(h, steps), dict[int, float]()

    def note() -> None:
        sector = calculation.method.roots()[0].sector
        if sector.schedule.is_surveyed and sector.psi.size > SMALL:
            seconds[sector.psi.size] = sector.pace.steps + sector.pace.survey

    status = calculation.run(note)
    if len(seconds) < 2:
        return []
    sector, began = calculation.method.roots()[0].sector, time.monotonic()
    conclude(calculation, status)
    closing = (time.monotonic() - began) / sector.last_pace.scaled(sector.psi.size).steps
    return [np.polyfit(np.log(list(seconds)), np.log(list(seconds.values())), 1)[0], closing]


def main() -> None:
    checks = {"estimate": estimates, "extrapolation": uncertainties, "pace": paces}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--systems", nargs="+", choices=[*SYSTEMS, *strong.MODELS])
    parser.add_argument("--steps", type=int, default=2_000_000, help="for each system")
    parser.add_argument("--work", type=Path, default=Path("benchmark.out"))
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    check = checks[arguments.check]
    heading("system", str(check.__doc__))
    for name, h, limit in _known(arguments.work.resolve(), arguments.systems):
        row(name, " ".join(f"{value:.2f}" for value in check(h, limit, arguments.steps)))


if __name__ == "__main__":
    main()
