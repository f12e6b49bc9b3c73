import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh
from support.molecules import WATER, lanczos_energy, mean_field, model_of, pyscf_fci
from support.twins import hubbard, random_model

from cdfci_hpc import Hamiltonian, InputError, solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.hamiltonian.pairs import pair_index
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.store import calculations
from cdfci_hpc.store.verification import recomputed_energies

pytestmark = pytest.mark.filterwarnings("ignore:.*degenerate")
METHODS = pytest.mark.parametrize("method", ["sweep", "greedy"])


def verified(h, threads=2, **options):
    calculation = Calculation(
        h, settings_from({"tolerance": 1e-10} | options), Runtime(threads, 10**10)
    )
    result = conclude(calculation, calculation.run())
    recomputed = recomputed_energies(h, calculations.stored(calculation), calculation.runtime)
    assert result.energies == pytest.approx(recomputed, abs=1e-10)
    return result


@METHODS
@pytest.mark.parametrize(
    ("atoms", "basis", "spin", "threads"),
    [
        (WATER, "sto-3g", 0, 1),
        ("Li 0 0 0; H 0 0 1.6", "6-31g", 0, 2),
        ("Be 0 0 0; H 0 0 1.3", "6-31g", 1, 3),
        ("O 0 0 0; O 0 0 1.2", "sto-3g", 2, 4),
    ],
)
def test_molecules_match_pyscf(instructions, method, atoms, basis, spin, threads):
    mf = mean_field(atoms, basis, spin=spin)
    result = verified(Hamiltonian.from_pyscf(mf), threads, method=method)
    assert (result.status, result.energy) == (
        "converged",
        pytest.approx(pyscf_fci(model_of(mf))[0], abs=1e-9),
    )
    assert result.reference_energy == pytest.approx(mf.e_tot, abs=1e-9)


@METHODS
@given(
    st.integers(0, 10**6),
    st.integers(1, 6),
    st.data(),
    st.sampled_from(["restricted", "unrestricted", "four-fold"]),
    st.sampled_from([-50.0, 0.0, 80.0]),
)
def test_random_hamiltonians_match_a_dense_matrix(method, seed, norb, data, kind, ecore):
    nelec = data.draw(st.tuples(st.integers(0, norb), st.integers(0, norb)).filter(sum))
    irreps = data.draw(st.lists(st.integers(0, 2), min_size=norb, max_size=norb))
    model = dataclasses.replace(random_model(seed, norb, nelec, kind, irreps), ecore=ecore)
    assert verified(model.hamiltonian(), method=method).energy == pytest.approx(
        model.energies()[0], abs=1e-9
    )


@METHODS
@pytest.mark.parametrize("nelec", [(4, 4), (4, 3)])
def test_larger_random_hamiltonians_match_pyscf(method, nelec):
    model = random_model(5, 8, nelec, strength=0.15)
    assert verified(model.hamiltonian(), method=method).energy == pytest.approx(
        lanczos_energy(model), abs=1e-9
    )


@pytest.mark.parametrize(("basis", "norb"), [("cc-pvqz", 60), ("aug-cc-pvqz", 92)])
@pytest.mark.slow
def test_two_electrons_in_many_orbitals(basis, norb, monkeypatch):
    h = Hamiltonian.from_pyscf(mean_field("H 0 0 0; H 0 0 0.74", basis))
    assert h.norb == norb
    rows, one = pair_index(norb, True), h.one_body[0]
    matrix = h.two_body[1][rows[:, None, :, None], rows[None, :, None, :]]
    for p in range(norb):
        matrix[:, p, :, p] += one
        matrix[p, :, p, :] += one
    matrix = matrix.reshape(norb * norb, -1)
    expected = (
        eigsh(csr_array(matrix * (np.abs(matrix) > 1e-13)), 1, which="SA", tol=1e-12)[0][0]
        + h.ecore
    )
    for method, portable in (("sweep", "0"), ("sweep", "1"), ("greedy", "0")):
        monkeypatch.setenv("CDFCI_PORTABLE", portable)
        assert verified(h, method=method).energy == pytest.approx(expected, abs=1e-9)


