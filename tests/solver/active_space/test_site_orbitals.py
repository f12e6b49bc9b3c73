"""`FCISolver` finds local moments in orbitals of its own, and answers in PySCF's."""

import pickle

import numpy as np
import pytest
from pyscf import fci
from support.models import hund_cluster
from support.molecules import built

from cdfci_hpc import FCISolver
from cdfci_hpc.solver.tuning import IndependentRun, InsidePySCF

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def selecting(**options):
    solver = FCISolver(**options)
    solver._may_switch = False
    return solver


@pytest.mark.slow
def test_the_singlet_of_mn2():
    """In the orbitals given, selection dwells 83 mHa above it."""
    window = "molecule.frozen_core=18", "molecule.active=18", "state.multiplicity=11"
    h = built("Mn 0 0 0; Mn 0 0 3.4", "6-31g", *window)
    solver = FCISolver(tolerance=1e-3, multiplicity=1, memory="2 GB")
    energy, ci = solver.kernel(h.one_body[0], h.two_body[0], 18, (7, 7), ecore=h.ecore)
    assert solver.converged and energy == pytest.approx(-2299.40060, abs=1e-3)
    assert solver.spin_square(ci, 18, (7, 7))[0] < 0.1


@pytest.mark.slow
def test_all_that_pyscf_sees_is_in_its_own_orbitals(monkeypatch):
    monkeypatch.setattr(InsidePySCF, "LARGEST_ARRAY", 0)
    monkeypatch.setattr(IndependentRun, "LATEST_SIZE", 2000)
    model, solver = hund_cluster([5, 5], 10, 0.01, 1).localized, selecting(tolerance=1e-3)
    model = model.rotated(np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0])
    space = 10, model.nelec
    energy, ci = solver.kernel(model.h1e, model.eri, *space)
    assert ci.orbitals is not None and energy == pytest.approx(model.lowest_energy(), abs=1e-3)
    array = np.asarray(copy := pickle.loads(pickle.dumps(ci)))
    assert fci.direct_spin1.energy(model.h1e, model.eri, array, *space) == pytest.approx(energy)
    for own, theirs in zip(
        solver.make_rdm12s(ci, *space), fci.direct_spin1.make_rdm12s(array, *space), strict=True
    ):
        np.testing.assert_allclose(own, theirs, atol=1e-9)
    one = fci.direct_spin1.make_rdm1(array, *space)
    np.testing.assert_allclose(solver.make_rdm1(copy, *space), one, atol=1e-9)
    np.testing.assert_allclose(solver.trans_rdm1(ci, ci, *space), one, atol=1e-9)
    shifted = model.h1e + 1e-3 * np.diag(np.arange(10))
    for again in (solver.approx_kernel, solver.kernel):
        later, ci = again(shifted, model.eri, *space, ci0=ci)
        assert later == pytest.approx(energy + np.vdot(shifted - model.h1e, one), abs=1e-3)
        assert ci.orbitals is not None
