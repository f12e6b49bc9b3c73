"""The sites and the UHF minima, from the integrals alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import ao2mo, gto, scf
from support.models import hubbard, hydrogen, metal_dimer, valence_model
from support.molecules import WATER, mean_field
from support.twins import random_model

from cdfci_hpc import Hamiltonian
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.mean_field.pairings import broken_minima, high_spin_minima
from cdfci_hpc.solver.mean_field.sites import find_sites
from cdfci_hpc.solver.mean_field.uhf import MeanField


def searched(h):
    runtime = Runtime(1, 10**10)
    field = MeanField(h, runtime.poll)
    return field, find_sites(field, runtime)


def lowest_broken(field, sites):
    return min((own[0] for own in broken_minima(field, sites)), key=lambda found: found.energy)


def spins(sites, minimum):
    return -np.diff(sites.populations(minimum.density))[:, 0]


@given(st.integers(0, 10**6))
def test_the_fock_matrices_are_pyscf_s(seed):
    model, rng = random_model(seed, 5, (3, 2)), np.random.default_rng(seed)
    density = rng.normal(size=(2, 5, 5))
    density += density.mT
    coulomb, exchange = scf.hf.dot_eri_dm(ao2mo.restore(8, model.eri[0], 5), density, hermi=1)
    fock = MeanField(model.hamiltonian(), lambda: None).fock(density)
    np.testing.assert_allclose(fock, model.h1e[0] + coulomb.sum(axis=0) - exchange, atol=1e-11)


@pytest.fixture(scope="module")
def manganese():
    return metal_dimer("Mn", 2.8, 10, ("3d",)).localized


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_two_half_filled_shells_are_found_in_any_orbitals(manganese, seed):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(10, 10)))[0]
    field, sites = searched(manganese.rotated(rotation).hamiltonian())
    assert sorted(spins(sites, lowest_broken(field, sites))) == pytest.approx([-5, 5], abs=0.05)
    (parallel,) = high_spin_minima(field, sites)
    assert parallel.energy == pytest.approx(
        manganese.with_spin(10).hamiltonian().ecore
        + sum(
            manganese.h1e[p, p]
            + sum(manganese.eri[p, p, q, q] - manganese.eri[p, q, q, p] for q in range(p))
            for p in range(10)
        ),
        abs=1e-9,
    )


def test_a_lattice_gets_its_neel_order_by_a_search():
    """With the gap equation 1 / U = mean of 1 / (2 sqrt(e_k^2 + gap^2)), and gap = U m / 2."""
    field, sites = searched(hubbard(4, 4, 8.0, 16).canonical.hamiltonian())
    moments = spins(sites, lowest_broken(field, sites))
    band = np.linalg.eigvalsh(hubbard(4, 4, 8.0, 16).localized.h1e)
    assert (len(moments), moments.sum()) == (16, pytest.approx(0, abs=1e-6))
    assert np.mean(4 / np.hypot(band, 4 * np.abs(moments))) == pytest.approx(1, abs=1e-3)


def test_an_odd_chain_keeps_one_spin_over():
    field, sites = searched(hydrogen("chain", 7, 2.2).canonical.hamiltonian())
    assert (len(sites.orbitals), lowest_broken(field, sites).nelec) == (7, (4, 3))


def test_a_stretched_bond_in_a_larger_basis_has_pyscf_s_uhf_energy():
    atoms = "N 0 0 0; N 0 0 2.2"
    field, sites = searched(Hamiltonian.from_pyscf(mean_field(atoms, "cc-pvdz")))
    atom = scf.UHF(gto.M(atom="N", basis="cc-pvdz", spin=3, verbose=0)).run().make_rdm1()
    guess = [
        np.kron(np.diag([1, 0]), a) + np.kron(np.diag([0, 1]), b) for a, b in (atom, atom[::-1])
    ]
    theirs = scf.UHF(gto.M(atom=atoms, basis="cc-pvdz", verbose=0)).kernel(np.array(guess))
    assert (len(sites.orbitals), sites.has_whole_shells) == (2, False)
    assert lowest_broken(field, sites).energy == pytest.approx(theirs, abs=1e-6)


def test_water_has_no_sites():
    assert searched(Hamiltonian.from_pyscf(mean_field(WATER, "6-31g")))[1] is None


def test_unlike_sites_keep_their_charges():
    """Undamped cycles ended hartrees higher, with the electrons thrown onto one site."""
    atoms = [("Fe", (0.8, 0, 1.77)), ("O", (0, 0, 0)), ("Cr", (0.8, 0, -1.77))]
    field, sites = searched(valence_model(atoms, 14, ("3d", "O 2p")).canonical.hamiltonian())
    lowest = [own[0] for own in (*broken_minima(field, sites), high_spin_minima(field, sites))]
    assert [minimum.unpaired for minimum in lowest] == [2, 6, 2, 10]
    assert np.ptp([minimum.energy for minimum in lowest]) < 0.03
    charges = [sites.populations(minimum.density).sum(axis=1) for minimum in lowest]
    assert np.ptp(charges, axis=0).max() < 0.2
