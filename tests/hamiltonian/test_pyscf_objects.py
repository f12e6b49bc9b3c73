"""`from_pyscf` and `from_arrays`, against PySCF's own energies."""

import numpy as np
import pytest
from pyscf import dft, fci, gto, mcscf, scf
from pyscf.pbc import gto as cells
from pyscf.pbc import scf as periodic
from support.molecules import METHYLENE, mean_field, model_of, pyscf_fci

from cdfci_hpc import Hamiltonian, InputError, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*degenerate")
LIH = "Li 0 0 0; H 0 0 1.6"


def solved(owner, *window, **options):
    return solve(Hamiltonian.from_pyscf(owner, *window), tolerance=1e-10, **options)


@pytest.mark.parametrize("symmetry", [True, False])
def test_uhf(symmetry):
    rohf = mean_field(METHYLENE, symmetry=symmetry, spin=2)
    uhf = scf.UHF(rohf.mol).run(conv_tol=1e-12)
    ours, restricted = solved(uhf, count=3), solved(rohf, count=3)
    assert ours.energies == pytest.approx(pyscf_fci(model_of(rohf), 3)[0], abs=1e-8)
    assert ours.irrep == ("B1" if symmetry else None)
    for one, other in zip(ours.states, restricted.states, strict=True):
        assert one.dipole_debye == pytest.approx(other.dipole_debye, abs=1e-3)
        assert one.oscillator_strength == pytest.approx(other.oscillator_strength, abs=1e-4)
    frozen = solved(uhf, 1)
    assert frozen.reference_energy == pytest.approx(uhf.e_tot, abs=1e-9)
    assert frozen.energy == pytest.approx(mcscf.UCASCI(uhf, 6, (4, 2)).kernel()[0], abs=1e-8)


@pytest.mark.parametrize("prepare", [lambda mf: mf, lambda mf: mf.density_fit("weigend").run()])
def test_casscf_brings_its_active_space(prepare):
    mc = mcscf.CASSCF(prepare(mean_field(LIH, "6-31g", False)), 5, 2).run(conv_tol=1e-11)
    assert solved(mc).energy == pytest.approx(mc.e_tot, abs=1e-8)


def test_orbitals_of_another_method_serve_the_exact_hamiltonian():
    mol = gto.M(atom=LIH, verbose=0)
    exact = fci.FCI(scf.RHF(mol).run()).kernel()[0]
    for mf in (dft.RKS(mol, xc="b3lyp"), scf.RHF(mol).density_fit()):
        assert solved(mf.run()).energy == pytest.approx(exact, abs=1e-8)
    relativistic = scf.RHF(mol).x2c().run()
    assert solved(relativistic).reference_energy == pytest.approx(relativistic.e_tot, abs=1e-8)


@pytest.mark.parametrize(
    ("exxdiv", "memory", "frozen"), [(None, 1, 0), ("ewald", 1, 1), ("ewald", 4000, 0)]
)
def test_a_cell_at_the_gamma_point(exxdiv, memory, frozen):
    cell = cells.M(
        atom="He 0 0 0; He 0 0 1.4",
        a=3 * np.eye(3),
        basis="gth-dzv",
        pseudo="gth-pade",
        mesh=[15] * 3,
        verbose=0,
    )
    mf = periodic.RHF(cell, exxdiv=exxdiv).set(max_memory=memory).run()
    assert solved(mf, frozen).reference_energy == pytest.approx(mf.e_tot, abs=1e-8)


def test_what_no_hamiltonian_holds_is_refused():
    mol = gto.M(atom=LIH, verbose=0)

    class Shifted(scf.hf.RHF):
        def energy_elec(self, *arguments, **options):
            total, two_body = super().energy_elec(*arguments, **options)
            return total + 1e-3, two_body

    for owner, message in (
        (scf.RHF(mol).PCM().run(), "solvent"),
        (scf.GHF(mol).run(), "GHF"),
        (Shifted(mol).run(), "a term of 1.00e-03"),
        (scf.RHF(mol), "has been run"),
        (mol, "has been run"),
    ):
        with pytest.raises(InputError, match=message):
            Hamiltonian.from_pyscf(owner)


@pytest.mark.parametrize("order", [(0, 2, 1, 3), (0, 2, 3, 1)])
def test_physicists_order(order):
    model = model_of(mean_field(LIH))
    h = Hamiltonian.from_arrays(model.h1e[0], model.eri[0].transpose(order), 4, model.ecore)
    with pytest.warns(match="physicists' order"):
        assert solve(h, tolerance=1e-10).energy == pytest.approx(pyscf_fci(model)[0], abs=1e-8)


def test_arrays_that_only_look_like_it():
    k = np.arange(6)
    p, q, r, s = np.ix_(k, k, k, k)
    assert not Hamiltonian.from_arrays(np.diag(k), 1.0 * ((p - q + r - s) % 6 == 0), 6).notes
    pairing = Hamiltonian.from_arrays(np.diag(k), -1.0 * ((p == r) & (q == s)), 6)
    assert "read in chemists' order" in pairing.notes[0]
    eri = model_of(mean_field(LIH)).eri[0].transpose(0, 2, 1, 3)
    with pytest.raises(InputError, match="antisymmetrised"):
        Hamiltonian.from_arrays(np.eye(6), eri - eri.transpose(0, 1, 3, 2), 4)
