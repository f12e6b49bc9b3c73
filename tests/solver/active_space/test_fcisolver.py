"""Inside PySCF's CASCI and CASSCF, against PySCF's own solver."""

import pickle

import numpy as np
import pytest
from pyscf import fci, lib, mcscf, mrpt
from support.models import molecule
from support.molecules import METHYLENE, WATER, mean_field
from support.twins import hubbard

from cdfci_hpc import FCISolver, InputError
from cdfci_hpc.solver.active_space.ci_vector import handle_of
from cdfci_hpc.solver.tuning import InsidePySCF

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


def test_a_warm_start_saves_updates():
    mc = mcscf.CASCI(mean_field(WATER, "6-31g"), 10, 8)
    (h1e, ecore), eri, solver = mc.get_h1eff(), mc.get_h2eff(), FCISolver(tolerance=1e-5)
    energy, cold = solver.kernel(h1e, eri, 10, 8, ecore=ecore)
    again, warm = solver.kernel(h1e, eri, 10, 8, ci0=cold, ecore=ecore)
    assert again == pytest.approx(energy, abs=1e-5)
    updates = [handle_of(ci).root.sector.schedule.updates for ci in (warm, cold)]
    assert updates[0] < updates[1] / 2


def test_a_spin_above_that_of_the_electrons_and_one_below():
    mf = mean_field(METHYLENE, symmetry=False)
    theirs, ours = both(mcscf.CASSCF, mf, 4, 4, prepare=lambda mc: tight(mc).fix_spin_(1.0, 2))
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    assert fci.spin_square(ours.ci, 4, (2, 2))[0] == pytest.approx(2)
    with pytest.raises(InputError, match="impossible"):
        mcscf.CASCI(mf, 4, (3, 1)).set(fcisolver=FCISolver(multiplicity=1)).kernel()


def test_a_warm_triplet_does_not_sink_to_the_quintet_below():
    model, solver = molecule("Cr", "6-31g", (6, 9)).canonical, FCISolver(multiplicity=3)
    solver.set(orbsym=model.orbsym, wfnsym=3)
    ci = solver.kernel(model.h1e, model.eri, 9, (4, 2))[1]
    h1e = model.h1e + np.diag(0.02 * np.cos(np.arange(9)))
    energy, ci = solver.kernel(h1e, model.eri, 9, (4, 2), ci)
    assert fci.spin_square(np.array(ci), 9, (4, 2))[0] == pytest.approx(2, abs=1e-7)
    b = fci.direct_spin1.contract_2e(
        fci.direct_spin1.absorb_h1e(h1e, model.eri, 9, (4, 2), 0.5), ci, 9, (4, 2)
    )
    assert solver.converged and np.linalg.norm(b - energy * ci) < 1e-4


def on_a_chain(sites, nelec, **options):
    model = hubbard(sites, 2, ring=False)
    solvers = fci.direct_spin1.FCI().set(conv_tol=1e-14), FCISolver()
    return [(s, *s.kernel(model.h1e[0], model.eri[0], sites, nelec, **options)) for s in solvers]


@pytest.mark.parametrize(("nelec", "nroots"), [(0, 1), ((0, 0), 2), ((1, 1), 6), ((2, 2), 3)])
def test_no_electrons_and_too_many_roots(nelec, nroots):
    (_, theirs, _), (solver, ours, ci) = on_a_chain(2, nelec, nroots=nroots, ecore=2.0)
    assert ours == pytest.approx(theirs)
    assert solver.make_rdm1(ci[0] if nroots > 1 else ci, 2, nelec).trace() == pytest.approx(
        np.sum(nelec)
    )


@pytest.mark.parametrize("nelec", [(2, 2), (2, 1)])
def test_every_argument_counts(nelec):
    found = []
    for solver, _, ci in on_a_chain(4, nelec):
        listed = sorted(solver.large_ci(ci, 4, nelec, 1e-4), key=lambda row: row[1:])
        found.append(
            [
                *solver.make_rdm12s(ci, 4, nelec, None, False)[1],
                solver.make_rdm2(ci, 4, nelec, reorder=False),
                [row[0] / listed[0][0] for row in listed],
                [[int(string, 2) for string in row[1:]] for row in listed],
                abs(solver.large_ci(ci, 4, nelec, 2.0, False)[0][0]),
            ]
        )
    for theirs, ours in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    with pytest.raises(InputError, match="not \\(4, \\(3, 1"):
        solver.make_rdm1(ci, 4, (3, 1))


