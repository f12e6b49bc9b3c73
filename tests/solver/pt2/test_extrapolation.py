"""The fit over stages, on made-up ones."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdfci_hpc.solver.error_estimate import MacroIteration
from cdfci_hpc.solver.pt2.extrapolation import corrected, extrapolate, points_of, renormalised

FIRST, SECOND, MIXED = {"1": 1.0}, {"2": 1.0}, {"1": 0.7, "2": 0.7}


def stage(number, energies, gains, signatures=(FIRST,), noise=0.0):
    zeros, ones = [0.0] * len(gains), [1.0] * len(gains)
    return MacroIteration(
        2000 * 3**number,
        *(list(energies), list(gains), zeros, zeros, ones, zeros, 0.0, ones),
        standard_error=[noise] * len(gains),
        signatures=list(signatures),
    )


def on_a_line(slope=1.1, noise=0.0):
    gains = 0.01 / 3 ** np.arange(4)
    return [stage(n, [-1 + slope * renormalised(x)], [x], noise=noise) for n, x in enumerate(gains)]


def limit_of(history, column=0):
    return extrapolate(points_of(history, column))


@given(
    st.lists(
        st.tuples(st.floats(-0.1, 0.1), st.floats(0, 0.1), st.floats(0, 0.01)),
        min_size=1,
        max_size=6,
    )
)
def test_a_limit_is_never_above_a_variational_energy(points):
    history = [stage(n, [e], [x], noise=noise) for n, (e, x, noise) in enumerate(points)]
    if limit := limit_of(history):
        assert limit.energy < min(earlier.energy[0] for earlier in history)
        assert 0 < limit.uncertainty < np.inf


def test_a_line_gives_its_limit_and_two_stages_give_none():
    limit = limit_of(on_a_line())
    assert limit.energy == pytest.approx(-1, abs=1e-12) and limit.slope == pytest.approx(1.1, 1e-3)
    assert limit_of(on_a_line()[:2]) is None
    assert limit_of(on_a_line(slope=-0.1)) is None


def test_the_uncertainty_takes_in_the_sampling_and_the_choice_of_fit():
    plain, bent = limit_of(on_a_line()), on_a_line()
    assert limit_of(on_a_line(noise=1e-4)).uncertainty > 1.5e-4 > 5 * plain.uncertainty
    bent = [dataclasses.replace(s, energy=[s.energy[0] + 30 * s.external[0] ** 2]) for s in bent]
    assert limit_of(bent).uncertainty > max(abs(limit_of(bent).energy + 1), 1.5 * plain.uncertainty)


def test_benzenes_early_limits_cover_the_published_one():
    """Our stages in cc-pVDZ: coefficients, then mHa above -863.2, of E2, and of its sampling."""
    table = [
        *((1372, 368.1, 293.6, 2.43), (6704, 240.3, 179.6, 1.52), (21865, 190.4, 134.2, 1.31)),
        *((69879, 157.2, 110.0, 1.04), (229915, 128.4, 90.7, 0.56), (756864, 104.3, 71.3, 0.31)),
        *((2452265, 82.7, 56.6, 0.14), (8086314, 63.45, 43.06, 0.06)),
    ]
    history = [
        dataclasses.replace(stage(0, [energy / 1e3], [x / 1e3], noise=noise / 1e3), size=size)
        for size, energy, x, noise in table
    ]
    limits = [limit_of(history[:n]) for n in range(3, 9)]
    assert all(abs(limit.energy) < 0.7 * limit.uncertainty for limit in limits)
    assert abs(limits[-1].energy) < 2e-3


def test_states_are_followed_through_a_crossing():
    """The first has more to gain, and starts above the second."""
    history = []
    for n in range(4):
        x = 0.01 / 3**n
        first, second = -1 + 1.2 * renormalised(2 * x), -0.998 + renormalised(x)
        states = sorted([(first, 2 * x, FIRST), (second, x, SECOND)])
        history.append(stage(n, *zip(*states, strict=True)))
    assert [point.column for point in points_of(history, 0)] == [1, 1, 0, 0]
    assert [limit_of(history, n).energy for n in (0, 1)] == pytest.approx([-1, -0.998], abs=1e-12)
    history[1] = dataclasses.replace(history[1], signatures=[MIXED, MIXED])
    assert limit_of(history) is None


def test_stages_with_another_screening_or_of_unknown_origin_stay_out():
    history = on_a_line()
    history[0] = dataclasses.replace(history[0], signatures=[])
    history[2] = dataclasses.replace(history[2], epsilon=1e-6)
    assert corrected(history) == [history[1], history[3]]
