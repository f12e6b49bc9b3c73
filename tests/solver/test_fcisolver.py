"""Inside PySCF's CASCI and CASSCF, against PySCF's own solver."""

import numpy as np
import pytest
from pyscf import mcscf
from support.molecules import METHYLENE, WATER, mean_field

from cdfci_hpc import FCISolver, InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*degenerate")


def both(kind, mf, *space, prepare=lambda mc: mc):
    theirs, ours = kind(mf, *space), kind(mf, *space)
    theirs.fcisolver.conv_tol = 1e-13
    ours.fcisolver = FCISolver(mf.mol)
    return [prepare(mc.set(chkfile=None)).run() for mc in (theirs, ours)]


def tight(mc):
    return mc.set(conv_tol=1e-11, conv_tol_grad=1e-6)


@pytest.mark.parametrize(
    ("atoms", "spin", "symmetry", "space"),
    [
        ("N 0 0 0; N 0 0 1.15", 0, True, (8, 10)),
        ("N 0 0 0; N 0 0 1.15", 0, False, (6, 6)),
        ("O 0 0 0; O 0 0 1.21", 2, "D2h", (8, 12)),
    ],
)
def test_casscf_energy_and_gradient(atoms, spin, symmetry, space):
    theirs, ours = both(
        mcscf.CASSCF, mean_field(atoms, "6-31g", symmetry, spin=spin), *space, prepare=tight
    )
    assert ours.converged
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    np.testing.assert_allclose(
        ours.nuc_grad_method().kernel(), theirs.nuc_grad_method().kernel(), atol=1e-5
    )
    np.testing.assert_allclose(ours.make_rdm1s(), theirs.make_rdm1s(), atol=1e-4)
    assert ours.fcisolver.spin_square(ours.ci, *space) == pytest.approx(
        (spin / 2 * (spin / 2 + 1), spin + 1), abs=1e-7
    )


def test_state_averaged_casscf():
    def prepare(mc):
        return tight(mc).fix_spin_(ss=0).state_average([0.5, 0.3, 0.2])

    theirs, ours = both(
        mcscf.CASSCF, mean_field("Li 0 0 0; H 0 0 1.6", "6-31g", "C2v"), 6, 2, prepare=prepare
    )
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    np.testing.assert_allclose(ours.e_states, theirs.e_states, atol=1e-5)


def test_wfnsym_natural_orbitals_and_analysis(capsys):
    def prepare(mc):
        mc.fcisolver.wfnsym, mc.natorb = "B1", True
        return mc

    theirs, ours = both(mcscf.CASCI, mean_field(WATER, "6-31g"), 7, 8, prepare=prepare)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-9)
    np.testing.assert_allclose(ours.mo_occ, theirs.mo_occ, atol=1e-5)
    largest = [
        max(abs(row[0]) for row in mc.fcisolver.large_ci(mc.ci, 7, (4, 4))) for mc in (theirs, ours)
    ]
    assert largest[1] == pytest.approx(largest[0], abs=1e-5)
    ours.analyze(verbose=4)


def test_a_warm_start_saves_steps():
    mc = mcscf.CASCI(mean_field(WATER, "6-31g"), 10, 8)
    (h1e, ecore), eri, solver = mc.get_h1eff(), mc.get_h2eff(), FCISolver(tolerance=1e-5)
    energy, cold = solver.kernel(h1e, eri, 10, 8, ecore=ecore)
    again, warm = solver.kernel(h1e, eri, 10, 8, ci0=cold, ecore=ecore)
    assert again == pytest.approx(energy, abs=1e-5)
    assert warm.sweep.steps < cold.sweep.steps / 2


def test_a_spin_that_the_electrons_cannot_have():
    mc = mcscf.CASCI(mean_field(METHYLENE), 4, 4)
    mc.fcisolver = FCISolver(multiplicity=3)
    with pytest.raises(InputError, match="2 more alpha"):
        mc.kernel()
