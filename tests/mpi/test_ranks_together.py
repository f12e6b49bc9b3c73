"""Run under mpirun, with `--with-mpi`."""

import contextlib
import errno
import itertools
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.allocations import allocation, stop_in_every_task
from support.spaces import Sample
from support.twins import gapped, random_model

from cdfci_hpc import solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.job.settings import State
from cdfci_hpc.runtime.broadcast import bcast_hamiltonian
from cdfci_hpc.runtime.exchange import Exchange
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.ci.selected.owners import own_range
from cdfci_hpc.solver.ci.selected.selection import Selection, SelectionRequest
from cdfci_hpc.solver.ci.selected.wavefunction import SelectedWavefunction
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.pt2 import sampling
from cdfci_hpc.solver.tuning import FullCICost
from cdfci_hpc.store import checkpoint
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.parallel_read import shared_tree
from cdfci_hpc.store.tree import PartialSum, Shard, Tree

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def comm():
    from mpi4py import MPI

    from cdfci_hpc.commands.ranks.mpi_communicator import MpiCommunicator

    comm = MpiCommunicator(MPI.COMM_WORLD)
    yield comm
    comm.release_buffers()


def test_a_sum_past_two_gibibytes(comm):
    array = np.zeros(2**28 + 5)
    array[[0, -1]] = comm.rank + 1
    assert comm.allreduce_sum(array)[[0, 1, -1]].tolist() == [
        sum(range(comm.size + 1)),
        0,
        sum(range(comm.size + 1)),
    ]


def test_rows_go_to_their_ranks_and_answers_come_back(comm):
    rng = np.random.default_rng(comm.rank)
    ranks = rng.integers(comm.size, size=300_000 * comm.rank).astype(np.uint16)
    rows = np.stack([ranks, rng.random(len(ranks))], axis=1)
    exchange = Exchange(Runtime(2, 10**10, comm), ranks)
    arrived, everyone_s = exchange.forward(rows), comm.allgather_rows(rows)
    np.testing.assert_array_equal(arrived, everyone_s[everyone_s[:, 0] == comm.rank])
    answers = np.concatenate([piece for _, piece in exchange.back(-arrived)])
    np.testing.assert_array_equal(answers, -rows)


def test_a_node_holds_one_copy(comm):
    shared = comm.shared_copy(np.eye(3) if comm.rank == 0 else None)
    if comm.rank == comm.size - 1:
        shared[0, 1] = 7
    comm.wait_for_node()
    assert shared[0].tolist() == [1, 7, 0]


def test_rank_zero_s_failure_reaches_everyone(comm):
    with pytest.raises(ZeroDivisionError):
        comm.on_rank_zero(lambda: 1 / 0)


@pytest.mark.parametrize("kind", ["restricted", "unrestricted"])
def test_ranks_with_different_threads_and_memory(comm, kind):
    model = random_model(0, 7, (3, 3), kind)
    h = bcast_hamiltonian(model.hamiltonian() if comm.rank == 0 else None, comm)
    runtime = Runtime(1 + comm.rank, (4 + comm.rank) * 10**9, comm)
    calculation = Calculation(h, settings_from({"count": 3, "tolerance": 1e-9}), runtime)
    assert conclude(calculation, calculation.run()).energies == pytest.approx(
        model.energies()[:3], abs=1e-8
    )


@pytest.mark.parametrize(("nelec", "spin_flip"), [((3, 3), 1), ((3, 3), -1), ((4, 2), 0)])
def test_a_shared_space_gives_the_dense_matrices(comm, nelec, spin_flip):
    sample = Sample(random_model(3, 6, nelec), spin_flip=spin_flip, penalty=0.2)
    problem = Problem(sample.hamiltonian, State(), Runtime(2, 10**10, comm), sample.all_keys[0])
    keys, x = sample.space.keys(), sample.vector(2)
    given = slice(comm.rank, None, comm.size)
    psi = SelectedWavefunction.spanned_by(problem, 0, spin_flip, keys[given].copy(), x[given], 0.2)
    assert 0 < len(psi.c) < psi.size == len(keys)
    basis = sample.basis_of(comm.allgather_rows(psi.space.keys()))
    c = basis @ comm.allgather_rows(psi.c)
    np.testing.assert_allclose(comm.allgather_rows(psi.b), basis.T @ sample.matrix @ c, atol=1e-11)
    np.testing.assert_allclose(psi.spin_excess(), np.diag(c.T @ sample.excess @ c), atol=1e-11)
    external = sample.matrix @ c * ~basis.any(axis=1)[:, None]
    second_order = external**2 / (sample.matrix.diagonal()[:, None] - psi.energies)
    gain = Selection(psi, SelectionRequest(0.0, exact=True)).run().pt2
    np.testing.assert_allclose(gain, second_order.sum(axis=0), rtol=1e-9)


def test_a_sample_is_the_same_in_little_memory_and_on_one_rank(comm, monkeypatch):
    h, found = gapped(12, (4, 4)), []
    for ranks, memory in ((None, 10**9), (comm, 10**9), (comm, 300_000)):
        monkeypatch.setattr(Selection, "_memory", lambda _, memory=memory: memory)
        settings = settings_from({"max_iterations": 8000, "multiplicity": 1})
        calculation = Calculation(h, settings, Runtime(1 + comm.rank, 10**10, ranks))
        calculation.run()
        psi = calculation.method.roots()[0].psi
        task = Selection(psi, SelectionRequest(0.0, exact=True, seed=7, sampled_below=[1e-4] * 8))
        task.run()
        sample = sampling.Sample.of(task)
        found.append([psi.size, *psi.energies, *sample.pt2, *sample.standard_error, *sample.work])
    assert found[0][3] > 0
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-9)


