"""A run that is stopped inside every kind of task ends where an undisturbed one does."""

import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.allocations import in_allocations, stop_in_every_task
from support.molecules import WATER, mean_field

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.runtime.interrupts import Supervisor
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.runtime.task import Task
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.store import calculations, checksums


@pytest.mark.filterwarnings("ignore:.*threads get only", "ignore:another state")
@pytest.mark.parametrize(
    ("system", "options", "pauses", "tasks"),
    [
        (
            "water",
            {"tolerance": 3e-5, "multiplicity": 1, "irrep": "A1"},
            3,
            {"selection", "new determinants", "LOBPCG", "density matrices"},
        ),
        (
            "water",
            {"tolerance": 1e-2, "count": 2, "density_matrices": True},
            31,
            {"LOBPCG", "density matrices"},
        ),
        ("water", {"target_energy": -76.1222, "pt2": True, "tolerance": 1e-9}, 5, {"PT2", "spin"}),
        ("stretched", {"tolerance": 1e-2, "irrep": "Ag"}, 23, {"selection", "LOBPCG"}),
    ],
)
def test_the_same_bits_as_an_undisturbed_run(
    system, options, pauses, tasks, monkeypatch, selected_only
):
    if system == "water":
        h = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g"))
    else:
        h = Hamiltonian.from_pyscf(mean_field("N 0 0 0; N 0 0 2.0", "6-31g"), 2, 12)
    expected = solve(h, **options)
    stop_in_every_task(monkeypatch)
    result, names = in_allocations(h, options, pauses)
    assert names >= tasks
    for name in (
        "status",
        "energies",
        "iterations",
        "determinants",
        "estimated_error",
        "spin_square",
        "pt2",
    ):
        assert getattr(result, name) == getattr(expected, name), name
    for ours, theirs in zip(result.states, expected.states, strict=True):
        assert ours.natural_occupations == pytest.approx(theirs.natural_occupations, abs=1e-12)
        if ours.densities:
            np.testing.assert_allclose(ours.densities.rdm2s, theirs.densities.rdm2s, atol=1e-12)
            np.testing.assert_allclose(
                ours.densities.transition_rdm1, theirs.densities.transition_rdm1, atol=1e-12
            )


@pytest.mark.filterwarnings("ignore:.*threads get only")
@pytest.mark.parametrize("kind", ["natural", "optimized"])
def test_the_choice_of_orbitals_carries_on(kind, monkeypatch, selected_only):
    h = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g"), frozen_core=2)
    options = {"tolerance": 1e-5, "irrep": "A1", "multiplicity": 1, "orbitals": kind}
    expected = solve(h, **options)
    stop_in_every_task(monkeypatch)
    result, names = in_allocations(h, options, 4)
    assert "density matrices" in names
    assert (result.energy, result.spin_square) == pytest.approx(
        (expected.energy, expected.spin_square), abs=1e-10
    )


def test_a_resumed_run_that_gains_nothing_says_so():
    h, settings = Hamiltonian.from_pyscf(mean_field(WATER, "6-31g")), settings_from({})
    first = Calculation(h, settings_from({"max_iterations": 3000}), Runtime(2, 10**10))
    first.run()
    first.is_cut_short = True
    conclude(first, "stopped")
    resumed = calculations.restored(h, settings, Runtime(2, 10**10), calculations.stored(first))
    with resumed.runtime.interrupts.supervised(Supervisor(), time_limit=0.0):
        warnings = conclude(resumed, resumed.run()).warnings
    assert any("gained nothing" in warning for warning in warnings)
    assert not conclude(resumed, resumed.run()).warnings


@given(st.binary(max_size=300), st.binary(max_size=3000))
def test_checksums_of_pieces_join(first, second):
    joined = checksums.joined(zlib.crc32(first), zlib.crc32(second), len(second))
    assert joined == zlib.crc32(first + second)


@given(st.floats(1, 3), st.floats(1, 1e6))
def test_the_time_left_follows_a_task_that_speeds_up(power, total):
    task = Task("selection")
    left = [task.seconds_left(share * total, share**power) for share in np.linspace(0, 0.6, 30)]
    assert (left[0], left[-1]) == (None, pytest.approx(0.4 * total))
