"""When a run starts from a broken symmetry: if it is asked to, or if `auto` finds that it pays."""

from cdfci_hpc import machine
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.solver.ci.full import cost
from cdfci_hpc.solver.ci.selected.space import two_particle_bytes
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.moments.race import Race
from cdfci_hpc.solver.problem.problem import Problem

_COPIES_OF_INTEGRALS = 15
"""Three blocks each: in two sets of orbitals, their tables, and two density matrices."""


def _needed_bytes(h: BaseHamiltonian) -> int:
    return _COPIES_OF_INTEGRALS * h.two_body[0].nbytes + 2 * two_particle_bytes(h.norb)


def race_as_asked(problem: Problem) -> Race | None:
    h = problem.hamiltonian
    if not (h.restricted and h.packed):
        raise InputError("orbitals: broken_symmetry needs restricted, real integrals")
    memory = problem.runtime.budget.memory
    machine.check_room(_needed_bytes(h), memory, "the broken-symmetry orbitals")
    return Race.begun(problem)


def race_if_it_pays(trial: Search, settings: Settings) -> Race | None:
    """It does where no full CI fits, and one UHF determinant is below the whole of a short run in
    restricted orbitals. Density matrices are wanted of a pure spin, and so rule it out."""
    problem, (root, *_) = trial.problem, trial.roots()
    h, solver = problem.hamiltonian, settings.solver
    is_allowed = settings.may_break_symmetry and not solver.density_matrices
    if not (is_allowed and h.restricted and h.packed) or root.correlation < Correlation.STRONG:
        return None
    has_full_ci = solver.whole_space == "auto" and cost.fits(problem, *root.sector.symmetry, 1)
    if has_full_ci or _needed_bytes(h) > problem.runtime.budget.free_memory():
        return None
    return Race.begun(problem, ceiling=trial.standing().energies[0])
