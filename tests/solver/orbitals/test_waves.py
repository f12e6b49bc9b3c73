"""`auto` on lattices."""

import numpy as np
import pytest
from support.models import anderson, hubbard
from support.molecules import WATER, mean_field

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.hamiltonian.lattice import Lattice, sites_of
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.moments import choice
from cdfci_hpc.solver.orbitals.waves import in_basis, in_plane_waves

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


@pytest.mark.parametrize("shape", [(1, 10, 2.0, 10), (3, 3, 1.5, 10), (3, 4, 2.0, 2)])
def test_a_closed_shell_is_solved_in_plane_waves_and_reported_in_real_ones(shape, monkeypatch):
    model, made = hubbard(*shape).localized.scrambled(np.random.default_rng(2)), []
    monkeypatch.setattr(
        choice, "in_plane_waves", lambda *given: made.append(in_plane_waves(*given)) or made[0]
    )
    options = {"orbitals": "auto", "whole_space": "never", "density_matrices": True}
    result = solve(model.hamiltonian(), tolerance=1e-6, **options)
    assert np.count_nonzero(made[0].two_body[0]) == len(model.h1e) ** 3
    assert result.energy == pytest.approx(model.lowest_energy(), abs=1e-6)
    real = result.states[0].densities
    own = model.rotated(real.orbitals[0])
    energy = (own.h1e * real.rdm1).sum() + (own.eri * real.rdm2).sum() / 2
    assert energy == pytest.approx(result.energy, abs=1e-8)


def test_an_open_shell_of_waves_stays_real():
    h, runtime = hubbard(1, 8, 2.0, 8).localized.hamiltonian(), Runtime(1, 10**10)
    h = in_basis(h, Lattice.of(h), Lattice.of(h).waves(), runtime)
    assert in_plane_waves(h, Lattice.of(h), np.array([np.arange(8) < 4] * 2), runtime) is None
