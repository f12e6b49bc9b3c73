"""On a metal the lowest determinants lead other states, and second order overshoots by far."""

import numpy as np
import pytest
from support.models import metal_dimer
from support.molecules import WATER, built, mean_field, model_of
from support.twins import hubbard

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.solver.driver import competition
from cdfci_hpc.solver.problem import start

pytestmark = pytest.mark.filterwarnings("ignore:.*too close to call")


def test_the_scf_determinant_is_found_in_any_order_of_the_orbitals():
    mf = mean_field(WATER, "6-31g", symmetry=False)
    model, order = model_of(mf), np.random.default_rng(0).permutation(len(mf.mo_occ))
    h1e, eri = model.h1e[0][np.ix_(order, order)], model.eri[0][np.ix_(*[order] * 4)]
    shell = start.hartree_fock_shell(Hamiltonian.from_arrays(h1e, eri, (5, 5)), 5)
    assert shell.reshape(2, -1).tolist() == [(mf.mo_occ[order] > 0).tolist()] * 2


def test_sites_have_no_scf_determinant():
    assert start.hartree_fock_shell(hubbard(6, 4.0, (3, 3)).hamiltonian(), 3) is None


def chromium(length, frozen_core):
    occupations = "{Ag: 16, B1g: 2, B2g: 4, B3g: 4, Au: 0, B1u: 10, B2u: 6, B3u: 6}"
    settings = f"molecule.occupations={occupations}", f"molecule.frozen_core={frozen_core}"
    return built(f"Cr 0 0 0; Cr 0 0 {length}", "Ahlrichs VDZ", *settings)


@pytest.mark.parametrize(
    ("length", "frozen_core", "without"),
    [(1.68, 18, (competition, "_is_plainly_higher")), (1.5, 0, (start, "hartree_fock_shell"))],
    ids=["among competitors that stay", "with no SCF determinant"],
)
def test_chromium_is_a_closed_shell_singlet(length, frozen_core, without, monkeypatch):
    """Its triplets, which lead at first, end near -2086.29."""
    monkeypatch.setattr(*without, lambda *_: None)
    result = solve(chromium(length, frozen_core), target_energy=-2086.33, max_iterations=3_000_000)
    assert result.energy <= -2086.33
    assert (result.irrep, result.states[0].multiplicity) == ("Ag", 1)


@pytest.mark.filterwarnings("ignore:.*degenerate with the one solved")
@pytest.mark.parametrize(
    ("dimer", "multiplicity"),
    [
        (("Ti", 2.2, 4), 3),
        pytest.param(("Sc", 2.6, 5), None, marks=pytest.mark.slow),
        pytest.param(("Sc", 2.5, 6), 1, marks=pytest.mark.slow),
        pytest.param(("Sc", 2.6, 6), None, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_sector_whose_start_lacks_the_lowest_state_is_not_ruled_out(dimer, multiplicity):
    """A determinant leads the lowest state of another sector, which is 2 to 15 mHa higher."""
    model = metal_dimer(*dimer, ("3d", "4s")).canonical
    named = model.with_spin(multiplicity - 1) if multiplicity else model
    exact = named.lowest_energy(is_of_lowest_spin=bool(multiplicity))
    result = solve(
        model.hamiltonian(), multiplicity=multiplicity, tolerance=1e-3, whole_space="never"
    )
    assert result.status == "converged"
    assert result.limit.energy == pytest.approx(exact, abs=1e-3)
