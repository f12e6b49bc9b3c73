"""CASSCF orbitals for a job's active space, with this solver inside PySCF's optimiser."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import mcscf, symm

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.hamiltonian import terms
from cdfci_hpc.hamiltonian.active.spans import Window
from cdfci_hpc.hamiltonian.molecule import new_mean_field
from cdfci_hpc.job.schema import Molecule
from cdfci_hpc.job.settings import Settings, State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.active_space import linear
from cdfci_hpc.solver.active_space.fcisolver import FCISolver
from cdfci_hpc.solver.active_space.integrals import keep_to_budget
from cdfci_hpc.solver.tuning import InsidePySCF


class _AnyIrrep(FCISolver):
    """Ignores the irrep that PySCF guesses from the SCF determinant."""

    wfnsym = property(lambda self: None, lambda self, value: None)


def in_its_full_group(mf: Any, spec: Molecule, state: State) -> Any:
    """If the state is a term."""
    if not (state.irrep and terms.parse(state.irrep)):
        return mf
    if mf.mol.topgroup not in linear.GROUPS:
        raise InputError("state.irrep: a term needs a linear molecule")
    if mf.mol.cart:  # PySCF has only the Abelian irreps for those
        return mf
    mol = mf.mol.copy().build(dump_input=False, parse_arg=False, symmetry_subgroup=mf.mol.topgroup)
    return new_mean_field(mol, spec).run(mf.make_rdm1())


def optimised_orbitals(
    window: Window,
    settings: Settings,
    runtime: Runtime,
    start: tuple[Floats, bool] | None,
    keep: Callable[[Floats, bool, float], None],
) -> Floats:
    """Averaged over the wanted states. The core is optimised too, but stays doubly occupied.

    `keep` gets the orbitals of each cycle, whether that was one of the first, loose ones, and its
    energy. A later run can `start` from the first two.
    """
    state = settings.state
    term = state.irrep and terms.parse(state.irrep)
    mol = window.mf.mol
    is_exact = window.size <= InsidePySCF.EXACT_ORBITALS
    tolerance = None if is_exact else max(settings.solver.tolerance, InsidePySCF.FINEST_TOLERANCE)
    kind = _AnyIrrep if state.irrep is None else FCISolver
    solver = kind(
        mol,
        tolerance=tolerance,
        multiplicity=state.multiplicity,
        memory=runtime.budget.memory,
        threads=runtime.budget.threads,
    )
    solver._may_switch = settings.solver.whole_space == "auto"
    if term:
        solver.wfnsym = state.irrep
    elif state.irrep is not None:
        names = {
            name.lower(): bits for name, bits in symm.param.IRREP_ID_TABLE[mol.groupname].items()
        }
        if state.irrep.lower() not in names:
            raise InputError(f"state.irrep: {mol.groupname} has no irrep {state.irrep!r}")
        solver.wfnsym = names[state.irrep.lower()]
    mc = mcscf.CASSCF(window.mf, window.size, tuple(n - window.inactive for n in mol.nelec))
    mc.set(fcisolver=solver, chkfile=None)
    if state.count > 1:
        mc = mc.state_average([1 / state.count] * state.count)
    keep_to_budget(mc, runtime.budget.memory)
    orbitals, is_loose = start or (window.orbitals, True)

    def cycles(tolerance: float | None, change: float, most: int, is_loose: bool) -> Floats:
        """From no CI vector, so that the state is looked for at each accuracy."""
        mc.fcisolver.tolerance, mc.ci = tolerance, None
        mc.set(conv_tol=change, max_cycle_macro=most)

        def keep_cycle(cycle: dict[str, Any]) -> None:
            keep(np.asarray(cycle["mo"]), is_loose, float(cycle["e_tot"]))

        with warnings.catch_warnings(action="ignore"):  # the real run repeats any that matter
            mc.kernel(orbitals, callback=keep_cycle)
        return np.asarray(mc.mo_coeff)

    if is_loose and tolerance and tolerance < InsidePySCF.LOOSE_TOLERANCE:
        orbitals = cycles(InsidePySCF.LOOSE_TOLERANCE, InsidePySCF.LOOSE_CHANGE, 30, is_loose=True)
    orbitals = cycles(tolerance, 1e-9 if tolerance is None else 1e-7, 100, is_loose=False)
    if not mc.converged:
        raise CalculationError(f"CASSCF did not converge in {mc.max_cycle_macro} cycles")
    return orbitals
