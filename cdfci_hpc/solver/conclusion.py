"""From a calculation that has ended to its result: the closing passes, and the warnings."""

import contextlib
import math
from typing import cast

from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.properties import describe, pt2
from cdfci_hpc.solver.properties.determinants import Stored
from cdfci_hpc.solver.properties.result import Result, StateResult, Status, attach
from cdfci_hpc.solver.runtime.engine import Stop
from cdfci_hpc.solver.sweep import stages
from cdfci_hpc.solver.sweep.search import Search
from cdfci_hpc.solver.sweep.selected import SelectedSector
from cdfci_hpc.solver.sweep.standing import Root

_NO_DELAY = 2.0
"""Seconds, which even an interrupted run can spend to take a spin penalty off its energy."""
_WORTH_BETTER_ORBITALS = 20_000_000
"""Determinants: minutes of a core, beside which the choice of orbitals costs little."""


def _plain_states(calculation: Calculation) -> tuple[list[StateResult], list[dict[str, int]]]:
    """As the checkpoint has them, with the facts of each one's sector."""
    saved, symmetry = calculation.saved(), calculation.problem.hamiltonian.symmetry
    places = [(saved.parts[f"sectors/{n}"].facts, column) for n, column in saved.facts["states"]]
    energies = [facts["energies"][column] for facts, column in places]
    states = [
        StateResult(
            energy,
            error if math.isfinite(error) else None,
            (energy - energies[0]) * describe.EV_PER_HARTREE,
            symmetry.name(facts["irrep"]),
        )
        for energy, error, (facts, _) in zip(
            energies, calculation.method.standing().errors, places, strict=True
        )
    ]
    return states, [facts for facts, _ in places]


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


def _doubts(calculation: Calculation, states: list[StateResult]) -> list[str]:
    h, asked = calculation.problem.hamiltonian, calculation.settings.state
    warnings = []
    for number, state in enumerate(states, 1):
        if (square := state.spin_square) is None:
            continue
        if asked.multiplicity and state.multiplicity != asked.multiplicity:
            warnings.append(
                f"state {number} has <S^2> = {square:.3f}, but multiplicity "
                f"{asked.multiplicity} means {(asked.multiplicity**2 - 1) / 4:g}"
            )
        elif state.multiplicity is None:
            warnings.append(f"state {number} has <S^2> = {square:.3f}, and is a mixture of spins")
    for number, state in enumerate(states, 1):
        if (
            calculation.problem.momentum is not None
            and state.leading_determinants
            and not state.term
        ):
            warnings.append(f"state {number} is mixed with a close one of another Lambda")
    if asked.irrep is None and h.stated_irrep not in (None, states[0].irrep):
        warnings.append(
            f"the file says ISYM={h.stated_irrep}, but the lowest state has irrep "
            f"{states[0].irrep}; set state.irrep to choose"
        )
    return warnings


def _is_long_for_its_orbitals(calculation: Calculation) -> bool:
    method = calculation.method
    if isinstance(method, Search) and any(sector.is_whole for sector in method.sectors):
        return False
    is_free = calculation.settings.state.determinant is None
    return is_free and calculation.standing.determinants > _WORTH_BETTER_ORBITALS


def _advice(calculation: Calculation, status: str) -> list[str]:
    advice = []
    if calculation.is_cut_short and not calculation.has_gained:
        advice.append(
            "this run ended before it had taken up its work again, and gained nothing; the next "
            "one needs more time or more threads"
        )
    if calculation.settings.orbitals == "canonical" and _is_long_for_its_orbitals(calculation):
        advice.append("a run this long would probably be faster with `orbitals: auto`")
    if calculation.has_frugal_orbitals and _is_long_for_its_orbitals(calculation):
        advice.append(
            "`auto` chose these orbitals for a much shorter run; to go far beyond this, it is "
            "probably faster to start afresh with the final tolerance"
        )
    if calculation.was_refused_memory:
        advice.append("the system refused more memory; set resources.memory to what is really free")
    elif status == "memory_limit":
        advice.append(
            f"the wavefunction fills {calculation.engine.memory / 1e9:.3g} GB; run again with more "
            "resources.memory to carry on, or set solver.pt2: true to extrapolate from here"
        )
    return advice


def conclude(calculation: Calculation, status: str, keeps_wavefunction: bool = False) -> Result:
    """The passes that this makes can be stopped, saved and resumed like the others."""
    engine, method, problem = calculation.engine, calculation.method, calculation.problem
    with engine.undisturbed():
        warnings = [*problem.hamiltonian.notes, *method.warnings, *method.open_doubts()]
        if not engine.team.highest(calculation.standing.closing_seconds > _NO_DELAY)[0]:
            for root in method.roots() if problem.has_penalty else ():
                root.psi.spin_excess(is_kept=True)
    roots, states = list[Root](), list[StateResult]()
    try:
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
    states, standing = states or plain, method.standing()
    if any(facts["energies_have_penalty"] for facts in sectors):
        warnings.append("until the spin is computed, the energy includes a small penalty on it")
    if roots and calculation.settings.solver.pt2:
        states = pt2.with_pt2(states, roots, calculation.settings.solver.tolerance)
        warnings += pt2.missing_limits(states) * calculation.may_grow
    if keeps_wavefunction and roots:
        for state, stored in zip(states, Stored.of(roots), strict=True):
            attach(state, stored.itself)
    lowest = states[0]
    seed = next(seed for seed in problem.seeds if seed.irrep == sectors[0]["irrep"])
    warnings += _advice(calculation, status) + _doubts(calculation, states)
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
    )
