"""The orbitals for local moments: a broken symmetry, or restricted ones on the sites."""

from cdfci_hpc import machine
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.solver.cross_check.basis import Basis
from cdfci_hpc.solver.driver import switch
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.moments.entrants import Entrants
from cdfci_hpc.solver.moments.race import Race
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import BrokenSymmetry

_COPIES_OF_INTEGRALS = 18
"""Three blocks each: in two sets of orbitals, their tables, and two density matrices."""


def _needed_bytes(h: BaseHamiltonian) -> int:
    return _COPIES_OF_INTEGRALS * h.two_body[0].nbytes


def race_as_asked(problem: Problem) -> Race | None:
    h = problem.hamiltonian
    if not (h.restricted and h.packed):
        raise InputError("orbitals: broken_symmetry needs restricted, real integrals")
    memory = problem.runtime.budget.memory
    machine.check_room(_needed_bytes(h), memory, "the broken-symmetry orbitals")
    entrants = Entrants.of(problem)
    return Race.begun(problem, entrants) if entrants else None


def _on_sites(problem: Problem, entrants: Entrants, keeps_symmetry: bool) -> BaseHamiltonian | None:
    h, runtime, density = problem.hamiltonian, problem.runtime, entrants.minima[0].density
    basis = Basis.of(Kind.LOCALIZED, h, density, runtime)
    if basis and keeps_symmetry and 2 ** len(basis.kept or ()) < h.symmetry.order:
        basis = Basis.of(Kind.NATURAL, h, density, runtime)
    return basis.hamiltonian(h, runtime.budget.threads) if basis else None


def for_moments(trial: Search, settings: Settings, goal: Goal) -> Race | BaseHamiltonian | None:
    """What `auto` takes if one UHF determinant is below a short run in restricted orbitals.

    That is the race, unless a pure spin is needed: for density matrices, or for a full CI that can
    be afforded, where no projection would be within the tolerance.
    """
    problem, (root, *_) = trial.problem, trial.roots()
    h, has_full_ci = problem.hamiltonian, root.sector.may_switch(goal)
    is_allowed = settings.may_break_symmetry and h.restricted and h.packed
    is_easy = root.sector.is_weakly_correlated or (has_full_ci and switch.is_cheap(root.sector))
    if not is_allowed or is_easy or _needed_bytes(h) > problem.runtime.budget.free_memory():
        return None
    if (entrants := Entrants.of(problem, ceiling=trial.standing().energies[0])) is None:
        return None
    is_precise = BrokenSymmetry.OF_UHF_CORRECTION * entrants.correction < goal.tolerance
    needs_full_ci = has_full_ci and not (entrants.findings.has_one_ladder and is_precise)
    if needs_full_ci or settings.solver.density_matrices:
        return _on_sites(problem, entrants, keeps_symmetry=has_full_ci)
    return Race.begun(problem, entrants)
