"""Ranks with unequal threads and memory must still make the same collective calls."""

import sys

import numpy as np
import pytest
from support.models import hund_cluster, hydrogen
from support.molecules import lanczos_energy
from support.twins import gapped, hubbard

from cdfci_hpc.api import settings_from
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation, carry_out
from cdfci_hpc.solver.ci.full import cost
from cdfci_hpc.solver.ci.selected import all_to_all, dealt_blocks
from cdfci_hpc.solver.ci.selected.selection import Selection, SelectionRequest
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.tuning import Parallel, Switch

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.filterwarnings("ignore")]


def callers():
    frame, names = sys._getframe(), []
    while frame := frame.f_back:
        if frame.f_globals["__name__"].startswith("cdfci_hpc"):
            names.append(frame.f_code.co_qualname)
    return names


@pytest.fixture
def comm():
    """Fails on all ranks, where the real one would hang or mix up two messages."""
    from mpi4py import MPI

    from cdfci_hpc.commands.ranks.mpi_communicator import MpiCommunicator

    class InLockstep(MpiCommunicator):
        def assert_same(self, value):
            values = self.mpi.allgather(value)
            assert values == values[:1] * self.size

        def _counted(self, size):
            self.assert_same(callers())
            return super()._counted(size)

    comm = InLockstep(MPI.COMM_WORLD)
    yield comm
    comm.release_buffers()


def solved(runtime, **options):
    calculation = Calculation(gapped(12, (4, 4)), settings_from(options), runtime)
    return calculation, calculation.run()


def test_a_block_in_parts_leaves_all_ranks_at_the_same_block(comm, monkeypatch):
    options, request = (
        {"max_iterations": 8000, "multiplicity": 1},
        SelectionRequest(0.0, exact=True),
    )
    alone, shared = (
        solved(Runtime(1, 10**10, ranks), **options)[0].method.roots()[0].psi
        for ranks in (None, comm)
    )
    expected, attempt, depths = (
        Selection(alone, request).run().pt2,
        all_to_all.AllToAll._attempt,
        [],
    )

    def watched(self, blocks):
        comm.assert_same(blocks)
        depths.append(blocks.depth)
        return attempt(self, blocks)

    monkeypatch.setattr(all_to_all.AllToAll, "_attempt", watched)
    monkeypatch.setattr(Parallel, "MOST_SLICES", 1)
    monkeypatch.setattr(Parallel, "WORDS_PER_THREAD", 1000)
    monkeypatch.setattr(Selection, "_memory", lambda _: 300_000 * (1 + 9 * comm.rank))
    np.testing.assert_allclose(Selection(shared, request).run().pt2, expected, rtol=1e-9)
    assert max(depths) > 0


@pytest.mark.parametrize(
    ("options", "threads", "limit"),
    [
        ({"multiplicity": 1}, 1, None),
        ({"multiplicity": 3}, 8, None),
        ({"multiplicity": 3}, 1, (Parallel, "EDGE_SHARE", 5e-5)),
        ({"multiplicity": 1, "count": 2}, 1, (dealt_blocks, "_MOST_RUNS", 160)),
    ],
)
def test_only_the_terms_of_long_rows_travel(comm, monkeypatch, options, threads, limit):
    alone, shared = (
        solved(Runtime(threads, 10**10, ranks), max_iterations=3000, **options)[0]
        .method.roots()[0]
        .psi
        for ranks in (None, comm)
    )
    slices, rounds = [], []
    do_slice, attempt = dealt_blocks.DealtBlocks._slice, all_to_all.AllToAll._attempt
    monkeypatch.setattr(
        dealt_blocks.DealtBlocks, "_slice", lambda *x: slices.append(do_slice(*x)) or slices[-1]
    )
    monkeypatch.setattr(all_to_all.AllToAll, "_attempt", lambda *x: rounds.append(x) or attempt(*x))
    if limit:
        monkeypatch.setattr(*limit)
    for request in (
        SelectionRequest(3e-5, first_bin=0, capacity=500),
        SelectionRequest(0.0, exact=True, seed=7, sampled_below=[1e-4] * 8),
    ):
        right = Selection(alone, request).run()
        del slices[:], rounds[:]
        found = Selection(shared, request).run()
        np.testing.assert_allclose(found.pt2, right.pt2, rtol=1e-9)
        np.testing.assert_allclose(found.coarse_pt2, right.coarse_pt2, rtol=1e-6)
        np.testing.assert_array_equal(found.candidates.histogram, right.candidates.histogram)
        assert sum(slices) > bool(limit) and bool(rounds) == (threads > 1)


