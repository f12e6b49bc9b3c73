"""Partners by symmetry are one term: one is solved, and the degeneracy is reported."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci, gto, mcscf, scf
from support.models import Model, hubbard
from support.molecules import WATER, mean_field

from cdfci_hpc import Hamiltonian, load, solve
from cdfci_hpc.hamiltonian.operations import irrep_maps, operations_of
from cdfci_hpc.hamiltonian.pairs import coulomb

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*threads get only")

HYDROXYL = "O 0 0 0; H 0 0 0.97"
TETRAHEDRON = "C 0 0 0; H .63 .63 .63; H -.63 -.63 .63; H .63 -.63 -.63; H -.63 .63 -.63"
TRIANGLE = [("H", (np.cos(n * 2 * np.pi / 3), np.sin(n * 2 * np.pi / 3), 0)) for n in range(3)]


def molecule(atoms, basis="sto-3g", frozen=0, **options):
    mf = scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0, **options)).run()
    return Hamiltonian.from_pyscf(mf, frozen)


@pytest.mark.parametrize(
    ("atoms", "options", "degeneracy"),
    [
        (WATER, {"symmetry": True}, 1),
        (HYDROXYL, {"spin": 1, "symmetry": "C2v", "frozen": 1, "basis": "6-31g"}, 2),
        (HYDROXYL, {"spin": 1}, 2),
        ("N 0 0 0", {"spin": 3, "symmetry": "D2h", "basis": "6-31g"}, 1),
        (
            "O 0 0 0",
            {"spin": 2, "symmetry": "D2h", "basis": "6-31g*", "cart": True, "frozen": 1},
            3,
        ),
        ("Sc 0 0 0", {"spin": 1, "symmetry": "D2h", "basis": "6-31g", "frozen": 9}, 5),
        (TETRAHEDRON, {"charge": 1, "spin": 1, "symmetry": True}, 3),
        (TRIANGLE, {"spin": 1, "symmetry": True, "basis": "cc-pvdz"}, 2),
    ],
)
def test_the_degeneracy_of_a_known_term_is_reported_with_no_warning(atoms, options, degeneracy):
    result = solve(molecule(atoms, **options), tolerance=1e-5)
    assert (result.status, result.states[0].degeneracy) == ("converged", degeneracy)


def test_the_energy_is_that_of_the_lowest_partner(tmp_path):
    mf = mean_field(HYDROXYL, spin=1, symmetry="C2v")
    Hamiltonian.from_pyscf(mf).to_fcidump(tmp_path / "oh")
    solve(Hamiltonian.from_fcidump(tmp_path / "oh"), tolerance=1e-9, output=tmp_path / "out")
    result = load(tmp_path / "out")
    assert result.states[0].degeneracy == 2
    assert result.energy == pytest.approx(fci.FCI(mf).kernel()[0], abs=1e-8)


@pytest.mark.parametrize(
    ("atoms", "basis", "spin", "window", "multiplicity"),
    [
        ("B 0 0 0; C 0 0 1.68", "6-31g", 1, (2, 12), 6),
        ("Cl 0 0 0", "6-31g", 1, (5, 8), 4),
        ("Fe 0 0 0", "sto-3g", 4, (9, 9), 7),
        pytest.param("Co 0 0 0", "sto-3g", 3, (9, 9), 4, marks=pytest.mark.slow),
    ],
)
def test_a_term_that_an_open_shell_scf_parts_gives_its_lowest_partner(
    atoms, basis, spin, window, multiplicity
):
    """By its frozen core, or by the empty orbitals that the active space leaves out."""
    group = "C2v" if ";" in atoms else "D2h"
    mf = scf.RHF(gto.M(atom=atoms, basis=basis, spin=spin, symmetry=group, verbose=0)).run()
    frozen, norb = window
    cas = mcscf.CASCI(mf, norb, mf.mol.nelectron - 2 * frozen, ncore=frozen)
    h1e, ecore = cas.get_h1eff()
    model = Model(h1e, cas.get_h2eff(), cas.nelecas, ecore).with_spin(multiplicity - 1)
    h = Hamiltonian.from_pyscf(mf, frozen, norb)
    with warnings.catch_warnings(action="ignore"):
        results = [
            solve(h, multiplicity=multiplicity, tolerance=1e-6, whole_space=kind)
            for kind in ("auto", "never")
        ]
    exact = pytest.approx(model.lowest_energy(is_of_lowest_spin=True), abs=1e-6)
    assert [(result.status, result.energy) for result in results] == [("converged", exact)] * 2


def test_an_active_space_with_half_of_a_pi_pair_has_no_axial_symmetry():
    mf = mean_field("N 0 0 0; N 0 0 1.1", symmetry="D2h")
    halved, whole = (operations_of(Hamiltonian.from_pyscf(mf, 2, norb)) for norb in (6, 7))
    assert halved.splitting > 1 and whole.splitting < 1e-8


def test_a_partner_costs_next_to_nothing():
    h = molecule(HYDROXYL, "cc-pvdz", 1, spin=1, symmetry="C2v")
    free = solve(h, tolerance=2e-4)
    named = solve(h, tolerance=2e-4, irrep=free.irrep)
    assert free.energy == pytest.approx(named.energy, abs=1e-4)
    assert free.iterations < 1.3 * named.iterations


def test_several_states_still_count_each_partner():
    result = solve(molecule("C 0 0 0", "6-31g", 1, spin=2, symmetry="D2h"), count=4)
    assert np.ptp(result.energies[:3]) < 2e-5 < result.energies[3] - result.energies[2]


def test_a_field_or_a_bent_geometry_is_not_taken_for_a_symmetry():
    mf = scf.RHF(gto.M(atom="O 0 0 0", basis="6-31g", spin=2, verbose=0))
    field = mf.get_hcore() + 1e-3 * mf.mol.intor("int1e_r")[0]
    mf.get_hcore = lambda *_: field
    assert Hamiltonian.from_pyscf(mf.run()).operations is None
    bent = [("H", (1.0005, 0, 0)), *TRIANGLE[1:]]
    operations = molecule(bent, spin=1).operations
    assert not len(operations.generators) or operations.splitting > 1e-5


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([(1, 6), (2, 4), (3, 3)]))
def test_a_lattice_shows_its_symmetry_in_any_orbitals(seed, shape):
    rng = np.random.default_rng(seed)
    h = hubbard(*shape, 4.0, 4).localized.scrambled(rng).hamiltonian()
    probe = np.cov(rng.normal(size=(h.norb, 20)))
    generators = operations_of(h).generators
    assert any(not np.allclose(u, np.eye(h.norb)) for u in generators)
    for u in generators:
        np.testing.assert_allclose(u.T @ h.one_body[0] @ u, h.one_body[0], atol=1e-7)
        turned = coulomb(h.two_body[0], u @ probe @ u.T)
        np.testing.assert_allclose(u.T @ turned @ u, coulomb(h.two_body[0], probe), atol=1e-7)


def test_an_axis_maps_the_irreps_of_x_and_y_onto_each_other():
    h = molecule("N 0 0 0; N 0 0 1.1", symmetry="D2h")
    names, irreps = h.symmetry.names, h.symmetry.irreps
    maps = irrep_maps(h.operations, irreps)
    assert {m[irreps.index(names["B2u"])] for m in maps} == {names["B2u"], names["B3u"]}
    assert {m[irreps.index(names["B1u"])] for m in maps} == {names["B1u"]}
