"""Ladders of close spins in a full CI, against a dense matrix."""

import dataclasses

import pytest
from support.models import hubbard, hydrogen
from support.molecules import dense_states

from cdfci_hpc import solve
from cdfci_hpc.solver.driver.full_sector import FullSector

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def cation(side):
    return dataclasses.replace(hydrogen("ring", 6, side).canonical, nelec=(3, 2), orbsym=None)


@pytest.mark.parametrize(
    ("model", "count"),
    [
        *((lambda side=side: cation(side), n) for side in (3.7, 4.0, 4.2, 4.4) for n in (1, 3)),
        *((lambda side=side: hydrogen("ring", 7, side).canonical, 2) for side in (3.5, 3.8)),
        pytest.param(lambda: hubbard(1, 8, 90.0, 7).canonical, 2, marks=pytest.mark.slow),
    ],
)
def test_a_higher_spin_does_not_take_the_place_of_a_lower_state(model, count):
    model = model()
    energies, spins = dense_states(model.h1e, model.eri, model.nelec, model.ecore)
    result = solve(model.hamiltonian(), count=count)
    assert result.status == "converged"
    assert result.energies == pytest.approx(energies[:count], abs=1e-6)
    assert result.states[0].multiplicity == spins[0]


def test_without_room_for_each_spin_a_high_spin_is_not_converged(monkeypatch):
    model = dataclasses.replace(hydrogen("ring", 7, 3.5).canonical, orbsym=None)
    monkeypatch.setattr(FullSector, "by_spin", lambda *_: [])
    result = solve(model.hamiltonian(), count=3)
    assert result.status == "memory_limit"
    assert any("a lower spin may lie below" in text for text in result.warnings)
