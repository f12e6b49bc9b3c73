"""What a run says of its own future."""

import dataclasses
import json
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.molecules import WATER, mean_field
from support.processes import cli

from cdfci_hpc import Hamiltonian, figures, load, solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.report.status import describe
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.runtime.task import Activity
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.driver.pace import Allowance, Pace
from cdfci_hpc.solver.driver.trend import Trend, expected_growth
from cdfci_hpc.solver.error_estimate import MacroIteration
from cdfci_hpc.solver.forecasting import forecast_of
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.pt2.extrapolation import uncertainty
from cdfci_hpc.solver.tuning import Forecasting
from cdfci_hpc.store.activity import write_activity

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OZONE = "O 0 0 0; O 0 1.09 0.67; O 0 -1.09 0.67"


def history_of(sizes, second_orders):
    return [
        MacroIteration(int(n), [0.0], [x], [0.0], [0.0], [1.0], None, 0.0, [0.9], error=[1.1 * x])
        for n, x in zip(sizes, second_orders, strict=True)
    ]


@given(st.floats(0.2, 1.5), st.floats(1e-4, 0.3), st.floats(1.0, 1e4), st.booleans())
def test_the_growth_to_a_tolerance_is_the_inverse_of_what_a_growth_reaches(decay, x, growth, pt2):
    sizes = 1e4 * 3.0 ** np.arange(4)
    trend = Trend.of(history_of(sizes, x * (sizes / sizes[-1]) ** -decay), 0)
    assert trend.growth_to(trend.reached_after(growth, pt2), pt2) == pytest.approx(growth, rel=0.01)
    assert trend.reached_after(growth, True) < trend.reached_after(growth, False)


@given(st.floats(1.0, 3.0))
def test_the_forecast_starts_from_the_uncertainty_of_a_settled_fit(slope):
    sizes, gains = 1e4 * 3.0 ** np.arange(5), 0.03 / 1.5 ** np.arange(5)
    history = [
        dataclasses.replace(
            m,
            energy=[slope * x],
            error=[1.1 * slope * x],
            standard_error=[0.0],
            signatures=[{"1": 1.0}],
        )
        for m, x in zip(history_of(sizes, gains), gains, strict=True)
    ]
    assert Trend.of(history, 0).reached_after(1, True) == pytest.approx(uncertainty(history, 0))


