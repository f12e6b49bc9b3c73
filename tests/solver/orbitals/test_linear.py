"""Orbitals with a definite Lz. All that comes back refers to real ones, and is PySCF's there."""

import numpy as np
import pytest
from pyscf import ao2mo, fci
from support.allocations import in_allocations, stop_in_every_task
from support.molecules import WATER, as_array, mean_field

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.commands.main import main
from cdfci_hpc.hamiltonian.axial import in_real_orbitals, with_lz
from cdfci_hpc.hamiltonian.line import generator
from cdfci_hpc.hamiltonian.rotation import rotate
from cdfci_hpc.solver.orbitals import choice
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.orbitals.linear import aligned_natural
from cdfci_hpc.solver.orbitals.plan import Plan
from cdfci_hpc.store import checkpoint


@pytest.fixture
def always_lz(monkeypatch):
    monkeypatch.setattr(choice, "plan_for", lambda *_: Plan((Kind.LZ,), 3, compacts=True))


@pytest.mark.parametrize("atoms", ["N 0 0 0; N 0 0 1.1", "C 0 0 0; O 0.6 0.7 0.7"])
def test_the_generator_has_the_angular_momenta_of_the_basis(atoms):
    h = Hamiltonian.from_pyscf(mean_field(atoms, "cc-pvdz"))
    bare = Hamiltonian.from_arrays(h.one_body[0], h.two_body[0], h.nelec)
    momenta = np.linalg.eigvalsh(1j * generator(bare))
    np.testing.assert_allclose(momenta, np.repeat([-2, -1, 0, 1, 2], [2, 6, 12, 6, 2]), atol=1e-6)

    rotation, axis = aligned_natural(bare, np.diag(np.linspace(2, 0, 28)))
    real = rotate(bare, np.array([rotation] * 2))
    back = in_real_orbitals(with_lz(real, axis, None, 2, lambda: None))
    np.testing.assert_allclose(back.two_body[0], real.two_body[0], atol=1e-9)


@pytest.mark.parametrize(
    "atoms", [WATER, "Ne 0 0 0", "H 1 0 0; H 0 1 0; H -1 0 0; H 0 -1 0; Be 0 0 0"]
)
def test_other_shapes_have_no_axis(atoms):
    assert generator(Hamiltonian.from_pyscf(mean_field(atoms, "6-31g"))) is None


@pytest.mark.parametrize(
    ("atoms", "spin"), [("C 0 0 0; O 0 0 1.13", 0), ("N 0 0 0; H 0 0 1.04", 2)]
)
def test_densities_and_determinants_are_over_real_orbitals(always_lz, atoms, spin, monkeypatch):
    mf, made = mean_field(atoms, "6-31g" if spin else "sto-3g", spin=spin), []
    monkeypatch.setattr(
        "cdfci_hpc.hamiltonian.axial.with_lz", lambda *a: made.append(1) or with_lz(*a)
    )
    result = solve(
        Hamiltonian.from_pyscf(mf),
        orbitals="auto",
        multiplicity=spin + 1,
        tolerance=1e-11,
        density_matrices=True,
    )
    state = result.states[0]
    c, norb, nelec = state.densities.orbitals[0], mf.mol.nao, mf.mol.nelec
    solver = fci.direct_spin1.FCI().set(conv_tol=1e-13)
    energy, vector = solver.kernel(
        c.T @ mf.get_hcore() @ c, ao2mo.full(mf.mol, c), norb, nelec, ecore=mf.energy_nuc()
    )
    assert made and result.energy == pytest.approx(energy, abs=1e-9)
    one, two = solver.make_rdm12s(vector, norb, nelec)
    np.testing.assert_allclose(state.densities.rdm1s, one, atol=2e-5)
    np.testing.assert_allclose(state.densities.rdm2s, two, atol=2e-5)
    np.testing.assert_allclose(
        state.dipole_debye, mf.dip_moment(dm=c @ sum(one) @ c.T, verbose=0), atol=1e-4
    )

    def coefficient(occupation):
        strings = (sum(1 << p for p, x in enumerate(occupation) if x in ("2", s)) for s in "ab")
        return vector[
            tuple(fci.cistring.str2addr(norb, n, s) for n, s in zip(nelec, strings, strict=True))
        ]

    theirs = np.array([coefficient(d.occupation) for d in state.leading_determinants])
    ours = [d.coefficient for d in state.leading_determinants]
    np.testing.assert_allclose(ours, theirs * np.sign(theirs[0]), atol=2e-5)
    np.testing.assert_allclose(np.abs(ours), np.sort(np.abs(vector).ravel())[:-9:-1], atol=2e-5)
    everything, large = state.determinants(), state.determinants(0.01)
    assert abs(np.vdot(as_array(everything, norb, nelec), vector)) == pytest.approx(1, abs=1e-8)
    np.testing.assert_allclose(large.coefficients, everything.coefficients[: len(large)], atol=1e-5)
    assert len(large) == np.count_nonzero(np.abs(vector) > 0.01)
    assert state.term == f"{spin + 1}Sigma{'-' if spin else '+'}"


@pytest.mark.filterwarnings("ignore:.*threads get only")
def test_the_choice_carries_on(always_lz, monkeypatch):
    h = Hamiltonian.from_pyscf(mean_field("N 0 0 0; H 0 0 1.04", "6-31g", spin=2))
    options = {"tolerance": 1e-4, "irrep": "A2", "multiplicity": 3, "orbitals": "auto"}
    expected = solve(h, **options)
    stop_in_every_task(monkeypatch)
    result = in_allocations(h, options, 4)[0]
    assert (result.energy, result.irrep) == (pytest.approx(expected.energy, abs=1e-10), "A2")


def test_exported_integrals_are_real_and_name_the_state(always_lz, tmp_path):
    mf = mean_field("N 0 0 0; H 0 0 1.04", "6-31g", spin=2)
    Hamiltonian.from_pyscf(mf).to_fcidump("nh.fcidump")
    settings = ["orbitals=auto", "state.multiplicity=3", "solver.tolerance=1e-4"]
    assert not main(["run", "nh.fcidump", "--output", "out", *(f"--set={s}" for s in settings)])
    with checkpoint.opened(tmp_path / "out" / checkpoint.NEWEST) as stored:
        assert stored.hamiltonian.axis and not stored.hamiltonian.packed
    assert not main(["fcidump", "out", "real.fcidump"])
    real = Hamiltonian.from_fcidump("real.fcidump")
    assert real.packed and real.stated_irrep == "4"  # A2
    result = solve(real, irrep="4", multiplicity=3, tolerance=1e-9)
    assert result.energy == pytest.approx(fci.FCI(mf).set(wfnsym="A2").kernel()[0], abs=1e-8)
