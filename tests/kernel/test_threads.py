"""Whole runs that are large enough for every parallel loop, and for rows split by memory."""

import numpy as np
import pytest
from support.twins import random_model

from cdfci_hpc import solve
from cdfci_hpc.job.settings import Settings, Solver
from cdfci_hpc.kernel.library import BINS
from cdfci_hpc.kernel.space import Sources
from cdfci_hpc.kernel.survey import Survey
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.runtime.engine import Engine


def gapped(norb, nelec):
    model = random_model(0, norb, nelec, strength=0.02)
    model.h1e[0][...] += np.diag(np.arange(norb) / 2 + 3.0 * (np.arange(norb) >= nelec[0]))
    return model.hamiltonian()


@pytest.mark.parametrize(("method", "steps"), [("sweep", 40_000), ("greedy", 300)])
def test_threads_and_instructions_do_not_change_a_bit(method, steps, monkeypatch):
    h, found = gapped(12, (4, 4)), set()
    for threads in (1, 2, 3, 4):
        monkeypatch.setenv("CDFCI_PORTABLE", str(int(threads == 3)))
        result = solve(
            h, method=method, threads=threads, multiplicity=1, max_iterations=steps, tolerance=1e-12
        )
        found.add((result.energy, result.determinants, result.spin_square))
    assert len(found) == 1


def test_a_row_that_outgrows_its_table_is_split():
    settings = Settings(solver=Solver(max_iterations=1000))
    calculation = Calculation(gapped(24, (5, 0)), settings, Engine(2, 10**10))
    calculation.run()
    psi = calculation.method.roots()[0].sweep.psi
    sources, gains = Sources(psi.space, psi.c, psi.engine.control, largest_first=True), []
    for memory in (10**8, 10**5):
        survey = Survey(sources, psi.energies, 0.0, BINS, 0, "exact")
        survey.run((0, 1, 1), memory, psi.engine.control)
        gains.append((survey.entries, pytest.approx(survey.gain[0], rel=1e-12)))
    assert gains[0] == gains[1]
    assert gains[0][0] > 20_000
