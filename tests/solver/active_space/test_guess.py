"""Old vectors, handles and memory budgets inside PySCF."""

import pickle

import numpy as np
import pytest
from pyscf import mcscf, mrpt
from pyscf.mcscf import mc_ao2mo
from support.molecules import WATER, dense_states, mean_field

from cdfci_hpc import FCISolver, InputError
from cdfci_hpc.solver.active_space import ci_vector
from cdfci_hpc.solver.active_space.integrals import CycleIntegrals
from cdfci_hpc.solver.tuning import InsidePySCF

pytestmark = pytest.mark.filterwarnings("ignore:another state")


@pytest.mark.parametrize("is_pickled", [False, True])
@pytest.mark.parametrize(
    ("atoms", "spin", "electrons", "first", "second"),
    [(WATER, 0, 6, 5, 1), (WATER, 0, 6, 3, 1), ("O 0 0 0; O 0 0 1.15", 2, 8, 5, 3)],
)
def test_a_guess_of_another_spin_is_set_aside(atoms, spin, electrons, first, second, is_pickled):
    mc = mcscf.CASCI(mean_field(atoms, "6-31g", False, spin=spin), 6, electrons)
    h1e, ecore = mc.get_h1eff()
    energies, spins = dense_states(h1e, mc.get_h2eff(), mc.nelecas, ecore)
    mc.fcisolver = FCISolver(mc.mol)
    for multiplicity in (first, second):
        mc.fix_spin_(ss=(multiplicity**2 - 1) / 4)
        mc.ci = pickle.loads(pickle.dumps(mc.ci)) if is_pickled else mc.ci
        mc.kernel()
    assert mc.e_tot == pytest.approx(energies[spins.index(second)], abs=1e-7)


def test_nevpt2_on_each_of_several_handles(monkeypatch):
    monkeypatch.setattr(InsidePySCF, "LARGEST_ARRAY", 10)
    mf = mean_field(WATER, "6-31g", False)
    for root in (0, 1):
        theirs, ours = (mcscf.CASCI(mf, 4, 4) for _ in range(2))
        ours.fcisolver = FCISolver(mf.mol)
        for mc in (theirs, ours):
            mc.fcisolver.nroots = 2
            mc.kernel()
        assert isinstance(ours.ci[root], ci_vector.CIVector)
        expected, found = (mrpt.NEVPT(mc, root=root).kernel() for mc in (theirs, ours))
        assert found == pytest.approx(expected, abs=1e-6)


def test_a_handle_becomes_an_array_only_within_the_solver_s_memory():
    mc = mcscf.CASCI(mean_field("N 0 0 0; N 0 0 1.1", "cc-pvdz"), 24, 8)
    mc.fcisolver = FCISolver(mc.mol, tolerance=3e-2, memory="2 GB")
    mc.kernel()
    with pytest.raises(InputError, match=r"0\.903 GB"):
        np.asarray(mc.ci)


@pytest.mark.parametrize("electrons", [4, 10])
def test_the_integrals_of_a_cycle_are_pyscf_s(electrons):
    mc = mcscf.CASSCF(mean_field(WATER, "6-31g", False), 6, electrons)
    ours, theirs = CycleIntegrals(mc, mc.mo_coeff, 10**10), mc_ao2mo._ERIS(mc, mc.mo_coeff)
    for name in ("vhf_c", "j_pc", "k_pc", "ppaa", "papa"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-10)
