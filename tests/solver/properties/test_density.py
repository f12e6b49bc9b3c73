import numpy as np
import pytest
from pyscf import fci, mcscf
from scipy.linalg import eigh
from support.molecules import WATER, mean_field, model_of, pyscf_fci
from support.twins import random_model

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.hamiltonian.rotation import rotate

CLOSE = {"atol": 2e-8, "rtol": 0}


def exact_states(model):
    """In PySCF's order of strings."""
    keys = model.keys()[:, :, 0]
    return np.linalg.eigh(model.matrix())[1][np.lexsort((keys[:, 1], keys[:, 0]))].T.copy()


@pytest.mark.parametrize(
    ("nelec", "kind"),
    [
        ((3, 3), "restricted"),
        ((4, 2), "restricted"),
        ((3, 3), "four-fold"),
        ((2, 3), "unrestricted"),
    ],
)
def test_element_by_element(nelec, kind):
    model = random_model(4, 6, nelec, kind, irreps=[0, 1, 0, 1, 0, 0])
    result, vectors = (
        solve(model.hamiltonian(), count=4, density_matrices=True, tolerance=1e-18),
        exact_states(model),
    )
    for state, c in zip(result.states, vectors, strict=False):
        found = state.densities
        one, two = fci.direct_spin1.make_rdm12s(c, 6, nelec)
        np.testing.assert_allclose(found.rdm1s, one, **CLOSE)
        np.testing.assert_allclose(found.rdm2s, two, **CLOSE)
        np.testing.assert_allclose(found.rdm2, fci.direct_spin1.make_rdm12(c, 6, nelec)[1], **CLOSE)
        transition = fci.direct_spin1.trans_rdm1(vectors[0], c, 6, nelec)
        np.testing.assert_allclose(
            found.transition_rdm1 * np.sign(np.vdot(found.transition_rdm1, transition) or 1),
            transition,
            **CLOSE,
        )


@pytest.mark.parametrize("method", ["sweep", "greedy"])
def test_a_truncated_wavefunction_gives_back_its_energy(method):
    mf = mean_field(WATER, "6-31g")
    model, result = (
        model_of(mf),
        solve(Hamiltonian.from_pyscf(mf), tolerance=2e-3, density_matrices=True, method=method),
    )
    found = result.states[0].densities
    energy = model.ecore + np.vdot(model.h1e[0], found.rdm1) + np.vdot(model.eri[0], found.rdm2) / 2
    assert energy == pytest.approx(result.energy, abs=1e-10)


def test_what_is_reported_of_a_molecule():
    mf = mean_field(WATER)
    energies, vectors = pyscf_fci(model_of(mf), nroots=4)
    states = solve(Hamiltonian.from_pyscf(mf), count=4, tolerance=1e-14).states
    c, position = mf.mo_coeff, mf.mol.intor("int1e_r")
    for state, energy, vector in zip(states, energies, vectors, strict=True):
        one = fci.direct_spin1.make_rdm1(vector, 7, 10)
        np.testing.assert_allclose(
            state.natural_occupations, np.linalg.eigvalsh(one)[::-1], atol=1e-6
        )
        np.testing.assert_allclose(
            state.dipole_debye, mf.dip_moment(dm=c @ one @ c.T, verbose=0), atol=1e-5
        )
        assert state.excitation_energy_ev == pytest.approx(
            27.211386 * (energy - energies[0]), abs=1e-6
        )
        assert abs(state.leading_determinants[0].coefficient) == pytest.approx(
            np.abs(vector).max(), abs=1e-6
        )
        moment = np.einsum(
            "xij,ij->x", position, c @ fci.direct_spin1.trans_rdm1(vectors[0], vector, 7, 10) @ c.T
        )
        assert (state.oscillator_strength or 0) == pytest.approx(
            2 / 3 * (energy - energies[0]) * moment @ moment, abs=1e-7
        )
    assert states[0].leading_determinants[0].occupation == "2222200"
    assert max(state.oscillator_strength for state in states[1:]) > 1e-3


@pytest.mark.parametrize("whole_space", ["auto", "never"])
def test_the_transitions_to_states_of_several_spins_and_irreps(whole_space):
    """The 19th, a quintet, has the irrep and the determinants of the lowest."""
    mf = mean_field("N 0 0 0; N 0 0 1.1")
    cas, active = mcscf.CASCI(mf, 8, 10), mf.mo_coeff[:, 2:]
    order, matrix = fci.direct_spin1.pspace(cas.get_h1eff()[0], cas.get_h2eff(), 8, 10, np=10**4)
    energies, vectors = eigh(matrix, subset_by_index=(0, 18))
    vectors = vectors[np.argsort(order)].T.copy()
    position = active.T @ mf.mol.intor("int1e_r") @ active
    moments = [
        np.tensordot(position, fci.direct_spin1.trans_rdm1(vectors[0], c, 8, 10)) for c in vectors
    ]
    exact = 2 / 3 * (energies - energies[0]) * np.square(moments).sum(axis=1)
    h = Hamiltonian.from_pyscf(mf, frozen_core=2)
    states = solve(h, count=19, tolerance=1e-9, whole_space=whole_space).states
    assert (states[-1].term, exact.max() > 0.1) == ("5Sigma_g+", True)
    np.testing.assert_allclose([s.oscillator_strength for s in states[1:]], exact[1:], atol=1e-5)


def test_natural_orbitals_keep_the_state_and_need_fewer_determinants(selected_only):
    h = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g"), frozen_core=1)
    plain, natural = (
        solve(h, orbitals=kind, tolerance=1e-6, density_matrices=True)
        for kind in ("canonical", "natural")
    )
    assert (natural.energy, natural.irrep) == (pytest.approx(plain.energy, abs=1e-6), "A1")
    assert natural.determinants < plain.determinants
    first, second = (result.states[0] for result in (plain, natural))
    np.testing.assert_allclose(second.dipole_debye, first.dipole_debye, atol=1e-3)
    np.testing.assert_allclose(
        second.densities.rdm1, np.diag(second.densities.rdm1.diagonal()), atol=1e-3
    )
    in_atomic_orbitals = [
        d.orbitals[0] @ d.rdm1 @ d.orbitals[0].T for d in (first.densities, second.densities)
    ]
    np.testing.assert_allclose(*in_atomic_orbitals, atol=1e-3)


@pytest.mark.parametrize("kind", ["unrestricted", "four-fold"])
def test_a_rotation_keeps_the_energy(kind):
    model = random_model(6, 5, (3, 2), kind)
    rotations = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 5, 5)))[0]
    rotated = rotate(
        model.hamiltonian(), rotations if kind == "unrestricted" else rotations[[0, 0]]
    )
    assert solve(rotated, tolerance=1e-11).energy == pytest.approx(model.energies()[0], abs=1e-9)
