"""Terms, wherever the molecule's axis lies and whatever its orbitals are."""

import functools
from pathlib import Path

import numpy as np
import pytest
from pyscf import mcscf
from scipy.stats import special_ortho_group
from support.molecules import built, mean_field, model_of, pyscf_fci
from support.processes import cli, result

from cdfci_hpc import Hamiltonian, InputError, solve

pytestmark = pytest.mark.filterwarnings("ignore:another state")
MOLPRO = np.array([1, 4, 6, 7, 8, 5, 3, 2])
"""By PySCF's number in D2h."""
TERMS = {"Pi_g": "E1gx", "Pi_u": "E1ux", "Sigma_u+": "A1u", "Sigma_u-": "A2u", "Delta_u": "E2ux"}


@functools.cache
def nitrogen(wfnsym):
    mc = mcscf.CASCI(mean_field("N 0 0 0; N 0 0 1.1"), 6, 6).fix_spin_(ss=0, shift=1)
    mc.fcisolver.wfnsym = wfnsym
    return mc.kernel()[0]


def active_space(atoms, group):
    mf = mean_field(atoms, symmetry=group)
    mc = mcscf.CASCI(mf, 6, 6)
    h1e, ecore = mc.get_h1eff()
    return h1e, mc.get_h2eff(), 6, ecore, np.array(mf.get_orbsym()[4:])


@pytest.mark.parametrize("numbering", ["PySCF", "Molpro", "Psi4"])
@pytest.mark.parametrize("end", ["1.1 0 0", "0 1.1 0", "0 0 1.1"])
def test_any_axis_in_any_numbering(end, numbering):
    *integrals, labels = active_space(f"N 0 0 0; N {end}", "D2h")
    labels = {"PySCF": labels, "Molpro": MOLPRO[labels], "Psi4": labels + 1}[numbering]
    h = Hamiltonian.from_arrays(*integrals, labels.tolist())
    for term, wfnsym in TERMS.items():
        found = solve(h, irrep=term, multiplicity=1)
        assert found.energy == pytest.approx(nitrogen(wfnsym), abs=1e-6), term


def test_a_c2v_across_the_axis_is_refused():
    *integrals, labels = active_space("N 0 0 0; N 0 0 1.1", "D2h")
    in_c2v = np.array([0, 3, 2, 1, 1, 2, 3, 0])[labels]  # about x
    with pytest.raises(InputError, match="C2v whose axis is the molecule's"):
        solve(Hamiltonian.from_arrays(*integrals, in_c2v.tolist()), irrep="Sigma-")


def test_sigma_orbitals_alone():
    model = model_of(mean_field("H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3"))
    given = model.h1e[0], model.eri[0], 4, model.ecore
    found = solve(Hamiltonian.from_arrays(*given, [1, 5, 1, 5]), irrep="Sigma_g+", multiplicity=1)
    assert found.energy == pytest.approx(pyscf_fci(model)[0], abs=1e-8)
    assert found.states[0].term == "1Sigma_g+"
    with pytest.raises(InputError, match="no pi pair"):
        solve(Hamiltonian.from_arrays(*given, [1, 1, 1, 1]), irrep="Sigma+")


@pytest.mark.parametrize("decimals", [6, 5, 4])
@pytest.mark.parametrize(
    ("chain", "term"),
    [({"H": -1.06, "C": 0, "N": 1.15}, "Sigma+"), ({"H1": -1.3, "Be": 0, "H2": 1.3}, "Sigma_g+")],
)
def test_rounded_coordinates_in_any_orientation(chain, term, decimals):
    def energy(axis, origin):
        places = {name: np.round(origin + z * axis, decimals) for name, z in chain.items()}
        atoms = "; ".join(f"{name} {x} {y} {z}" for name, (x, y, z) in places.items())
        h = built(atoms, "sto-3g", f"state.irrep={term}", "molecule.frozen_core=1")
        return solve(Hamiltonian(**vars(h)), irrep=term, multiplicity=1).energy

    tilted = energy(*special_ortho_group.rvs(3, random_state=decimals)[:2])
    assert tilted == pytest.approx(energy(np.eye(3)[2], 0), abs=2e-6 + 10.0**-decimals / 2)


def test_a_bent_molecule_is_told_how_far_it_is_from_a_line():
    with pytest.raises(InputError, match=r"atom 2 is 0\.0067 angstrom off the line"):
        built("H 0 0 -1.3; Be 0 0.01 0; H 0 0 1.3", "sto-3g", "state.irrep=Sigma_g+")


def test_casscf_with_cartesian_functions():
    Path("job.yaml").write_text(
        "molecule: {atoms: N 0 0 0; N 0 0 1.1, basis: 6-31G*, cartesian: true, frozen_core: 4, "
        "active: 6}\norbitals: casscf\nstate: {irrep: Sigma_g+, multiplicity: 1}"
    )
    cli("run", "job.yaml")
    expected = mcscf.CASSCF(mean_field("N 0 0 0; N 0 0 1.1", "6-31g*", cart=True), 6, 6).kernel()[0]
    assert result("job.out")["energy"] == pytest.approx(expected, abs=2e-6)
