"""Linear molecules by Lambda and by reflection, against PySCF's solver for Dooh and Coov."""

import pickle

import numpy as np
import pytest
from pyscf import mcscf
from support.allocations import in_allocations, stop_in_every_task
from support.molecules import WATER, mean_field

from cdfci_hpc import FCISolver, Hamiltonian, InputError, solve
from cdfci_hpc.hamiltonian.terms import typeset
from cdfci_hpc.solver.active_space.ci_vector import handle_of
from cdfci_hpc.store.following import followed

pytestmark = pytest.mark.filterwarnings("ignore:another state")
C2, LIH = "C 0 0 0; C 0 0 1.75", "Li 0 0 0; H 0.9 0.9 0.9"


def pyscf_energy(mf, norb, nelec, wfnsym):
    mc = mcscf.CASCI(mf, norb, nelec).fix_spin_(1.0, 0)
    mc.fcisolver.set(wfnsym=wfnsym, nroots=2, conv_tol=1e-12)
    return mc.kernel()[0][0]


@pytest.mark.parametrize(
    ("irrep", "wfnsym", "term", "abelian"),
    [
        ("Sigma_g+", "A1g", "1Sigma_g+", "Ag"),
        ("Delta_g", "E2gy", "1Delta_g", "Ag"),
        ("E2gy", "E2gy", "1Delta_g", "B1g"),
        ("sigma_u-", "A2u", "1Sigma_u-", "Au"),
        ("E2ux", "E2ux", "1Delta_u", "B1u"),
        ("Pi_u", "E1ux", "1Pi_u", "B3u"),
    ],
)
def test_a_state_by_its_term(irrep, wfnsym, term, abelian):
    mf = mean_field(C2)
    exact = pyscf_energy(mf, 8, 8, wfnsym)
    state = solve(Hamiltonian.from_pyscf(mf, 2), irrep=irrep, multiplicity=1).states[0]
    assert (state.energy, state.term, state.irrep) == (
        pytest.approx(exact, abs=1e-6),
        term,
        abelian,
    )
    mc = mcscf.CASCI(mf, 8, 8).set(fcisolver=FCISolver(mf.mol, multiplicity=1).set(wfnsym=irrep))
    assert mc.kernel()[0] == pytest.approx(exact, abs=1e-8)
    assert mc.kernel(ci0=mc.ci)[0] == pytest.approx(exact, abs=1e-8)
    pickled = pickle.loads(pickle.dumps(handle_of(mc.ci)))
    assert mc.kernel(ci0=pickled)[0] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("earlier", [1.75, 2.4])
def test_a_guess_that_sinks_to_another_term_is_given_up(earlier):
    ci = None
    for length in (earlier, 1.2):
        mf = mean_field(f"C 0 0 0; C 0 0 {length}")
        mc = mcscf.CASCI(mf, 8, 8)
        mc.fcisolver = FCISolver(mf.mol, multiplicity=1).set(wfnsym="E2gx")
        energy, _, ci, *_ = mc.kernel(ci0=ci)
    assert mc.converged and energy == pytest.approx(pyscf_energy(mf, 8, 8, "E2gy"), abs=1e-8)


def test_terms_of_a_tilted_molecule_in_natural_orbitals():
    h = Hamiltonian.from_pyscf(mean_field(LIH))
    states = solve(h, count=6, orbitals="natural").states
    assert [s.term for s in states] == ["1Sigma+", "3Sigma+", "1Sigma+", "3Pi", "3Pi", "1Pi"]
    assert solve(h, irrep="Sigma+", multiplicity=3).energy == pytest.approx(states[1].energy)


def test_a_fcidump_and_a_resumed_run_keep_to_the_term(selected_only, monkeypatch):
    mf = mean_field("O 0 0 0; O 0 0 1.21", "6-31g", spin=2)
    Hamiltonian.from_pyscf(mf, 4, 10).to_fcidump("o2.fcidump")
    h, options = Hamiltonian.from_fcidump("o2.fcidump"), {"multiplicity": 1, "tolerance": 1e-3}
    delta, sigma = solve(h, irrep=1, count=2, **options).energies
    stop_in_every_task(monkeypatch)
    result = in_allocations(h, options | {"irrep": "A1g"}, 30)[0]
    assert (result.energy, result.states[0].term) == (pytest.approx(sigma, abs=1e-3), "1Sigma_g+")
    assert sigma > delta + 0.01


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (WATER, {"irrep": "Sigma+"}, "needs a linear molecule"),
        (LIH, {"irrep": "Sigma_g+"}, "no term has g or u"),
        (LIH, {"irrep": "Sigma"}, r"ends in \+ or -"),
        (LIH, {"irrep": "Pi", "method": "greedy"}, "needs the method sweep"),
        ("H 0 0 0; H 0 0 0.7", {"irrep": "Delta_g"}, "only 0"),
    ],
)
def test_terms_that_cannot_be_had(atoms, options, message):
    with pytest.raises(InputError, match=message):
        solve(Hamiltonian.from_pyscf(mean_field(atoms)), **options)


def test_states_are_followed_through_a_crossing():
    def point(*states):
        keys = ("energy", "term", "natural_occupations")
        rows = [
            dict(zip(keys, s, strict=True)) | {"irrep": "Ag", "multiplicity": 1} for s in states
        ]
        return {"states": rows, "job": {"state": {"irrep": None}}}

    sigma, delta, one, other = "1Sigma_g+", "1Delta_g", [2.0, 0.0], [1.0, 1.0]
    for names in ((sigma, delta), (None, None)):
        curves = followed(
            [
                point((0.0, names[0], one), (0.3, names[1], other)),
                point((0.39, None, other), (0.4, None, one)),
                point((0.5, names[1], other), (0.8, names[0], one)),
            ]
        )
        energies = [[state["energy"] for state in curve.states.values()] for curve in curves]
        np.testing.assert_array_equal(energies, [[0.0, 0.4, 0.8], [0.3, 0.39, 0.5]])
        assert not names[0] or [c.name for c in curves] == ["X 1Sigma_g+", "A 1Delta_g"]
    assert typeset("3Sigma_g-") == "³Σg−"
