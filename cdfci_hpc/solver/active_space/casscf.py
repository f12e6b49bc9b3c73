"""CASSCF orbitals for a job's active space, with this solver inside PySCF's optimiser."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import mcscf, scf, symm

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.hamiltonian import terms
from cdfci_hpc.job.schema import Molecule
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.active_space import linear
from cdfci_hpc.solver.active_space.fcisolver import FCISolver
from cdfci_hpc.solver.active_space.integrals import keep_to_budget
from cdfci_hpc.solver.tuning import InsidePySCF


class _AnyIrrep(FCISolver):
    """Ignores the irrep that PySCF guesses from the SCF determinant."""

    wfnsym = property(lambda self: None, lambda self, value: None)


def _in_its_full_group(mf: Any) -> Any:
    if mf.mol.topgroup not in linear.GROUPS:
        raise InputError("state.irrep: a term needs a linear molecule")
    if mf.mol.cart:  # PySCF has only the Abelian irreps for those
        return mf
    mol = mf.mol.copy().build(dump_input=False, parse_arg=False, symmetry_subgroup=mf.mol.topgroup)
    return scf.RHF(mol).set(chkfile=None).run(mf.make_rdm1())


def optimised_orbitals(
    mf: Any,
    spec: Molecule,
    settings: Settings,
    runtime: Runtime,
    start: Floats | None,
    keep: Callable[[Floats], None],
) -> Floats:
    """Averaged over the wanted states. The core is optimised too, but stays doubly occupied.

    `keep` gets the orbitals of each cycle, from which a later run can `start`.
    """
    state = settings.state
    term = state.irrep and terms.parse(state.irrep)
    mf = _in_its_full_group(mf) if term else mf
    mol = mf.mol
    is_exact = spec.active and spec.active <= InsidePySCF.EXACT_ORBITALS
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
    mc = mcscf.CASSCF(mf, spec.active, tuple(n - spec.frozen_core for n in mol.nelec))
    mc.set(
        fcisolver=solver,
        chkfile=None,
        max_cycle_macro=100,
        conv_tol=1e-9 if tolerance is None else 1e-7,
    )
    if state.count > 1:
        mc = mc.state_average([1 / state.count] * state.count)
    keep_to_budget(mc, runtime.budget.memory)
    with warnings.catch_warnings(action="ignore"):  # the real run repeats any that matter
        own = mf.mo_coeff[:, np.argsort(-mf.mo_occ, kind="stable")]
        mc.kernel(own if start is None else start, callback=lambda cycle: keep(cycle["mo"]))
    if not mc.converged:
        raise CalculationError(f"CASSCF did not converge in {mc.max_cycle_macro} cycles")
    return np.asarray(mc.mo_coeff)
