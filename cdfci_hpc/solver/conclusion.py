"""From a calculation that has ended to its result: the closing passes, and the warnings."""

import contextlib
import dataclasses
import math
from typing import cast

from cdfci_hpc.solver import cautions
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.cross_check.checked import CrossChecked
from cdfci_hpc.solver.properties import describe, pt2
from cdfci_hpc.solver.properties.determinants import Stored
from cdfci_hpc.solver.properties.result import Limit, Result, StateResult, Status, attach
from cdfci_hpc.solver.runtime.engine import Stop
from cdfci_hpc.solver.sweep import stages
from cdfci_hpc.solver.sweep.limit import Estimate, best_estimate, extrapolated
from cdfci_hpc.solver.sweep.selected import SelectedSector
from cdfci_hpc.solver.sweep.standing import Root

_NO_DELAY = 2.0
"""Seconds, which even an interrupted run can spend to take a spin penalty off its energy."""


def _known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _plain_states(calculation: Calculation) -> tuple[list[StateResult], list[dict[str, int]]]:
    """As the checkpoint has them, with the facts of each one's sector."""
    saved, symmetry = calculation.saved(), calculation.problem.hamiltonian.symmetry
    places = [(saved.parts[f"sectors/{n}"].facts, column) for n, column in saved.facts["states"]]
    energies = [facts["energies"][column] for facts, column in places]
    states = [
        StateResult(
            energy,
            None,
            (energy - energies[0]) * describe.EV_PER_HARTREE,
            symmetry.name(facts["irrep"]),
            limit=Limit(energy, None, "variational"),
        )
        for energy, (facts, _) in zip(energies, places, strict=True)
    ]
    return states, [facts for facts, _ in places]


def _with_limits(
    calculation: Calculation, states: list[StateResult], roots: list[Root]
) -> list[StateResult]:
    """After the closing passes, which take a spin penalty off the energy and may add a stage."""
    method, tolerance = calculation.method, calculation.settings.solver.tolerance
    now = calculation.first_run.standing()
    limits = [
        Estimate(state.energy, limit.uncertainty, limit.method)
        if limit.method == "variational"
        else dataclasses.replace(limit, energy=min(limit.energy, state.energy))
        for state, limit in zip(states, now.limits, strict=True)
    ]
    for n, root in enumerate(roots if calculation.settings.solver.method == "greedy" else ()):
        fit = extrapolated(root.sector, root.column, tolerance)
        limits[n] = best_estimate(states[n].energy, now.errors[n], fit, calculation.problem.offset)
    now = dataclasses.replace(now, energies=[state.energy for state in states], limits=limits)
    now = method.allowing_for_check(now) if isinstance(method, CrossChecked) else now
    return [
        dataclasses.replace(
            state,
            estimated_error=_known(error),
            limit=Limit(limit.energy, _known(limit.uncertainty), limit.method),
        )
        for state, error, limit in zip(states, now.errors, now.limits, strict=True)
    ]


def _describe(
    calculation: Calculation, status: str, roots: list[Root], states: list[StateResult]
) -> None:
    """Cheapest first, so that a limit on the time leaves out the least. Fills in `states`."""
    engine, solver = calculation.engine, calculation.settings.solver
    is_assured = calculation.closing_fits
    with engine.undisturbed(by_time_only=True) if is_assured else contextlib.nullcontext():
        for root in roots if calculation.problem.hamiltonian.restricted else ():
            root.psi.spin_excess(is_kept=True)
        states[:] = map(describe.with_spin, _plain_states(calculation)[0], roots)
        states[:] = map(describe.with_term, states, roots)
        for n, root in enumerate(() if solver.density_matrices else roots):
            states[n] = describe.with_densities(states[n], root, roots[0], keep=False)
    for n, root in enumerate(roots if solver.density_matrices else ()):
        states[n] = describe.with_densities(states[n], root, roots[0], keep=True)
    for root in roots if solver.pt2 else ():
        is_free = not root.sector.is_midway or not calculation.is_cut_short
        if isinstance(root.sector, SelectedSector) and is_free:
            is_closing = status != "converged" and not calculation.is_cut_short
            stages.complete(root.sector, calculation.goal(), is_closing, calculation.may_grow)


def conclude(calculation: Calculation, status: str, keeps_wavefunction: bool = False) -> Result:
    """The passes that this makes can be stopped, saved and resumed like the others."""
    engine, method, problem = calculation.engine, calculation.method, calculation.problem
    tolerance = calculation.settings.solver.tolerance
    with engine.undisturbed():
        warnings = [*problem.hamiltonian.notes, *method.warnings, *method.open_doubts()]
    roots, states = list[Root](), list[StateResult]()
    try:
        with engine.undisturbed():
            if not engine.team.highest(calculation.standing.closing_seconds > _NO_DELAY)[0]:
                for root in method.roots() if problem.has_penalty else ():
                    root.psi.spin_excess(is_kept=True)
        if status != "interrupted":
            with engine.undisturbed(by_time_only=True):
                roots = method.roots()
            if not calculation.is_cut_short:
                for root in roots:
                    root.sector.settle()
            _describe(calculation, status, roots, states)
    except (Stop, MemoryError) as stop:
        status = calculation.stopped_by(stop)
        warnings.append(
            "the run ended before all properties were made for its last wavefunction, so any "
            "PT2 is from an earlier stage; the same command completes them"
        )
    if not calculation.is_cut_short:
        method.drop_work_in_hand()
    plain, sectors = _plain_states(calculation)
    states, standing = _with_limits(calculation, states or plain, roots), method.standing()
    if any(facts["energies_have_penalty"] for facts in sectors):
        warnings.append("until the spin is computed, the energy includes a small penalty on it")
    if roots and calculation.settings.solver.pt2:
        states = pt2.with_pt2(states, roots, tolerance)
        warnings += pt2.missing_limits(states) * calculation.may_grow
    if keeps_wavefunction and roots:
        for state, stored in zip(states, Stored.of(roots), strict=True):
            attach(state, stored.itself)
    lowest = states[0]
    seed = next(seed for seed in problem.seeds if seed.irrep == sectors[0]["irrep"])
    if roots:
        warnings += cautions.lost_start(calculation, roots)
    if status == "converged" and any((s.limit.uncertainty or 0) > tolerance for s in states):
        status = "stopped"
        warnings.append("the last passes raised the uncertainty; run on with a tighter tolerance")
    warnings += cautions.advice(calculation, status) + cautions.about_states(calculation, states)
    return Result(
        cast(Status, status),
        lowest.energy,
        tuple(state.energy for state in states),
        max(standing.errors) if math.isfinite(max(standing.errors)) else None,
        problem.energy_of(seed.keys[0]),
        standing.steps,
        standing.determinants,
        calculation.seconds,
        lowest.spin_square,
        lowest.irrep,
        lowest.pt2,
        tuple(states),
        tuple(dict.fromkeys(warnings)),
        limit=lowest.limit,
    )