def test_the_last_of_128_orbitals():
    rng = np.random.default_rng(0)
    one = np.diag(np.linspace(5, 0, 128)) + 0.05 * rng.normal(size=(128, 128))
    one += one.T
    h = Hamiltonian.from_arrays(one, np.zeros(8256 * 8257 // 2), (128, 1))
    assert verified(h).energy == pytest.approx(one.trace() + np.linalg.eigvalsh(one)[0], abs=1e-9)


@pytest.mark.parametrize(
    ("atoms", "unit", "energy"),
    [(WATER, "angstrom", -76.237444), ("N 0 0 0; N 0 0 2.118", "bohr", -109.27006)],
)
@pytest.mark.slow
def test_greedy_follows_the_authors_program(atoms, unit, energy):
    h = Hamiltonian.from_pyscf(mean_field(atoms, "cc-pvdz", unit=unit))
    result = verified(h, method="greedy", epsilon=0, max_iterations=15_000, multiplicity=1)
    assert (result.status, result.iterations) == ("stopped", 15_000)
    assert result.energy == pytest.approx(energy, abs=1e-4)


def chain(atoms, spacing):
    return model_of(
        mean_field("; ".join(f"H 0 0 {n * spacing}" for n in range(atoms)), symmetry=False)
    )


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(lambda: hubbard(10, 8, ring=False), marks=pytest.mark.slow),
        lambda: hubbard(8, 8, (3, 3)),
        lambda: chain(8, 2.0),
        lambda: chain(8, 2.5),
    ],
    ids=["open chain", "doped ring", "H8 at 2.0", "H8 at 2.5"],
)
@pytest.mark.parametrize("switch", ["auto", pytest.param("never", marks=pytest.mark.slow)])
def test_converged_means_within_the_tolerance_under_strong_correlation(model, switch):
    model = model()
    exact = lanczos_energy(model)
    for tolerance in (1e-2, 1e-4, 1e-6):
        result = solve(model.hamiltonian(), tolerance=tolerance, whole_space=switch)
        assert result.status == "converged"
        assert -1e-10 < result.energy - exact <= tolerance


@pytest.mark.filterwarnings("ignore:another state")
@pytest.mark.slow
def test_a_state_that_mixes_with_the_next_is_not_called_converged():
    exact = -4.6808913207  # from lanczos_energy, which takes a minute
    result = solve(chain(10, 2.5).hamiltonian(), tolerance=3e-3, whole_space="never")
    assert result.status == "converged"
    assert -1e-9 < result.energy - exact <= 3e-3


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_converged_means_within_the_tolerance_of_the_published_energy(tolerance):
    result = solve(Hamiltonian.from_pyscf(mean_field(WATER, "cc-pvdz")), tolerance=tolerance)
    assert (result.irrep, result.warnings) == ("A1", ())
    assert 0 < result.energy + 76.2418601 <= result.estimated_error <= tolerance


@METHODS
def test_limits_that_the_user_sets(method):
    h = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g"))
    reached = verified(h, method=method, target_energy=-76.12)
    assert reached.status == "stopped"
    assert -76.122 < reached.energy <= -76.12
    assert solve(
        h, method=method, max_iterations=3000, irrep="A1", multiplicity=1
    ).iterations == pytest.approx(3000, rel=0.1)


@pytest.mark.filterwarnings("ignore:.*no longer falls")
@METHODS
def test_a_coarse_epsilon_is_never_called_converged(method):
    mf = mean_field("Li 0 0 0; H 0 0 1.6", "cc-pvdz")
    result = verified(Hamiltonian.from_pyscf(mf), method=method, epsilon=1e-2, tolerance=1e-7)
    error = result.energy - solve(Hamiltonian.from_pyscf(mf), tolerance=1e-9).energy
    assert result.status == ("converged" if error <= 1e-7 else "stopped")


def test_thousands_of_equal_contributions_do_not_stall_the_selection():
    norb, rows = 24, pair_index(24, True)
    eri = np.zeros((300, 300))
    moves = rows[np.ix_(range(6), range(6, norb))].ravel()
    eri[np.ix_(moves, moves)] = 2e-3
    h = Hamiltonian.from_arrays(np.diag(0.2 * (np.arange(norb) >= 6)), eri, 12)
    start = {"alpha": [1, 2, 3, 4, 5, 6], "beta": [1, 2, 3, 4, 5, 6]}
    result = solve(h, determinant=start, target_energy=-0.02, max_iterations=40_000)
    assert result.energy < -0.02


def test_options_are_checked():
    h = random_model(0, 3, (1, 1)).hamiltonian()
    with pytest.raises(InputError, match="nearest is tolerance"):
        solve(h, tol=1e-3)
    with pytest.raises(InputError, match=r"0\.001 GB cannot hold the integrals"):
        solve(h, memory="1 MB")
