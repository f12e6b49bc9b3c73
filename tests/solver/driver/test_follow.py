"""A state that is followed by its overlap, against all eigenvectors of the dense matrix."""

import numpy as np
import pytest
from pyscf import fci
from support.molecules import WATER, as_array, mean_field, model_of, run_job

from cdfci_hpc import Hamiltonian, InputError, solve


def nearest(mf, start):
    """The energy of the eigenvector that has most of the start, and how much."""
    model = model_of(mf)
    order, matrix = fci.direct_spin1.pspace(
        model.h1e[0], model.eri[0], model.norb, model.nelec, np=10**4
    )
    energies, vectors = np.linalg.eigh(matrix)
    wanted = as_array(start, model.norb, model.nelec).ravel()[order]
    weights = (wanted @ vectors) ** 2 / (wanted @ wanted)
    return energies[weights.argmax()] + model.ecore, weights.max()


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
@pytest.mark.parametrize(
    ("atoms", "basis", "options", "start"),
    [
        (WATER, "sto-3g", {"charge": 1, "spin": 1}, [(1, range(5), range(1, 5))]),
        (WATER, "sto-3g", {}, [(1, range(5), range(1, 6)), (1, range(1, 6), range(5))]),
        (WATER, "sto-3g", {}, [(1, range(5), range(1, 6)), (-1, range(1, 6), range(5))]),
        ("Li 0 0 0; H 0 0 1.6", "6-31g", {"charge": 1, "spin": 1}, [(1, (0, 1), (1,))]),
    ],
)
def test_the_state_with_most_of_the_start(atoms, basis, options, start, tolerance):
    mf = mean_field(atoms, basis, False, **options)
    energy, weight = nearest(mf, start)
    found = solve(Hamiltonian.from_pyscf(mf), start=start, follow=True, tolerance=tolerance)
    assert weight > 0.5 and (found.status, found.warnings) == ("converged", ())
    assert abs(found.energy - energy) <= max(found.limit.uncertainty, 1e-10) <= tolerance


def test_a_start_that_no_state_has_half_of_does_not_converge():
    h = Hamiltonian.from_pyscf(mean_field("Be 0 0 0; H 0 0 1.3; H 0 0.2 -1.4"))
    with pytest.warns(UserWarning, match="holds only 2.% of the start"):
        assert solve(h, start=[((0, 1, 3), (0, 1, 3))], follow=True).status == "stopped"


def test_a_core_hole_in_a_job_resumes():
    state = {"determinant": {"alpha": [1, 2, 3, 4, 5], "beta": [2, 3, 4, 5]}, "follow": True}
    molecule = {"basis": "sto-3g", "charge": 1}
    first = run_job(WATER, molecule, state=state, solver={"max_iterations": 100})
    second = run_job(WATER, molecule, state=state, solver={"tolerance": 1e-9})
    wanted = nearest(mean_field(WATER, charge=1, spin=1), [(1, range(5), range(1, 5))])[0]
    assert (first["status"], second["status"]) == ("stopped", "converged")
    assert second["energy"] == pytest.approx(wanted, abs=1e-8)
    with pytest.raises(InputError, match=r"state\.follow was true"):
        run_job(WATER, molecule, state=state | {"follow": False})


@pytest.mark.parametrize(
    ("options", "cause"), [({}, "needs state.determinant"), ({"pt2": True}, "without pt2")]
)
def test_what_cannot_be_followed(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(Hamiltonian.from_pyscf(mean_field(WATER)), follow=True, **options)