@pytest.mark.parametrize("options", [{}, {"pt2": True}, {"count": 2}])
def test_unequal_ranks_fill_their_memory_together(comm, options, monkeypatch, selected_only):
    runtime, room = Runtime(1 + 7 * comm.rank, 10**10, comm), 200_000 * (1 + comm.rank)
    monkeypatch.setattr(runtime.budget, "free_memory", lambda: runtime.reserved_bytes + room)
    calculation, status = solved(runtime, tolerance=1e-12, multiplicity=1, **options)
    assert status == "memory_limit"
    comm.assert_same(calculation.method.roots()[0].psi.capacity())
    comm.assert_same(conclude(calculation, status).energies)


def test_ranks_agree_on_whether_a_full_ci_fits(comm, monkeypatch):
    runtime = Runtime(1 + comm.rank, 10**10, comm)
    sector = solved(runtime, max_iterations=0)[0].problem, 0, 1, 1
    needs = comm.allgather(cost.peak_bytes(*sector))
    assert min(needs) < max(needs)
    for room, fits in ((np.mean(needs), False), (max(needs) + 1, True)):
        monkeypatch.setattr(
            runtime.budget, "free_memory", lambda room=room: room + runtime.reserved_bytes
        )
        assert comm.allgather(cost.fits(*sector)) == [fits] * comm.size


def test_an_independent_run_keeps_in_step(comm):
    model, runtime = hubbard(8, 8.0), Runtime(1 + comm.rank, 10**10, comm)
    settings = settings_from({"tolerance": 1e-3, "whole_space": "never"})
    calculation = Calculation(model.hamiltonian(), settings, runtime)
    result = conclude(calculation, calculation.run())
    assert result.status == "converged" and calculation.method.opinion.is_converged
    assert result.limit.energy == pytest.approx(lanczos_energy(model), abs=1e-3)
    comm.assert_same(result.limit)


def test_sectors_of_one_spin_each_keep_in_step(comm):
    model, runtime = hubbard(6, 100.0, (3, 2), ring=False), Runtime(1 + comm.rank, 10**10, comm)
    calculation = Calculation(model.hamiltonian(), settings_from({"count": 3}), runtime)
    result = conclude(calculation, calculation.run())
    assert result.energies == pytest.approx(model.energies()[:3], abs=1e-6)
    assert any(root.sector.course.spin is not None for root in calculation.method.roots())


def test_a_broken_symmetry_run_keeps_in_step(comm):
    model = comm.bcast(None if comm.rank else hydrogen("chain", 6, 2.2).canonical)
    options = {"orbitals": "broken_symmetry", "tolerance": 1e-3, "whole_space": "never"}
    settings, runtime = settings_from(options), Runtime(1 + comm.rank, 10**10, comm)

    def begin():
        with runtime.alone():
            return None if comm.rank else Calculation(model.hamiltonian(), settings, runtime)

    result = carry_out(begin, settings, runtime, conclude)
    assert abs(result.limit.energy - model.lowest_energy()) <= result.limit.uncertainty <= 1e-2
    comm.assert_same((result.limit, result.spin_square))


def test_a_full_ci_from_a_broken_symmetry_keeps_in_step(comm, monkeypatch):
    monkeypatch.setattr(Switch, "AFFORDABLE", 0)
    model = hund_cluster([4, 5], 9, 0.02, 0).localized
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 9)))[0]
    h, runtime = (
        comm.bcast(model.rotated(rotation)).hamiltonian(),
        Runtime(1 + comm.rank, 10**10, comm),
    )
    calculation = Calculation(h, settings_from({"tolerance": 1e-5}), runtime)
    assert calculation.run() == "converged" and calculation.method.guide is not None
    assert calculation.standing.energies[0] == pytest.approx(model.lowest_energy(), abs=1e-5)