@pytest.mark.parametrize(("pt2", "tolerance"), [(False, 3e-4), (True, 2e-5)])
def test_a_pilot_foresees_the_determinants(tmp_path, pt2, tolerance):
    h = Hamiltonian.from_pyscf(mean_field("F 0 0 0; H 0 0 0.92", "cc-pvdz"))
    options = {"tolerance": tolerance / 10, "multiplicity": 1, "pt2": pt2, "whole_space": "never"}
    whole = solve(h, **options)
    pilot = solve(h, max_iterations=whole.iterations // 4, output=tmp_path, **options)
    assert whole.forecast is None and pilot.determinants < whole.determinants / 3
    assert 0.5 < pilot.forecast.determinants / whole.determinants < 2
    assert pilot.forecast.with_pt2.determinants < pilot.forecast.without_pt2.determinants
    assert load(tmp_path).forecast == pilot.forecast
    assert json.loads((tmp_path / "result.json").read_text())["forecast"]["seconds"] > 0
    assert "without PT2" in describe(tmp_path)

    (tmp_path / "result.json").unlink()
    assert "too early to tell" in describe(tmp_path)
    write_activity(tmp_path, None, dataclasses.replace(pilot.forecast, seconds=6e19))
    assert describe(tmp_path).endswith("time left: over 1,000 years")


def test_the_independent_run_is_foreseen_and_named(monkeypatch):
    """Each macro-iteration is taken to last a second."""
    monkeypatch.setattr(Pace, "scaled", lambda self, size: Pace(size, 1.0, 0.0))
    monkeypatch.setattr(Runtime, "activity", Activity("PT2", 0.5, None))
    h = Hamiltonian.from_pyscf(mean_field("N 0 0 0; N 0 0 2.4", "6-31g"), frozen_core=2)
    asked = {"multiplicity": 1, "irrep": "Ag", "whole_space": "never", "orbitals": "canonical"}
    settings = settings_from(asked | {"tolerance": 2e-4, "pt2": True})
    calculation, left = Calculation(h, settings, Runtime(1, 10**10)), {}

    def note():
        if forecast := forecast_of(calculation.method, calculation.goal(), 0.0):
            left.setdefault(calculation.activity.name, []).append(forecast.seconds)

    assert calculation.run(note) == "converged"
    assert min(left["PT2"]) >= 1
    assert left["independent run: PT2"][0] > 1 > left["independent run: PT2"][-1]
    assert forecast_of(calculation.method, calculation.goal(), 0.0).seconds < 1


def test_a_hopeless_run_in_poor_orbitals_is_told_each_once(tmp_path):
    h = Hamiltonian.from_pyscf(mean_field(OZONE, "cc-pvdz"), frozen_core=3)
    h.to_fcidump(tmp_path / "ozone")
    settings = {"state__irrep": 1, "state__multiplicity": 1, "resources__memory": "1 GB"}
    output = cli("run", tmp_path / "ozone", solver__max_iterations=700_000, **settings)
    before, after = output.split("Status")
    assert before.count("cannot reach its tolerance") == before.count("times faster") == 1
    assert "set solver.pt2: true and solver.tolerance" in before and "warning" not in after


def test_a_run_that_will_end_hears_nothing(monkeypatch):
    monkeypatch.setattr(Forecasting, "TELLING_SIZE", 10_000)
    h = Hamiltonian.from_pyscf(mean_field(WATER, "cc-pvdz"), frozen_core=1)
    with warnings.catch_warnings(action="ignore"):
        assert solve(h, tolerance=1e-3).warnings == ()


def test_a_run_with_time_to_spare_grows_though_it_may_be_cut_short():
    assert Allowance(1.05).growth(3.3, False, 1.1) is None
    assert Allowance(1.05, is_idle=True).growth(3.3, False, 1.1) > 1.1


def test_a_chain_of_allocations_does_not_fill_its_time_with_small_growths():
    late = Allowance(0.3, is_resumable=True, is_idle=True)
    assert late.growth(3.3, False, 1.1) == 1.1
    assert dataclasses.replace(late, is_resumed=True).growth(3.3, False, 1.1) == 3.3


@given(st.floats(1.0, 2.0))
def test_a_target_near_the_limit_is_far_away_however_cautious_the_estimate(caution):
    """The energy is 0.8 E2 above its limit, and so at the target after a growth of 100."""
    sizes = 1e4 * 3.0 ** np.arange(4)
    history = [
        dataclasses.replace(m, energy=[0.8 * m.external[0]], error=[caution * m.external[0]])
        for m in history_of(sizes, 0.02 * (sizes / sizes[-1]) ** -0.6)
    ]
    trend = Trend.of(history, 0)
    target = history[-1].energy[0] * np.exp(-np.interp(np.log(100), trend.growths, trend.falls))
    assert 20 < expected_growth(history, 0, Goal(1e-9, target)) < 500


def test_figures_are_written_as_people_do():
    counts = [figures.count(n) for n in (1234, 999_999, 3.14e7, 2.6e12, 7e22)]
    assert counts == ["1,200", "1 million", "31 million", "2.6 trillion", "10^23"]
    assert [figures.size(n) for n in (2.5e8, 4.2e9, 8.1e13)] == ["250 MB", "4.2 GB", "81 TB"]
    times = [figures.rough_duration(n) for n in (31.4, 5000, 9e5, 4e8)]
    assert times == ["31 s", "83 min", "10 days", "13 years"]
