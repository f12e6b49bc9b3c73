"""Whole runs that are large enough for every parallel loop, and for rows split by memory."""

import itertools

import numpy as np
import pytest
from support.spaces import all_visits, kets_of, runs_of
from support.twins import gapped

from cdfci_hpc import solve
from cdfci_hpc.job.settings import Settings, Solver, State
from cdfci_hpc.kernel import library
from cdfci_hpc.kernel.kets import Kets
from cdfci_hpc.kernel.library import BINS, Control
from cdfci_hpc.kernel.parcels import Parcels
from cdfci_hpc.kernel.selection import ExternalSums, keys_in_bins
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.ci.selected.connections import OPPOSITE, Traversal
from cdfci_hpc.solver.ci.selected.selection import Selection, SelectionRequest
from cdfci_hpc.solver.ci.selected.space import SelectedSpace
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.problem.problem import Problem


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
    calculation = Calculation(h, settings, Runtime(threads, 10**10))
    calculation.run()
    return calculation.method.roots()[0].psi


def test_a_row_that_outgrows_its_table_is_split():
    psi = after_some_steps(gapped(24, (5, 0)), threads=2)
    kets, gains = runs_of(psi.space.index, psi.c, Control(psi.runtime.budget.threads)), []
    for memory in (10**8, 10**5):
        selection = ExternalSums(psi.space.index, psi.energies, 0.0, BINS, 0, "exact", 50)
        selection.run(kets, memory, Control(psi.runtime.budget.threads))
        gains.append((selection.close(), pytest.approx(selection.pt2[:, 0].sum(), rel=1e-12)))
    assert gains[0] == gains[1]
    assert gains[0][0] > 20_000


def test_threads_that_overfill_the_selection_keep_all_of_the_best():
    psi = after_some_steps(gapped(12, (4, 3)), threads=4)
    control = Control(psi.runtime.budget.threads)
    kets = runs_of(psi.space.index, psi.c, control)
    every, best = (
        ExternalSums(psi.space.index, psi.energies, 0.0, 0, room, "all", 50)
        for room in (10**6, 5000)
    )
    for selection in (every, best):
        selection.run(kets, 10**8, control)
    keys, bins = every.selected()
    kept = keys_in_bins(psi.space.index, keys, bins, range(best.first_complete_bin, BINS), control)[
        0
    ]
    assert len(keys) > 20_000
    assert len(kept) > 3000
    np.testing.assert_array_equal(kept, keys[bins >= best.first_complete_bin])
    assert sorted(map(bytes, best.selected()[0])) == sorted(map(bytes, kept))


def test_a_batch_with_too_many_links_is_split():
    betas = [sum(1 << p for p in held) for held in itertools.combinations(range(18), 8)]
    keys = np.array([[[alpha], [beta]] for alpha in (1, 2) for beta in betas], np.uint64)
    problem = Problem(gapped(18, (1, 8)), State(), Runtime(2, 10**10))
    psi, rng = SelectedWavefunction(SelectedSpace(problem, 0, 0, keys)), np.random.default_rng(0)
    x = rng.normal(size=(psi.size, 1)) * (rng.random((psi.size, 1)) < 0.01)
    kets, products = (
        kets_of(psi.space.index, x, Control(psi.runtime.budget.threads)),
        np.zeros((2, *x.shape)),
    )
    # Batches are long when they are made for one thread, and short for many.
    for y, threads in zip(products, (1, 64), strict=True):
        kets.add_product(y, all_visits(psi.space.index), Control(threads))
    assert np.count_nonzero(products[0]) > psi.size / 2
    np.testing.assert_array_equal(*products)


@pytest.mark.parametrize("seed", [0, 5])
def test_many_threads_share_the_long_rows_and_find_the_same(seed, monkeypatch):
    psi, found = after_some_steps(gapped(12, (4, 4)), threads=1), []
    request = SelectionRequest(0.0, BINS if seed else 0, 10**6, True, seed, [1e-4] * 8)
    for threads, memory in ((1, 10**9), (8, 10**9), (48, 2 * 10**6)):
        psi.runtime.budget.allot(threads, 10**10)
        monkeypatch.setattr(Selection, "_memory", lambda _, memory=memory: memory)
        external = Selection(psi, request).run()
        keys = sorted(map(bytes, external.candidates.keys))
        found.append((external.pt2, keys))
    assert found[0][1] or seed
    assert found[1:] == [(pytest.approx(found[0][0], rel=1e-11), found[0][1])] * 2


@pytest.mark.parametrize(("epsilon", "seed"), [(3e-4, 0), (0.0, 5)])
def test_parcels_give_the_sums_of_the_whole_runs(epsilon, seed):
    psi, control, ranks = after_some_steps(gapped(12, (4, 3)), threads=1), Control(3), 3
    c = runs_of(psi.space.index, psi.c, control)
    given = psi.space.index, psi.energies, epsilon, BINS, 0, "exact", 20, seed, [1e-4] * 8
    whole, dealt = ExternalSums(*given), ExternalSums(*given)
    whole.run(c, 10**8, control)
    rank_of_block = np.random.default_rng(0).integers(
        ranks, size=len(dealt.pending), dtype=np.uint16
    )
    parcels = Parcels(dealt, c, rank_of_block, ranks)
    assert not parcels.find(dealt.pending, 1000, control)
    assert parcels.find(dealt.pending, 10**8, control)
    assert seed or parcels.sizes[:, 2].max() < len(c.minors)
    packed = [parcels.empty(sizes) for sizes in parcels.sizes]
    parcels.pack(packed, np.zeros(ranks, int))
    for rank, parcel in enumerate(packed):
        dealt.follow(*parcels.opened(parcel, control), rank_of_block == rank, 10**8, control)
    assert whole.pt2.any() and not dealt.pending.any()
    np.testing.assert_array_equal(dealt.pt2, whole.pt2)


def test_a_product_in_panels_is_the_whole_one():
    psi = after_some_steps(gapped(12, (4, 3)), threads=2)
    task = psi.space.new_product("product", psi.states)
    strings = psi.space.index.counts.strings
    task.ranges = [[strings // 3, strings], [5, strings // 3], [0, 5]]
    task.pending |= np.uint8(OPPOSITE << 1 | OPPOSITE << 2)
    Traversal(task, psi.space.set, psi.space.set.kets(psi.c), task.y, Kets.add_product).finish()
    np.testing.assert_allclose(task.y, psi.space.product(psi.c), atol=1e-12)
