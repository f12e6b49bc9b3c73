import numpy as np
import pytest
from support.molecules import WATER, mean_field
from support.twins import random_model

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.runtime.interrupts import Supervisor
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.ci.selected.selection import Selection, SelectionRequest
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.pt2 import sampling
from cdfci_hpc.store import calculations

SINGLET = {"irrep": "A1", "multiplicity": 1}
WATER_LIMIT = -76.2418601


@pytest.fixture(scope="module")
def water():
    return Hamiltonian.from_pyscf(mean_field(WATER, "cc-pvdz"))


def calculation_of(h, saved=None, threads=2, **options):
    given = h, settings_from(SINGLET | options), Runtime(threads, 10**10)
    return calculations.restored(*given, saved) if saved else Calculation(*given)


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
        Runtime(2, 10**10),
    )
    result = conclude(calculation, calculation.run())
    matrix, row_of = model.matrix(), {key.tobytes(): row for row, key in enumerate(model.keys())}
    for state, root in zip(result.states, calculation.method.roots(), strict=True):
        psi, c = root.psi, np.zeros(len(matrix))
        for key, value in zip(psi.space.keys(), psi.c[:, root.column], strict=True):
            is_pair = psi.spin_flip and (key[0] != key[1]).any()
            c[row_of[key.tobytes()]] = value / np.sqrt(1 + is_pair)
            if is_pair:
                c[row_of[key[::-1].tobytes()]] = psi.spin_flip * value / np.sqrt(2)
        energy = c @ matrix @ c
        correction = np.sum(((matrix @ c) ** 2 / (energy - matrix.diagonal()))[c == 0])
        assert correction < -1e-6
        assert (state.energy, state.pt2.correction) == pytest.approx(
            (energy, correction), abs=1e-10
        )


@pytest.mark.filterwarnings("ignore:.*before it had compared", "ignore:.*not extrapolated")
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
        (WATER, "angstrom", 1e-4, WATER_LIMIT),
        ("C 0 0 0; C 0 0 1.24253", "angstrom", 3e-4, -75.7319604),
        ("N 0 0 0; N 0 0 2.118", "bohr", 3e-4, -109.2821727),
        ("N 0 0 0; N 0 0 4.2", "bohr", 2e-3, -108.9701316),
    ],
)
@pytest.mark.slow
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


def test_a_resumed_run_keeps_the_correction_that_it_has(water):
    h, settings = water, settings_from(SINGLET | {"pt2": True})
    first = Calculation(h, settings, Runtime(2, 10**10))
    while not (sector := first.method.roots()[0].sector).candidates or sector.psi.size < 10_000:
        first.method.advance(Goal(1e-6, pt2=True))
    last, runtime = sector.history[-1], Runtime(2, 10**10)
    resumed = calculations.restored(h, settings, runtime, calculations.stored(first))
    correction = conclude(resumed, "converged").pt2.correction
    assert runtime.count_external() == 0
    assert correction == pytest.approx(-last.external[0], abs=1e-12)
    for _ in range(2):
        resumed.method.advance(Goal(1e-6, pt2=True))
    sector = resumed.method.roots()[0].sector
    assert sector.history[-1] == last
    assert sector.psi.size > 2 * last.size


@pytest.mark.parametrize("falls_short", [False, True])
def test_the_stated_standard_error_is_the_scatter_about_the_exact_sum(water, falls_short):
    (calculation := calculation_of(water, max_iterations=4000)).run()
    (sector := calculation.method.roots()[0].sector).keep_states(1)
    psi, wanted, found = sector.psi, np.array([1e-4]), []
    exact = Selection(psi, SelectionRequest(0.0, exact=True)).run().pt2
    averaged = 0
    for seed in range(1, 61):
        request = sampling.first_round(seed, exact, lambda _: wanted)
        while request:
            (done := Selection(psi, request)).run()
            sample = sampling.Sample.of(done)
            is_first, is_averaged = request.seed % 4 == 0, bool(request.earlier)
            aim = wanted * (1.5 if falls_short and is_first else 1)
            request = sampling.next_round(done, lambda _, aim=aim: aim)
        averaged += is_averaged
        assert wanted / 3 < sample.standard_error <= wanted
        found.append((sample.pt2 - exact) / sample.standard_error)
    assert averaged > 30 or not falls_short
    assert abs(np.mean(found)) < 3 / np.sqrt(len(found))
    assert 0.75 < np.std(found) < 1.25


def test_a_sampled_correction_is_the_same_on_any_threads_and_near_the_whole_sum(water):
    (plain := calculation_of(water, max_iterations=20_000)).run()
    one, two, whole = (
        conclude(
            calculation_of(water, calculations.stored(plain), pt2=True, **options), "stopped"
        ).pt2
        for options in ({"threads": 1}, {"threads": 2}, {"pt2_epsilon": 0})
    )
    assert (one.total, one.standard_error) == pytest.approx(
        (two.total, two.standard_error), abs=1e-13
    )
    assert (one.epsilon, whole.standard_error) == (0, 0)
    assert 0 < abs(one.total - whole.total) < 4 * one.standard_error < abs(one.correction) / 165


def test_a_stored_run_grows_the_stages_that_it_lacks(water):
    (plain := calculation_of(water, tolerance=1.5e-3)).run()
    result = conclude(calculation_of(water, calculations.stored(plain), pt2=True), "stopped")
    pt2, sizes = result.pt2, [stage.coefficients for stage in result.pt2.stages]
    assert (pt2.variational_energy, pt2.determinants) == (result.energy, result.determinants)
    assert len(sizes) >= 3
    assert 2 < sizes[-1] / sizes[-2] < 6.1
    assert abs(pt2.extrapolated - WATER_LIMIT) < pt2.uncertainty < abs(pt2.correction) / 4


def test_an_earlier_stage_is_named_when_a_run_ends_before_the_next(water):
    calculation = calculation_of(water, pt2=True)
    while not (sector := calculation.method.roots()[0].sector).schedule.iterations or (
        sector.psi.size < 30_000
    ):
        calculation.method.advance(calculation.goal())
    calculation.is_cut_short = True
    with calculation.runtime.interrupts.supervised(Supervisor(), time_limit=0.0):
        result = conclude(calculation, "stopped")
    pt2 = result.pt2
    assert pt2.determinants == pt2.stages[-1].determinants < result.determinants / 2
    assert pt2.variational_energy + pt2.correction == pytest.approx(pt2.total, abs=1e-12)
    assert pt2.variational_energy > result.energy > pt2.extrapolated


def test_too_few_stages_give_no_limit_and_say_so(water):
    with pytest.warns(UserWarning, match="not extrapolated"):
        pt2 = solve(water, pt2=True, max_iterations=3000, **SINGLET).pt2
    assert pt2.correction < -1e-3
    assert (pt2.extrapolated, pt2.uncertainty) == (None, None)
