import numpy as np
import pytest
from support.molecules import WATER, mean_field
from support.twins import random_model

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.runtime.engine import Engine


@pytest.mark.filterwarnings("ignore:.*too close")
@pytest.mark.parametrize(
    ("nelec", "options"), [((3, 3), {}), ((4, 3), {"count": 2}), ((4, 4), {"method": "greedy"})]
)
def test_the_correction_is_the_dense_one(nelec, options):
    model = random_model(1, 7, nelec, strength=0.05)
    model.h1e[0][...] += np.diag(np.arange(7.0))
    steps = 100 if options.get("method") else 1
    calculation = Calculation(
        model.hamiltonian(),
        settings_from({"pt2": True, "max_iterations": steps} | options),
        Engine(2, 10**10),
    )
    result = conclude(calculation, calculation.run())
    matrix, row_of = model.matrix(), {key.tobytes(): row for row, key in enumerate(model.keys())}
    for state, root in zip(result.states, calculation.method.roots(), strict=True):
        psi, c = root.psi, np.zeros(len(matrix))
        for key, value in zip(psi.space.keys(), psi.c[:, root.column], strict=True):
            is_pair = psi.parity and (key[0] != key[1]).any()
            c[row_of[key.tobytes()]] = value / np.sqrt(1 + is_pair)
            if is_pair:
                c[row_of[key[::-1].tobytes()]] = psi.parity * value / np.sqrt(2)
        energy = c @ matrix @ c
        correction = np.sum(((matrix @ c) ** 2 / (energy - matrix.diagonal()))[c == 0])
        assert correction < -1e-6
        assert (state.energy, state.pt2.correction) == pytest.approx(
            (energy, correction), abs=1e-10
        )


@pytest.mark.filterwarnings("ignore:.*before its probes")
def test_screening_stays_within_its_bound():
    h = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g"))
    options = {"pt2": True, "max_iterations": 0, "irrep": "A1", "multiplicity": 1}
    exact = solve(h, pt2_epsilon=0, **options).pt2
    for epsilon in (1e-4, 1e-5):
        screened = solve(h, pt2_epsilon=epsilon, **options).pt2
        assert screened.epsilon == epsilon
        assert 0 < abs(screened.correction - exact.correction) <= screened.screening_error


@pytest.mark.parametrize(
    ("atoms", "unit", "tolerance", "published"),
    [
        (WATER, "angstrom", 1e-4, -76.2418601),
        ("C 0 0 0; C 0 0 1.24253", "angstrom", 3e-4, -75.7319604),
        ("N 0 0 0; N 0 0 2.118", "bohr", 3e-4, -109.2821727),
        ("N 0 0 0; N 0 0 4.2", "bohr", 2e-3, -108.9701316),
    ],
)
def test_the_uncertainty_covers_the_published_energy(atoms, unit, tolerance, published):
    h = Hamiltonian.from_pyscf(mean_field(atoms, "cc-pvdz", unit=unit))
    result = solve(
        h, pt2=True, tolerance=tolerance, multiplicity=1, irrep="A1" if atoms == WATER else "Ag"
    )
    assert result.status == "converged"
    assert (
        abs(result.pt2.extrapolated - published)
        <= result.pt2.uncertainty
        <= tolerance
        < result.energy - published
    )


def test_a_resumed_run_keeps_the_correction_that_it_has():
    h = Hamiltonian.from_pyscf(mean_field(WATER, "cc-pvdz"))
    settings = settings_from({"pt2": True, "irrep": "A1", "multiplicity": 1})
    first = Calculation(h, settings, Engine(2, 10**10))
    while not (sector := first.method.roots()[0].sector).candidates or sector.psi.size < 10_000:
        first.method.advance(Goal(1e-6, pt2=True))
    level, engine = sector.levels[-1], Engine(2, 10**10)
    resumed = Calculation(h, settings, engine, first.saved())
    correction = conclude(resumed, "stopped").pt2.correction
    assert engine.outside_entries == 0
    assert correction == pytest.approx(-level.outside[0], abs=1e-12)
    for _ in range(2):
        resumed.method.advance(Goal(1e-6, pt2=True))
    sector = resumed.method.roots()[0].sector
    assert sector.levels[-1] == level
    assert sector.psi.size > 2 * level.size
