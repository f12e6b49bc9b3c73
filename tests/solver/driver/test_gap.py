"""Competing roots are judged by their gap."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.molecules import mean_field

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.solver.driver.gap import Track, gap_between
from cdfci_hpc.solver.error_estimate import MacroIteration


def track(limit, slope, second_orders):
    """A root whose energy is limit + slope * E2."""
    history = [
        MacroIteration(5**n, [limit + slope * x], [x], [0], [0], [1], None, 0, [0.9], error=[x])
        for n, x in enumerate(second_orders)
    ]
    return Track(history, 0, 0.0)


def test_a_shared_overshoot_cancels():
    gap = gap_between(track(0, 0.8, [0.9, 0.8, 0.6, 0.3]), track(0.15, 0.8, [0.9, 0.8, 0.7]))
    assert gap.size == pytest.approx(0.15) and gap.error < 0.15


@given(st.floats(0.002, 0.1), st.floats(0.7, 1.3), st.floats(0.7, 2.0), st.floats(0, 0.05))
def test_a_root_that_ends_lower_is_never_ruled_out(x, own_slope, other_slope, below):
    wanted = track(0, own_slope, x * np.array([4, 2, 1, 0.5]))
    gap = gap_between(wanted, track(-below, other_slope, x * np.array([4, 2, 1])))
    assert gap.size < gap.error


def test_one_macro_iteration_shows_no_gap():
    assert gap_between(track(0, 1, [0.2, 0.1]), track(1, 1, [0.2])) is None


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*threads get only")
def test_a_ring_with_no_state_named_is_localised_and_has_no_warning():
    angles = np.pi / 3 * np.arange(6)
    atoms = "; ".join(
        f"{name} {r * np.cos(a)} {r * np.sin(a)} 0"
        for name, r in (("C", 1.39), ("H", 2.48))
        for a in angles
    )
    h = Hamiltonian.from_pyscf(mean_field(atoms), frozen_core=6)
    free, named = (
        solve(h, orbitals="localized", max_iterations=30_000, **state)
        for state in ({}, {"irrep": "Ag", "multiplicity": 1})
    )
    assert (free.irrep, free.states[0].multiplicity) == ("Ag", 1)
    assert free.energy == pytest.approx(named.energy, abs=2e-3)
