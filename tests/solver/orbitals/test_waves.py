"""`auto` on lattices."""

import numpy as np
import pytest
from support.models import anderson, hubbard
from support.molecules import WATER, mean_field

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.hamiltonian.lattice import Lattice, sites_of
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.orbitals.waves import in_basis

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_only_models_have_sites():
    assert sites_of(Hamiltonian.from_pyscf(mean_field(WATER))) is None
    impurity = anderson(5, 4.0).scrambled(np.random.default_rng(0)).hamiltonian()
    assert sites_of(impurity).shape == (6, 1) and Lattice.of(impurity) is None


@pytest.mark.parametrize("seed", [None, 1])
def test_the_waves_of_a_square_lattice_are_sparse_and_symmetric(seed):
    model = hubbard(4, 4, 4.0, 14).localized
    h = (model.scrambled(np.random.default_rng(seed)) if seed else model).hamiltonian()
    lattice = Lattice.of(h)
    waves = in_basis(h, lattice, lattice.waves(), Runtime(1, 10**10))
    assert len(lattice.permutations) == 384 and waves.symmetry.order >= 16
    np.testing.assert_allclose(waves.one_body[0], np.diag(np.linalg.eigvalsh(model.h1e)), atol=1e-7)
    assert np.count_nonzero(waves.two_body[0]) < waves.two_body[0].size / 10


@pytest.mark.parametrize("whole_space", ["auto", "never"])
def test_a_doped_lattice_has_pyscfs_energy_and_the_density_of_its_sites(whole_space):
    model = hubbard(2, 4, 2.0, 6).localized
    options = {"orbitals": "auto", "whole_space": whole_space, "density_matrices": True}
    result = solve(model.hamiltonian(), tolerance=1e-7, **options)
    assert result.status == "converged"
    assert result.energy == pytest.approx(model.lowest_energy(), abs=1e-7)
    made = result.states[0].densities
    own = model.rotated(made.orbitals[0])
    energy = (own.h1e * made.rdm1).sum() + (own.eri * made.rdm2).sum() / 2
    assert energy == pytest.approx(result.energy, abs=1e-8)