@pytest.fixture
def folder(comm, tmp_path):
    return comm.bcast(tmp_path)


def stored_again(comm, folder, h, saved, writers):
    """Through a file that all ranks or its first rank writes."""
    if writers or comm.rank == 0:
        checkpoint.save(folder, checkpoint.Checkpoint({}, h, saved), 1, writers)
    comm.bcast(None)
    return folder / checkpoint.NEWEST


@pytest.mark.parametrize(
    ("is_full", "options"),
    [(False, {"pt2": True}), *((w, {"count": 2, "density_matrices": True}) for w in (False, True))],
)
def test_tasks_that_ranks_leave_are_finished_by_one_rank_and_back(
    comm, folder, is_full, options, monkeypatch
):
    h, options = gapped(10, (4, 4)), {"tolerance": 1e-5, "multiplicity": 1, **options}
    if is_full:
        h, options["tolerance"] = random_model(3, 7, (4, 4)).hamiltonian(), 1e-3
        monkeypatch.setattr(FullCICost, "UNINTERRUPTED", 0)
    else:
        monkeypatch.setenv("CDFCI_SELECTED_ONLY", "1")
    expected = solve(h, **options)
    stop_in_every_task(monkeypatch)
    settings, path, names = settings_from(options), None, set()
    for turn in itertools.count():
        ranks = comm if turn % 3 else None
        runtime = Runtime(1 + comm.rank, 10**10, ranks)
        with contextlib.ExitStack() as held:
            stored = path and held.enter_context(checkpoint.opened(path)).calculation
            stored = held.enter_context(
                shared_tree(None if runtime.comm.rank else stored, runtime.comm)
            )
            result, _, saved = allocation(h, settings, runtime, stored, 17 if ranks else 5, names)
        path, names = stored_again(comm, folder, h, saved, ranks), comm.bcast(names)
        if (result := comm.bcast(result)).status != "interrupted":
            break
    assert names >= {
        "product" if is_full else "new determinants",
        "LOBPCG",
        "PT2" if expected.pt2 else "density matrices",
    }
    assert result.energies == pytest.approx(expected.energies, abs=1e-11)
    if expected.pt2:
        assert result.pt2.total == pytest.approx(expected.pt2.total, abs=1e-11)
    else:
        ours, theirs = (each.states[1].densities for each in (result, expected))
        np.testing.assert_allclose(ours.rdm2s, theirs.rdm2s, atol=1e-9)


def rows_of(rank):
    return np.arange(70_001.0 * rank) + rank


@pytest.mark.parametrize("is_reached", [True, False])
def test_ranks_write_and_read_their_own_rows(comm, folder, is_reached, monkeypatch):
    if is_reached:
        monkeypatch.chdir(folder)
    path, own = (
        Path("tree.h5"),
        {"rows": Shard.of(rows_of(comm.rank + 1)), "sum": PartialSum.of(np.ones(3))},
    )
    write_tree(path, "test", Tree({"name": "tree"}, own), 2, comm)
    expected = np.concatenate([rows_of(rank + 1) for rank in range(comm.size)])
    first, end = own_range(len(expected), np.full(comm.size, 1 / comm.size), comm.rank)

    def read():
        with contextlib.ExitStack() as held:
            tree = None if comm.rank else held.enter_context(opened_tree(path, "test"))[1]
            tree = held.enter_context(shared_tree(tree, comm))
            return tree.rows("rows", first, end), tree.array("sum").tolist()

    rows, total = read()
    np.testing.assert_array_equal(rows, expected[first:end])
    assert (total, path.exists()) == ([comm.size] * 3, is_reached or comm.rank == 0)
    comm.bcast(None)
    if comm.rank == 0:
        with h5py.File(path, "r+") as file:
            np.testing.assert_array_equal(file["rows"], expected)
            file["rows"][-1] = 0
    with pytest.raises(Damaged, match="rows"):
        read()


def test_a_save_that_fails_on_one_rank_leaves_the_old_file(comm, folder, monkeypatch):
    h = gapped(6, (2, 2))
    stored_again(comm, folder, h, Tree({}, {"rows": Shard.of(rows_of(1))}), comm)
    before = (folder / checkpoint.NEWEST).read_bytes()

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    if comm.rank == 1:
        monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(OSError, match="No space"):
        stored_again(comm, folder, h, Tree({}, {"rows": Shard.of(rows_of(2))}), comm)
    comm.bcast(None)
    assert [path.name for path in folder.iterdir()] == [checkpoint.NEWEST]
    assert (folder / checkpoint.NEWEST).read_bytes() == before


def test_without_shared_windows_each_rank_has_a_copy(comm, monkeypatch):
    from mpi4py import MPI

    class Refusing:
        @staticmethod
        def Allocate_shared(*_, **__):
            raise MPI.Exception(MPI.ERR_INTERN)

    monkeypatch.setattr(MPI, "Win", Refusing)
    model = random_model(0, 5, (2, 2))
    h = bcast_hamiltonian(None if comm.rank else model.hamiltonian(), comm)
    calculation = Calculation(h, settings_from({"tolerance": 1e-9}), Runtime(1, 10**10, comm))
    energy = conclude(calculation, calculation.run()).energy
    assert energy == pytest.approx(model.energies()[0], abs=1e-8)
