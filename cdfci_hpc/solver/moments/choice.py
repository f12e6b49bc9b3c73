"""The orbitals for local moments: a broken symmetry, or restricted ones on the sites."""

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.solver.ci.largest import largest_rows
from cdfci_hpc.solver.cross_check.basis import Basis
from cdfci_hpc.solver.driver import switch
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.mean_field.sites import find_sites
from cdfci_hpc.solver.mean_field.uhf import MeanField
from cdfci_hpc.solver.moments.entrants import Entrants
from cdfci_hpc.solver.moments.race import Race
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.properties.describe import spin_of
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
    sites = find_sites(field := MeanField(h, problem.runtime.poll), problem.runtime)
    entrants = Entrants.of(problem, field, sites) if sites else None
    del field
    return Race.begun(problem, entrants) if entrants else None


def _on_sites(problem: Problem, entrants: Entrants, keeps_symmetry: bool) -> BaseHamiltonian | None:
    h, runtime, density = problem.hamiltonian, problem.runtime, entrants.minima[0].density
    basis = Basis.of(Kind.LOCALIZED, h, density, runtime)
    if basis and keeps_symmetry and 2 ** len(basis.kept or ()) < h.symmetry.order:
        basis = Basis.of(Kind.NATURAL, h, density, runtime)
    return basis.hamiltonian(h, runtime.budget.threads) if basis else None


def _entrants_if_they_pay(trial: Search) -> Entrants | None:
    """They do if one UHF determinant is below the whole of a short run in restricted orbitals. Two
    half-filled shells whose parallel moments that run has found are raced for their ladder."""
    problem, (root,) = trial.problem, trial.roots()
    largest = np.abs(largest_rows(root.psi, root.column, 2)[1])
    has_runner_up = largest[-1] > BrokenSymmetry.RUNNER_UP * largest[0]
    multiplicity = 1 if problem.state.multiplicity else spin_of(root.psi, root.column)[1]
    is_magnet = multiplicity >= BrokenSymmetry.FERROMAGNET
    if root.sector.is_weakly_correlated and not has_runner_up and not is_magnet:
        return None
    field, energy = (
        MeanField(problem.hamiltonian, problem.runtime.poll),
        trial.standing().energies[0],
    )
    if (sites := find_sites(field, problem.runtime, np.inf if is_magnet else energy)) is None:
        return None
    is_dimer = len(sites.orbitals) == 2 and sites.are_half_filled_by(multiplicity - 1)
    return Entrants.of(problem, field, sites) if is_dimer or sites.energy < energy else None


def for_moments(trial: Search, settings: Settings, goal: Goal) -> Race | BaseHamiltonian | None:
    """What `auto` takes for local moments. That is the race, unless a pure spin is needed: for
    density matrices, or for a full CI that can be afforded where no projection would be within the
    tolerance."""
    problem, sector = trial.problem, trial.roots()[0].sector
    h, has_full_ci = problem.hamiltonian, sector.may_switch(goal)
    is_allowed = settings.may_break_symmetry and h.restricted and h.packed
    is_easy = sector.is_exact or (has_full_ci and switch.is_cheap(sector))
    if not is_allowed or is_easy or _needed_bytes(h) > problem.runtime.budget.free_memory():
        return None
    if (entrants := _entrants_if_they_pay(trial)) is None:
        return None
    is_precise = BrokenSymmetry.OF_UHF_CORRECTION * entrants.correction < goal.tolerance
    is_parallel = (
        sector.is_weakly_correlated and entrants.sites.energy > trial.standing().energies[0]
    )
    is_settled = entrants.findings.has_one_ladder and (is_precise or is_parallel)
    if settings.solver.density_matrices or (has_full_ci and not is_settled):
        return _on_sites(problem, entrants, keeps_symmetry=has_full_ci)
    return Race.begun(problem, entrants)
