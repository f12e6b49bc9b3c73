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
from cdfci_hpc.solver.driver.gap import Track, gap_between
from cdfci_hpc.solver.driver.search import start_sector
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.pt2 import extrapolation
from cdfci_hpc.solver.tuning import Competition, Diagonalisation, SelectedError
from scripts.systems import CLOSE_STATES, COPIES, EXTENDED, KNOWN, SYSTEMS, fci_energy, integrals
from scripts.tables import heading, row

_GAP_SIZE = 25_000
"""At which the gaps are taken as known."""


@dataclass(frozen=True)
class Case:
    hamiltonian: Hamiltonian
    limit: float | None
    """If none is known, the run's own last limit stands in, for the stages well before it."""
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
    if case.limit is None:
        return []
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
    found = [extrapolation.fitted(stages[: n + 1], 0)[1] for n in range(len(stages))]
    if case.limit is not None:
        floor, precision = case.limit - calculation.problem.offset, case.precision
    elif last := found[-1]:
        floor, precision = last.energy, 3 * last.uncertainty
    else:
        return []
    return [
        abs(limit.energy - floor) / limit.uncertainty
        for limit in found
        if limit and limit.uncertainty > precision
    ]


def gaps(case: Case) -> list[float]:
    """The most by which an early gap is too wide, over its error; and how many were compared."""
    settings = settings_from({"count": 2, "threads": 1})
    problem = Problem(case.hamiltonian, settings.state, runtime_for(settings.resources))
    tracks, goal = list[Track](), Goal(1e-7, size=_GAP_SIZE)
    for sector in (start_sector(problem, seed, 0.0) for seed in problem.seeds):
        if sector.psi.states > 2:
            sector.keep_states(2)
        while not sector.history or (sector.can_advance and sector.errors.max() > 1e-6):
            sector.advance(goal)
        tracks += [Track(sector.history, n, problem.offset) for n in range(sector.psi.states)]
    lowest, *others = sorted(tracks, key=lambda track: track.curve()[1][0])
    found = []
    for other in others if lowest.history[-1].correlation(0) < Correlation.STRONG else ():
        true_gap, last = other.curve()[1][0] - lowest.curve()[1][0], other.history[-1]
        for n, stage in enumerate(other.history, 1):
            is_early = stage.second_order(other.column) > 4 * last.second_order(other.column)
            gap = gap_between(lowest, other._replace(history=other.history[:n]))
            if gap and is_early and true_gap < Competition.WIDE_GAP:
                found.append((gap.size - true_gap) / gap.error)
    return [max(found), len(found)] if found else []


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
    checks = {"estimate": estimates, "extrapolation": uncertainties, "gaps": gaps, "pace": paces}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--systems", nargs="+", choices=[*KNOWN, *EXTENDED, *CLOSE_STATES])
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
    # Copies are left out of the gaps, since the sectors of each multiply those of the others.
    usual = [*(n for n in KNOWN if n not in COPIES), *CLOSE_STATES] if check is gaps else KNOWN
    for name in arguments.systems or usual:
        h = Hamiltonian.from_fcidump(integrals(name, work))
        limit, own = fci_energy(name, work) if name in KNOWN else None, dict(options)
        if name in COPIES:  # each copy's symmetry would make sectors of its own
            own["determinant"] = {spin: [*range(1, h.nelec[0] + 1)] for spin in ("alpha", "beta")}
            own["orbitals"] = "canonical"  # they are natural already, and the determinant's own
        found.append(check(Case(h, limit, SYSTEMS[name].precision, own)))
        row(name, " ".join(f"{value:.2f}" for value in found[-1]))
    if check is uncertainties:
        found = [misses for misses in found if misses]
        first, last = ([misses[n] for misses in found] for n in (0, -1))
        every = [miss for misses in found for miss in misses]
        for name, misses in {"first": first, "last": last, "all": every}.items():
            row(f"{name} stages", f"{sum(miss <= 1 for miss in misses)} of {len(misses)} covered")


if __name__ == "__main__":
    main()
