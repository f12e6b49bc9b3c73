"""Whole runs that are large enough for every parallel loop, and for rows split by memory."""

import itertools

import numpy as np
import pytest
from support.spaces import all_visits, runs_of, sources_of
from support.twins import gapped

from cdfci_hpc import solve
from cdfci_hpc.job.settings import Settings, Solver, State
from cdfci_hpc.kernel import library
from cdfci_hpc.kernel.library import BINS, Control
from cdfci_hpc.kernel.sources import Sources
from cdfci_hpc.kernel.survey import Survey, keys_in_bins
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.engine import Engine
from cdfci_hpc.solver.state.outside import Request, SurveyPass
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.support.pairs import ALL_VISITS, OPPOSITE, PairPass, Walk


@pytest.mark.parametrize(("method", "steps"), [("sweep", 40_000), ("greedy", 300)])
def test_threads_and_instructions_do_not_change_a_bit(method, steps, monkeypatch):
    h, found = gapped(12, (4, 4)), set()
    for threads in (1, 2, 3, 4):
        monkeypatch.setenv("CDFCI_PORTABLE", str(int(threads == 3)))
        if threads == 4 and library.instruction_set() == "avx512":
            monkeypatch.setattr(library, "instruction_set", lambda: "avx2")
        result = solve(
            h, method=method, threads=threads, multiplicity=1, max_iterations=steps, tolerance=1e-12
        )
        found.add((result.energy, result.determinants, result.spin_square))
    assert len(found) == 1


def after_some_steps(h, threads):
    settings = Settings(solver=Solver(max_iterations=1000))
    calculation = Calculation(h, settings, Engine(threads, 10**10))
    calculation.run()
    return calculation.method.roots()[0].psi


def test_a_row_that_outgrows_its_table_is_split():
    psi = after_some_steps(gapped(24, (5, 0)), threads=2)
    sources, gains = runs_of(psi.space, psi.c, psi.engine.control), []
    for memory in (10**8, 10**5):
        survey = Survey(psi.space, psi.energies, 0.0, BINS, 0, "exact", 50)
        survey.run(sources, memory, psi.engine.control)
        gains.append((survey.close(), pytest.approx(survey.gain[:, 0].sum(), rel=1e-12)))
    assert gains[0] == gains[1]
    assert gains[0][0] > 20_000


def test_threads_that_overfill_the_selection_keep_all_of_the_best():
    psi = after_some_steps(gapped(12, (4, 3)), threads=4)
    control = psi.engine.control
    sources = runs_of(psi.space, psi.c, control)
    every, best = (
        Survey(psi.space, psi.energies, 0.0, 0, room, "whole", 50) for room in (10**6, 5000)
    )
    for survey in (every, best):
        survey.run(sources, 10**8, control)
    keys, bins = every.selected()
    kept = keys_in_bins(psi.space, keys, bins, range(best.first_complete_bin, BINS), control)[0]
    assert len(keys) > 20_000
    assert len(kept) > 3000
    np.testing.assert_array_equal(kept, keys[bins >= best.first_complete_bin])
    assert sorted(map(bytes, best.selected()[0])) == sorted(map(bytes, kept))


def test_a_batch_with_too_many_links_is_split():
    betas = [sum(1 << p for p in held) for held in itertools.combinations(range(18), 8)]
    keys = np.array([[[alpha], [beta]] for alpha in (1, 2) for beta in betas], np.uint64)
    problem = Problem(gapped(18, (1, 8)), State(), Engine(2, 10**10))
    psi, rng = SelectedWavefunction(problem, 0, 0, keys), np.random.default_rng(0)
    x = rng.normal(size=(psi.size, 1)) * (rng.random((psi.size, 1)) < 0.01)
    sources, products = sources_of(psi.space, x, psi.engine.control), np.zeros((2, *x.shape))
    # Batches are long when they are made for one thread, and short for many.
    for y, threads in zip(products, (1, 64), strict=True):
        sources.add_product(y, all_visits(psi.space), Control(threads))
    assert np.count_nonzero(products[0]) > psi.size / 2
    np.testing.assert_array_equal(*products)


@pytest.mark.parametrize("seed", [0, 5])
def test_many_threads_relay_the_long_rows_and_find_the_same(seed, monkeypatch):
    psi, found = after_some_steps(gapped(12, (4, 4)), threads=1), []
    request = Request(0.0, BINS if seed else 0, 10**6, True, seed, [1e-4] * 8)
    for psi.engine.threads, memory in ((1, 10**9), (8, 10**9), (48, 2 * 10**6)):
        monkeypatch.setattr(SurveyPass, "_memory", lambda _, memory=memory: memory)
        outside = SurveyPass(psi, request).run()
        keys = sorted(map(bytes, outside.candidates.keys))
        found.append((outside.gain, keys))
    assert found[0][1] or seed
    assert found[1:] == [(pytest.approx(found[0][0], rel=1e-11), found[0][1])] * 2


def test_a_product_in_panels_is_the_whole_one():
    psi = after_some_steps(gapped(12, (4, 3)), threads=2)
    task = PairPass.over(psi.support, "product", ALL_VISITS, y=np.zeros(psi.c.shape))
    strings = psi.space.counts.strings
    task.ranges = [[strings // 3, strings], [5, strings // 3], [0, 5]]
    task.due |= np.uint8(OPPOSITE << 1 | OPPOSITE << 2)
    Walk(task, psi.support, psi.support.sources(psi.c), task.y, Sources.add_product, False).finish()
    np.testing.assert_allclose(task.y, psi.product(psi.c), atol=1e-12)
