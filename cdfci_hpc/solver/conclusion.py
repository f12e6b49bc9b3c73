"""From a calculation that has ended to its result: the closing tasks, and the warnings."""

import contextlib
import dataclasses
from typing import cast

from cdfci_hpc.runtime.interrupts import Stop
from cdfci_hpc.solver import cautions
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.cross_check.checked import CrossChecked
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.forecasting import forecast_of
from cdfci_hpc.solver.moments.projected import SpinProjected
from cdfci_hpc.solver.properties import describe
from cdfci_hpc.solver.properties.determinants import Stored
from cdfci_hpc.solver.properties.forecast import Forecast
from cdfci_hpc.solver.properties.result import Limit, Result, StateResult, Status, attach
from cdfci_hpc.solver.pt2 import report
from cdfci_hpc.solver.pt2.extrapolation import Estimate, if_known
from cdfci_hpc.solver.tuning import Timing
from cdfci_hpc.units import EV_PER_HARTREE


def _plain_states(calculation: Calculation) -> list[StateResult]:
    """As a checkpoint would have them."""
    known, symmetry = calculation.method.standing().known, calculation.problem.hamiltonian.symmetry
    return [
        StateResult(
            energy,
            None,
            (energy - known[0].energy) * EV_PER_HARTREE,
            symmetry.name(irrep),
            limit=Limit(energy, None, "variational"),
        )
        for energy, irrep, _ in known
    ]


def _with_limits(
    calculation: Calculation, states: list[StateResult], roots: list[Root]
) -> list[StateResult]:
    """After the closing tasks, which take a spin penalty off the energy and may add PT2."""
    method, solver = calculation.method, calculation.settings.solver
    now, energies = calculation.first_run.standing(), [state.energy for state in states]
    limits = [
        Estimate(e if x.method == "variational" else min(x.energy, e), x.uncertainty, x.method)
        for e, x in zip(energies, now.limits, strict=True)
    ]
    now = dataclasses.replace(now, energies=energies, limits=limits)
    now = method.allowing_for_check(now) if isinstance(method, CrossChecked) else now
    reports: list[report.PT2 | None] = [None] * len(states)
    for n, root in enumerate(roots if solver.pt2 else ()):
        own = root.sector.pt2(root.column, energies[n], solver.tolerance)
        reports[n] = report.allowing_for(own, now.limits[n])
    return [
        dataclasses.replace(
            state,
            estimated_error=if_known(error),
            limit=Limit(limit.energy, if_known(limit.uncertainty), limit.method),
            pt2=report.with_excitation(own, reports[0]),
        )
        for state, error, limit, own in zip(states, now.errors, now.limits, reports, strict=True)
    ]


def _describe(
    calculation: Calculation, status: str, roots: list[Root], states: list[StateResult]
) -> None:
    """Cheapest first, so that a limit on the time leaves out the least. Fills in `states`."""
    interrupts, solver = calculation.runtime.interrupts, calculation.settings.solver
    is_assured, h = calculation.closing_fits, calculation.problem.hamiltonian
    with interrupts.deferred(time_only=True) if is_assured else contextlib.nullcontext():
        for root in roots if h.has_known_spin else ():
            root.psi.spin_excess(is_checkpointed=True)
        states[:] = _plain_states(calculation)
        states[:] = map(describe.with_spin, states, roots)
        states[:] = map(describe.with_term, states, roots)
        states[:] = map(describe.with_degeneracy, states, roots)
        for n, root in enumerate(() if solver.density_matrices else roots):
            states[n] = describe.with_densities(states[n], root, roots[0], keep=False)
    for n, root in enumerate(roots if solver.density_matrices else ()):
        states[n] = describe.with_densities(states[n], root, roots[0], keep=True)
    for root in roots if solver.pt2 else ():
        if not root.sector.is_midway or not calculation.is_cut_short:
            is_closing = status != "converged" and not calculation.is_cut_short
            root.sector.complete_pt2(calculation.goal(), is_closing, calculation.may_grow)


def _forecast(calculation: Calculation, status: str, roots: list[Root]) -> Forecast | None:
    """A closing macro-iteration was cut short and is sampled finely, so it is used only for want of
    others. `greedy` and a followed state have costs of another kind."""
    is_other = calculation.settings.solver.method == "greedy" or calculation.settings.state.follow
    if status == "converged" or is_other or not calculation.may_grow:
        return None
    found = calculation.lookout.forecast
    if calculation.lookout.is_young and roots:
        found = forecast_of(calculation.method, calculation.goal(), calculation.seconds) or found
    return found and found.not_before(calculation.seconds)


def conclude(calculation: Calculation, status: str, keeps_wavefunction: bool = False) -> Result:
    """The tasks that this makes can be stopped, saved and resumed like the others."""
    runtime, method, problem = calculation.runtime, calculation.method, calculation.problem
    with runtime.interrupts.deferred():
        warnings = [*problem.hamiltonian.notes, *method.warnings()]
    roots, states = list[Root](), list[StateResult]()
    try:
        with runtime.interrupts.deferred():
            if not runtime.comm.any(calculation.standing.closing_seconds > Timing.PROMPT_SECONDS):
                for root in method.roots() if problem.has_penalty else ():
                    root.psi.spin_excess(is_checkpointed=True)
        if status != "interrupted":
            with runtime.interrupts.deferred(time_only=True):
                roots = method.roots()
            for root in () if calculation.is_cut_short else roots:
                root.sector.settle()
            _describe(calculation, status, roots, states)
    except (Stop, MemoryError) as stop:
        status = calculation.stopped_by(stop)
        with_pt2 = ", so PT2 may be that of an earlier one" * calculation.settings.solver.pt2
        warnings.append(
            f"the run ended before all properties were made for its last wavefunction{with_pt2}; "
            "the same command completes them"
        )
    if not calculation.is_cut_short:
        method.drop_work_in_flight()
    states = _with_limits(calculation, states or _plain_states(calculation), roots)
    standing, lowest = method.standing(), states[0]
    if any(known.has_penalty for known in standing.known):
        warnings.append(
            "the energy includes a small penalty on the spin, which the same command takes off"
        )
    moments = method.moments() if isinstance(method, SpinProjected) else None
    if calculation.may_grow and moments is None and not calculation.is_choosing_orbitals:
        warnings += report.missing_limits([state.pt2 for state in states])
    if keeps_wavefunction and roots:
        for state, stored in zip(states, Stored.of(roots), strict=True):
            attach(state, stored.itself)
    if roots and not calculation.settings.state.follow:
        warnings += cautions.lost_start(calculation, roots)
    uncertainty = max(state.limit.uncertainty or 0 for state in states)
    if status == "converged" and uncertainty > calculation.settings.solver.tolerance:
        status = "stopped"
        warnings.append("the closing work raised the uncertainty; run on with a tighter tolerance")
    warnings += cautions.advice(calculation, status) + cautions.about_states(calculation, states)
    seed = next(seed for seed in problem.seeds if seed.irrep == standing.known[0].irrep)
    return Result(
        cast(Status, status),
        lowest.energy,
        tuple(state.energy for state in states),
        if_known(max(standing.errors)),
        problem.energy_of(seed.keys[0]),
        standing.updates,
        standing.determinants,
        calculation.seconds,
        lowest.spin_square,
        lowest.irrep,
        lowest.pt2,
        tuple(states),
        tuple(dict.fromkeys(warnings)),
        limit=lowest.limit,
        moments=moments,
        forecast=_forecast(calculation, status, roots),
    )
