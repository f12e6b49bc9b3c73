"""Determinants leave the space again, and the energy stays that of the stored coefficients."""

import numpy as np
import pytest
from support.allocations import in_allocations, stop_in_every_task
from support.molecules import mean_field

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.driver import pruning
from cdfci_hpc.store import calculations
from cdfci_hpc.store.verification import recomputed_energies

OPTIONS = {"irrep": "Ag", "multiplicity": 1, "tolerance": 1e-9}


@pytest.fixture
def nitrogen(monkeypatch):
    monkeypatch.setattr(SelectedWavefunction, "capacity", lambda *_: 20_000)
    return Hamiltonian.from_pyscf(mean_field("N 0 0 0; N 0 0 1.7", "cc-pvdz"), 2)


@pytest.mark.slow
def test_a_full_memory_gains_by_exchange(nitrogen, monkeypatch):
    calculation = Calculation(nitrogen, settings_from(OPTIONS), Runtime(2, 10**10))
    assert calculation.run() == "memory_limit"
    psi, energy = calculation.method.roots()[0].psi, calculation.standing.energies[0]
    assert 19_000 < psi.size <= 20_000
    np.testing.assert_allclose(psi.b, psi.space.product(psi.c), atol=1e-12)
    recomputed = recomputed_energies(nitrogen, calculations.stored(calculation), Runtime(2, 10**10))
    assert recomputed == pytest.approx(psi.total_energies(), abs=1e-10)

    monkeypatch.setattr(pruning, "exchange_bin", lambda *_: None)
    without = Calculation(nitrogen, settings_from(OPTIONS), Runtime(2, 10**10))
    without.run()
    assert energy < without.standing.energies[0] - 1e-4


@pytest.mark.filterwarnings("ignore:.*threads get only", "ignore:the wavefunction fills")
def test_pruning_carries_on(nitrogen, monkeypatch):
    expected = solve(nitrogen, **OPTIONS)
    stop_in_every_task(monkeypatch)
    result, names = in_allocations(nitrogen, OPTIONS, 12)
    assert "pruning" in names
    assert (result.energy, result.determinants) == (expected.energy, expected.determinants)
