"""The orbitals for local moments: a broken symmetry, or restricted ones on the sites."""

import math

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats, unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.solver.ci.largest import largest_rows, leading_key
from cdfci_hpc.solver.cross_check.basis import Basis
from cdfci_hpc.solver.driver import switch
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.mean_field.sites import find_sites
from cdfci_hpc.solver.mean_field.uhf import MeanField
from cdfci_hpc.solver.moments.entrants import Entrants
from cdfci_hpc.solver.moments.race import Race
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.orbitals.waves import free_lattice, in_basis, in_plane_waves
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.properties.describe import spin_of
from cdfci_hpc.solver.tuning import BrokenSymmetry, FullCICost, Switch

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


def _on_sites(problem: Problem, density: Floats, keeps_symmetry: bool) -> BaseHamiltonian | None:
    h, runtime = problem.hamiltonian, problem.runtime
    if lattice := free_lattice(h, runtime):
        return in_basis(h, lattice, lattice.sites, runtime)
    basis = Basis.of(Kind.LOCALIZED, h, density, runtime)
    if basis and keeps_symmetry and 2 ** len(basis.kept or ()) < h.symmetry.order:
        basis = Basis.of(Kind.NATURAL, h, density, runtime)
    return basis.hamiltonian(h, runtime.budget.threads) if basis else None


def _may_have_moments(root: Root) -> bool:
    """A short run in a large space keeps much of its leading determinant even where that is bad."""
    largest = np.abs(largest_rows(root.psi, root.column, 2)[1])
    has_runner_up = largest[-1] > BrokenSymmetry.RUNNER_UP * largest[0]
    return bool(has_runner_up) or not root.sector.is_weakly_correlated


def for_moments(trial: Search, settings: Settings, goal: Goal) -> Race | BaseHamiltonian | None:
    """What `auto` takes after its short run in the given orbitals, if there are local moments.

    Two half-filled shells are raced if their projection will be within the tolerance. Other moments
    count if one UHF determinant is below that whole run. They are raced too, unless a pure spin is
    wanted for density matrices, or can be had from a full CI or with all moments parallel.
    """
    problem, (root, *_), energy = trial.problem, trial.roots(), trial.standing().energies[0]
    h, runtime, needs_spin = problem.hamiltonian, problem.runtime, settings.solver.density_matrices
    is_allowed = settings.may_break_symmetry and h.restricted and h.packed
    if not is_allowed or root.sector.is_exact or _needed_bytes(h) > runtime.budget.free_memory():
        return None
    multiplicity = 1 if problem.state.multiplicity else spin_of(root.psi, root.column)[1]
    is_magnet = multiplicity >= BrokenSymmetry.FERROMAGNET
    if not is_magnet and not _may_have_moments(root):
        return None
    if (sites := find_sites(field := MeanField(h, runtime.poll), runtime)) is None:
        return None
    has_full_ci = root.sector.may_switch(goal)
    pays = sites.energy < energy and not (has_full_ci and switch.is_cheap(root.sector))
    is_dimer = len(sites.orbitals) == 2 and sites.seem_half_filled and not needs_spin
    if not (pays or is_dimer) or (entrants := Entrants.of(problem, field, sites)) is None:
        return None
    del field
    is_precise = entrants.minima[-1].energy <= entrants.minima[0].energy  # needs no projection
    is_precise |= BrokenSymmetry.OF_UHF_CORRECTION * entrants.correction < goal.tolerance
    if is_dimer and entrants.findings.has_one_ladder and is_precise:
        return Race.begun(problem, entrants)
    if not pays:
        return None
    is_high_spin = entrants.findings.least > entrants.minima[-1].unpaired
    if needs_spin or has_full_ci or is_high_spin:
        return _on_sites(problem, entrants.minima[0].density, keeps_symmetry=has_full_ci)
    return Race.begun(problem, entrants)


def for_lattice(trial: Search, goal: Goal) -> BaseHamiltonian | None:
    """Where no broken symmetry suits it. Its trial was in standing waves, which no real rotation
    could improve and keep as sparse. But a small lattice has its full CI on the sites."""
    h, runtime = trial.problem.hamiltonian, trial.problem.runtime
    if (lattice := free_lattice(h, runtime)) is None:
        return None
    size = math.prod(math.comb(h.norb, n) for n in trial.problem.nelec)
    if (
        goal.may_switch
        and Switch.ITERATIONS * size * FullCICost.PER_COEFFICIENT < Switch.AFFORDABLE
    ):
        return in_basis(h, lattice, lattice.sites, runtime)
    (root, *more), is_uniform = trial.roots(), bool(lattice.translations)
    if is_uniform and not more and root.sector.is_weakly_correlated:
        occupied = unpack_keys(leading_key(root.psi, root.column)[None], h.norb)[0]
        return in_plane_waves(h, lattice, occupied, runtime) or h
    return h if is_uniform else None
