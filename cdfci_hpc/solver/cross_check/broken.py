"""The trial from a broken symmetry. Its energy is an upper bound that no restricted start gives,
and its wavefunction is the best start of a full CI."""

import math

import numpy as np

from cdfci_hpc.hamiltonian.rotation import unrestricted
from cdfci_hpc.solver.ci.largest import largest_rows
from cdfci_hpc.solver.cross_check.basis import Basis
from cdfci_hpc.solver.cross_check.second_run import SecondRun
from cdfci_hpc.solver.cross_check.verdict import Opinion
from cdfci_hpc.solver.driver.method import Root, Standing
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.mean_field.pairings import lowest_minimum
from cdfci_hpc.solver.mean_field.sites import find_sites
from cdfci_hpc.solver.mean_field.start import compact_rotations, rotated_to
from cdfci_hpc.solver.mean_field.uhf import MeanField
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.problem.goal import Guide
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.pt2.extrapolation import Estimate
from cdfci_hpc.solver.tuning import BrokenSymmetry, IndependentRun, Spin


def early_energy(root: Root) -> float:
    """A UHF determinant that is below this has moments which the run's orbitals fail to hold."""
    early = [m for m in root.sector.history if m.size <= BrokenSymmetry.OUTDONE_SIZE]
    return early[-1].energy[0] + root.psi.problem.offset if early else math.inf


def _searched_basis(problem: Problem, ceiling: float) -> Basis | None:
    h, runtime, (alpha, beta) = problem.hamiltonian, problem.runtime, problem.nelec
    if (sites := find_sites(field := MeanField(h, runtime.poll), runtime, ceiling)) is None:
        return None
    minimum = lowest_minimum(field, sites, abs(alpha - beta))
    if minimum is None or (problem.state.multiplicity and minimum.unpaired != abs(alpha - beta)):
        return None
    del field
    own = rotated_to(unrestricted(h), minimum.orbitals, minimum.nelec, runtime)
    rotations = minimum.orbitals @ compact_rotations(own, runtime)
    occupations = np.arange(h.norb) < np.array(minimum.nelec)[:, None]
    order = slice(None, None, -1 if beta > alpha else 1)
    return Basis(Kind.BROKEN, rotations[order].copy(), occupations[order].ravel().astype(float), [])


def broken_basis(problem: Problem, ceiling: float) -> Basis | None:
    """None unless local moments give a UHF energy below the ceiling, at an Ms that is allowed."""

    def search() -> Basis | None:
        with problem.runtime.alone():
            return _searched_basis(problem, ceiling)

    h = problem.hamiltonian
    return problem.runtime.comm.on_rank_zero(search) if h.restricted and h.packed else None


def guide_of(run: SecondRun) -> Guide | None:
    """None if it has another Ms than the first run."""
    (root,), now = run.search.roots(), run.search.standing()
    if run.search.problem.nelec != run.first.nelec:
        return None
    keys, values = largest_rows(root.psi, root.column, IndependentRun.TRIAL_SIZES[1])
    error = float(root.sector.errors[0])
    return Guide(keys, values, run.basis.rotations, now.energies[0], error)


def bound_of(run: SecondRun, own: Standing) -> Opinion | None:
    """For the lowest state. A mixture of spins bounds only the lowest of them, so a named spin is
    allowed a ladder's width above it, and only while the moments are still as they were set."""
    (root,), now = run.search.roots(), run.search.standing()
    is_named, energy = run.first.state.multiplicity is not None, now.energies[0]
    if is_named and root.correlation is Correlation.STRONG:
        return None
    bound = energy + Spin.WITHIN_REACH * is_named
    limit = Estimate(bound, now.errors[0] + Spin.WITHIN_REACH * (1 + is_named), "variational")
    return Opinion(Kind.BROKEN, [bound, *own.energies[1:]], [limit, *own.limits[1:]], False)
