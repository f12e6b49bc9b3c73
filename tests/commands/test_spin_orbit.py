"""Spin-orbit levels against a dense matrix and measured fine structure, and transition orbitals."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from pyscf import ao2mo, fci
from pyscf.data import nist
from pyscf.tools import molden
from support.molecules import WATER, run_job
from support.processes import cli

import cdfci_hpc
from cdfci_hpc.hamiltonian.basis.described import rebuilt
from cdfci_hpc.report.summary import run_summary
from cdfci_hpc.store import checkpoint

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def dense_levels(folder):
    """Of all determinants over spin orbitals, with the operator made from its integrals."""
    with checkpoint.opened(Path(folder, "checkpoint.h5")) as stored:
        h = stored.hamiltonian
    mol, core, active = rebuilt(h.orbitals.molecule), h.orbitals.core[0], h.orbitals.coefficients[0]
    norb, electrons = h.norb, sum(h.nelec)
    mean = 2 * core @ core.T + active @ active.T * electrons / norb  # of all states
    two = mol.intor("int2e_p1vxp1", 3)
    field = np.einsum("xijkl,lk->xij", two, mean) - 1.5 * (
        np.einsum("xijkl,jk->xil", two, mean) + np.einsum("xijkl,li->xkj", two, mean)
    )
    operator = 0.5j * nist.ALPHA**2 * active.T @ (mol.intor("int1e_pnucxp", 3) + field) @ active
    one = np.kron(np.eye(2), h.one_body[0]) + sum(map(np.kron, PAULI / 2, operator))
    eri = np.einsum("ab,cd,pqrs->apbqcrds", *[np.eye(2)] * 2, ao2mo.restore(1, h.two_body[0], norb))
    eri = eri.reshape((2 * norb,) * 4)
    links = fci.cistring.gen_linkstr_index(range(2 * norb), electrons)
    moves = np.zeros((2 * norb, 2 * norb, len(links), len(links)))
    for ket, own in enumerate(links):
        moves[own[:, 0], own[:, 1], own[:, 2], ket] = own[:, 3]
    matrix = np.tensordot(one - np.einsum("pqqs->ps", eri) / 2, moves)
    matrix += np.einsum("pqab,pqbc->ac", moves, np.tensordot(eri, moves), optimize=True) / 2
    return h.ecore + np.linalg.eigvalsh(matrix)


@pytest.mark.parametrize("charge", [0, 1])
def test_all_states_of_a_small_space_give_the_dense_matrix_s_levels(charge):
    molecule = {"basis": "sto-3g", "frozen_core": 7, "active": 3, "charge": charge}
    job = {"state": {"count": 9}, "solver": {"tolerance": 1e-11}, "spin_orbit": True}
    found = run_job("S 0 0 0; H 0.1 1.0 0.9; H 0 -1.3 0.8", molecule, **job)["spin_orbit"]
    levels = found["energy"] + np.array(found["levels_cm"]) / nist.HARTREE2WAVENUMBER
    np.testing.assert_allclose(levels, dense_levels("job.out"), atol=2e-8, rtol=0)
    np.testing.assert_allclose(np.sum(found["weights"], axis=1), 1)


@pytest.mark.parametrize(
    ("atoms", "shells", "multiplicity", "count", "measured"),
    [
        ("B 0 0 0", ["B 2s", "B 2p"], 2, 3, {0: 2, 15.29: 4}),
        ("O 0 0 0", ["O 2p"], 3, 3, {0: 5, 158.27: 3, 226.98: 1}),
        ("F 0 0 0", ["F 2p"], 2, 3, {0: 4, 404.14: 2}),
        ("O 0 0 0; H 0 0 0.97", ["O 2p"], 2, 2, {0: 2, 139.2: 2}),
    ],
)
def test_fine_structure(atoms, shells, multiplicity, count, measured):
    """From NIST's atomic levels, and from Huber and Herzberg."""
    molecule = {"basis": "cc-pvtz", "active": {"avas": shells}}
    state = {"multiplicity": multiplicity, "count": count}
    record = run_job(atoms, molecule, state=state, orbitals="casscf", spin_orbit=True)
    found = record["spin_orbit"]
    wanted = np.repeat(list(measured), list(measured.values()))
    np.testing.assert_allclose(found["levels_cm"], wanted, rtol=0.1, atol=0.1)
    assert not any("spin-orbit" in warning for warning in record["warnings"])
    assert f"x{measured[0]}" in run_summary(record)
    if atoms[0] == "B":
        np.testing.assert_allclose(
            found["g_values"][0], (4 - nist.G_ELECTRON) / 3, atol=1e-5
        )  # Landé's
        assert found["g_values"][2] is None


def test_a_core_potential_is_refused_for_a_finished_run_too():
    molecule = {"basis": "lanl2dz", "frozen_core": 3, "active": 2}
    run_job("I 0 0 0; H 0 0 1.6", molecule)
    for folder in ("job.out", "new.out"):
        with pytest.raises(cdfci_hpc.InputError, match=r"job\.yaml.*all-electron"):
            run_job("I 0 0 0; H 0 0 1.6", molecule, folder, spin_orbit=True)


def test_half_of_a_term_is_warned_of():
    job = {"state": {"multiplicity": 2, "count": 2}, "spin_orbit": True}
    record = run_job("B 0 0 0", {"basis": "sto-3g"}, **job)
    assert any("all 3 partners" in warning for warning in record["warnings"])


def test_excited_states_are_described_by_their_transition_orbitals():
    states = run_job(WATER, {"basis": "sto-3g"}, state={"count": 3})["states"]
    assert [state["multiplicity"] for state in states] == [1, 3, 1]
    for state in states[1:]:
        (pair,) = state["transitions"]
        assert pair["weight"] > 0.85 and pair["hole"] == "O p 100%" and "H1" not in pair["hole"]
    cli("analyze", "job.out", "--state", 3)
    mol, _, orbitals, weights = molden.load("job.out/transition_orbitals_3.molden")[:4]
    pairs = zip(weights[1::2], orbitals.T[::2], orbitals.T[1::2], strict=True)
    sizes = [np.sqrt(2 * w) * np.abs(h @ mol.intor("int1e_r") @ p).max() for w, h, p in pairs]
    strength = 2 / 3 * states[2]["excitation_energy_ev"] / nist.HARTREE2EV
    signs = itertools.product((1, -1), repeat=len(sizes))
    possible = [strength * np.dot(own, sizes) ** 2 for own in signs]
    assert np.abs(np.array(possible) / states[2]["oscillator_strength"] - 1).min() < 0.02
    assert "spectrum.png" in cli("plot", "job.out")