def test_an_array_as_the_guess_chooses_the_state():
    triplet = np.zeros((6, 6))
    triplet[0, 1], triplet[1, 0] = 1, -1
    (_, theirs, _), (_, ours, _) = on_a_chain(4, (2, 2), ci0=triplet)
    assert ours == pytest.approx(theirs, abs=1e-8)
    assert ours > on_a_chain(4, (2, 2))[1][1] + 0.1


def averaged(mc):
    return tight(mc).fix_spin_(ss=0).state_average([0.5, 0.5]).run()


def stored_ci(mc):
    tight(mc).set(chkfile="chk", chk_ci=True).run()
    return np.linalg.svd(lib.chkfile.load("chk", "mcscf/ci"))[1]


def shorter_bond(mc):
    """One step of a geometry optimisation, from the last geometry's vector."""
    scanner = tight(mc).nuc_grad_method().as_scanner()
    places = mc.mol.atom_coords() - scanner(mc.mol)[1]
    return scanner(mc.mol.set_geom_(places, "bohr", inplace=False))[1]


USES = {
    "newton": lambda mc: mc.newton().kernel()[0],
    "NEVPT2": lambda mc: mrpt.NEVPT(tight(mc).run()).kernel(),
    "spin_square": lambda mc: mcscf.addons.spin_square(mc.run())[0],
    "natural orbitals": lambda mc: np.abs(tight(mc).run().cas_natorb()[1]).max(),
    "chk_ci": stored_ci,
    "averaged gradient": lambda mc: averaged(mc).nuc_grad_method().kernel(state=1),
    "coupling": lambda mc: np.abs(averaged(mc).nac_method().kernel(state=(0, 1))),
    "scanner": shorter_bond,
}


@pytest.mark.parametrize("use", USES)
def test_what_pyscf_does_with_the_vector(use):
    mf = mean_field("Li 0 0 0; H 0 0 1.6", symmetry=False)
    theirs, ours = (mcscf.CASSCF(mf, 2, 2).set(chkfile=None) for _ in range(2))
    ours.fcisolver = FCISolver(mf.mol)
    np.testing.assert_allclose(USES[use](ours), USES[use](theirs), atol=2e-5)


@pytest.mark.parametrize("largest", [0, 10**6])
def test_both_forms_of_ci_convert_pickle_and_start_a_run(largest, monkeypatch):
    monkeypatch.setattr(InsidePySCF, "LARGEST_ARRAY", largest)
    (pyscf, energy, exact), (solver, _, ci) = on_a_chain(7, (3, 3))
    assert isinstance(ci, np.ndarray) == bool(largest)
    for each in (ci, pickle.loads(pickle.dumps(ci)), np.array(ci), -ci):
        assert abs(each.ravel() @ exact.ravel()) == pytest.approx(1)
        wanted = pyscf.make_rdm12(exact, 7, (3, 3))[1]
        np.testing.assert_allclose(solver.make_rdm12(each, 7, (3, 3))[1], wanted, atol=1e-5)
        model = hubbard(7, 2, ring=False)
        assert solver.kernel(model.h1e[0], model.eri[0], 7, 6, each)[0] == pytest.approx(energy)
    ci *= 2
    assert solver.make_rdm1(ci, 7, (3, 3)).trace() == pytest.approx(24)


def test_beyond_the_memory_an_array_is_refused_with_the_limit():
    mc = mcscf.CASCI(mean_field("Ne", "cc-pvtz", False), 30, 10)
    mc.fcisolver = FCISolver(mc.mol, tolerance=0.1, multiplicity=1)
    assert mc.run().make_rdm1().shape == (30, 30)
    for use in (np.asarray, lambda ci: ci.ravel()):
        with pytest.raises(InputError, match=r"2\.03e\+10 determinants"):
            use(mc.ci)
