"""Results that are right as asked, and probably not what was meant."""

import pytest
from pyscf import gto, mcscf, scf
from support.molecules import METHYLENE, WATER, built, mean_field

from cdfci_hpc import Hamiltonian, solve

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_core_hole_that_collapses():
    h = Hamiltonian.from_pyscf(mean_field(WATER, charge=1, spin=1))
    for beta, is_lost in (([2, 3, 4, 5], True), ([1, 2, 3, 4], False)):
        named = solve(h, determinant={"alpha": [1, 2, 3, 4, 5], "beta": beta})
        started = solve(h, start=[(range(5), [p - 1 for p in beta])])
        assert any("of state.determinant" in text for text in named.warnings) == is_lost
        assert any("of the start" in text for text in started.warnings) == is_lost


@pytest.mark.parametrize(
    ("settings", "is_told"),
    [
        (["molecule.frozen_core=1"], True),
        (["molecule.active=6"], True),
        (["molecule.frozen_core=1", "state.multiplicity=3"], False),
        ([], False),
    ],
)
def test_a_window_from_an_scf_of_another_spin(settings, is_told):
    result = solve(Hamiltonian(**vars(built(METHYLENE, "sto-3g", *settings))))
    assert result.states[0].multiplicity == 3
    assert any("state.multiplicity: 3" in text for text in result.warnings) == is_told


def test_a_window_from_an_scf_that_has_not_converged():
    mf = scf.RHF(gto.M(atom=WATER, verbose=0)).run(max_cycle=1)
    for given in ((mf, 1), (mf, 0, 6), (mcscf.CASCI(mf, 4, 4),)):
        assert "and so the energy" in solve(Hamiltonian.from_pyscf(*given)).warnings[0]
    assert "not change a full CI energy" in solve(Hamiltonian.from_pyscf(mf)).warnings[0]
