"""Where a result may not be what the user meant, and what would make the next run better."""

import numpy as np

from cdfci_hpc.errors import REFUSED_MEMORY
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.ci.largest import coefficients_of, largest_rows
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.problem.spin import spin_square
from cdfci_hpc.solver.properties.result import StateResult
from cdfci_hpc.solver.tuning import OrbitalTrials

_TIGHTEN = "run on with a tighter tolerance"
_LOOKED_AT = 100_000
"""Determinants of a start."""
_NEXT_TO_NOTHING = 0.02
"""Of the weight of the state's own leading determinant."""


def about_states(calculation: Calculation, states: list[StateResult]) -> list[str]:
    h, asked = calculation.problem.hamiltonian, calculation.settings.state
    warnings = []
    for number, state in enumerate(states, 1):
        if (square := state.spin_square) is None or calculation.origin.findings:
            continue
        if asked.multiplicity and state.multiplicity != asked.multiplicity:
            warnings.append(
                f"state {number} has <S^2> = {square:.3f}, but multiplicity "
                f"{asked.multiplicity} means {spin_square(asked.multiplicity):g}; {_TIGHTEN}"
            )
        elif state.multiplicity is None:
            warnings.append(
                f"state {number} has <S^2> = {square:.3f}, and is a mixture of spins; "
                f"set state.multiplicity, or {_TIGHTEN}"
            )
    for number, state in enumerate(
        states if calculation.problem.wanted_lambda is not None else (), 1
    ):
        if state.leading_determinants and not state.term:
            warnings.append(
                f"state {number} is mixed with a close one of another Lambda; {_TIGHTEN}"
            )
    found, scf = states[0].multiplicity, h.orbitals and h.orbitals.window_spin
    if found and scf and found != scf:
        in_a_job = "" if asked.multiplicity else f", as state.multiplicity: {found} does in a job"
        warnings.append(
            f"the state has multiplicity {found}, but its frozen core and active orbitals are from "
            f"an SCF of multiplicity {scf}, and the energy depends on them; make the SCF for this "
            f"spin{in_a_job}"
        )
    if asked.irrep is None and h.stated_irrep not in (None, states[0].irrep):
        warnings.append(
            f"the file says ISYM={h.stated_irrep}, but the lowest state has irrep "
            f"{states[0].irrep}; set state.irrep to choose"
        )
    return warnings


def lost_start(calculation: Calculation, roots: list[Root]) -> list[str]:
    """A start is only where the search begins, which a user with a core hole may not expect."""
    given, problem = calculation.given, calculation.problem
    if given is None and calculation.settings.state.determinant is not None:
        name, keys, values = "state.determinant", problem.given_key(), np.ones(1)
    elif given is not None and given.may_grow:
        rows = np.argsort(-np.abs(given.coefficients), kind="stable")[:_LOOKED_AT]
        name, keys, values = "the start", given.keys[rows], given.coefficients[rows]
    else:
        return []
    held = leading = 0.0
    irreps = problem.diagonal.irreps_of(keys)
    for root in roots:
        own = irreps == root.psi.irrep
        found = coefficients_of(root.psi, root.column, keys[own]) if own.any() else np.zeros(0)
        along = (found @ values[own]) ** 2 / (values @ values) if values.any() else found @ found
        held += float(along)
        leading = max(leading, largest_rows(root.psi, root.column, 1)[1][0] ** 2)
    if held >= _NEXT_TO_NOTHING * leading:
        return []
    return [
        f"the result holds only {100 * held:.2g} % of {name}: a run finds the lowest states of its "
        "irrep, and stays near it only with state.follow"
    ]


def _is_long_for_its_orbitals(calculation: Calculation) -> bool:
    method = calculation.first_run
    if isinstance(method, Search) and not all(sector.can_grow for sector in method.sectors):
        return False
    is_free = calculation.settings.state.determinant is None
    return is_free and calculation.standing.determinants > OrbitalTrials.WORTH_ADVICE


def advice(calculation: Calculation, status: str) -> list[str]:
    found = []
    is_restricted = calculation.problem.hamiltonian.restricted
    if calculation.settings.orbitals == "broken_symmetry" and is_restricted:
        found.append("no UHF minimum with local moments has this Ms, so `auto` chose the orbitals")
    findings = calculation.origin.findings
    if calculation.settings.orbitals == "auto" and findings and not findings.is_run_parallel:
        found.append(
            "`auto` found local moments and chose broken-symmetry orbitals, so only the limit "
            "belongs to a pure spin; publish that, and not the energy"
        )
    if calculation.is_cut_short and not calculation.has_progressed:
        found.append(
            "this run ended before it had taken up its work again, and gained nothing; the next "
            "one needs more time or more threads"
        )
    found += calculation.lookout.warnings(status)
    if calculation.origin.has_frugal_orbitals and _is_long_for_its_orbitals(calculation):
        found.append(
            "`auto` chose these orbitals for a much shorter run; to go far beyond this, it is "
            "probably faster to start afresh with the final tolerance"
        )
    if calculation.was_refused_memory:
        found.append(REFUSED_MEMORY)
    elif status == "memory_limit":
        found.append(
            f"the wavefunction fills {calculation.runtime.budget.memory / 1e9:.3g} GB; run again "
            "with more resources.memory to carry on, or set solver.pt2: true to extrapolate"
        )
    return found
