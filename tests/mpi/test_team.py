"""Run under mpirun, with `--with-mpi`."""

import contextlib
import errno
import itertools
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.allocations import allocation, stop_in_every_pass
from support.spaces import Sample
from support.twins import gapped, random_model

from cdfci_hpc import solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.commands.ranks.broadcast import shared_hamiltonian
from cdfci_hpc.commands.ranks.world import by_leader
from cdfci_hpc.job.settings import State
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.engine import Engine
from cdfci_hpc.solver.runtime.exchange import Exchange
from cdfci_hpc.solver.runtime.saved import Portion, Saved, Summand
from cdfci_hpc.solver.state import sampling
from cdfci_hpc.solver.state.outside import Request, SurveyPass
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.support.owners import own_range
from cdfci_hpc.solver.whole import support
from cdfci_hpc.store import checkpoint
from cdfci_hpc.store.hdf5_read import Damaged, opened_tree
from cdfci_hpc.store.hdf5_write import write_tree
from cdfci_hpc.store.team_read import shared_tree

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def team():
    from mpi4py import MPI

    from cdfci_hpc.commands.ranks.mpi_team import MpiTeam

    team = MpiTeam(MPI.COMM_WORLD)
    yield team
    team.release_buffers()


def test_a_sum_past_two_gibibytes(team):
    array = np.zeros(2**28 + 5)
    array[[0, -1]] = team.rank + 1
    assert team.add(array)[[0, 1, -1]].tolist() == [
        sum(range(team.size + 1)),
        0,
        sum(range(team.size + 1)),
    ]


def test_rows_go_to_their_members_and_answers_come_back(team):
    rng = np.random.default_rng(team.rank)
    members = rng.integers(team.size, size=300_000 * team.rank).astype(np.uint16)
    rows = np.stack([members, rng.random(len(members))], axis=1)
    exchange = Exchange(Engine(2, 10**10, team), members)
    arrived, everyone_s = exchange.forward(rows), team.joined(rows)
    np.testing.assert_array_equal(arrived, everyone_s[everyone_s[:, 0] == team.rank])
    answers = np.concatenate([piece for _, piece in exchange.back(-arrived)])
    np.testing.assert_array_equal(answers, -rows)


def test_a_node_holds_one_copy(team):
    shared = team.shared_copy(np.eye(3) if team.rank == 0 else None)
    if team.rank == team.size - 1:
        shared[0, 1] = 7
    team.wait_for_node()
    assert shared[0].tolist() == [1, 7, 0]


def test_the_leader_s_failure_reaches_everyone(team):
    with pytest.raises(ZeroDivisionError):
        by_leader(team, lambda: 1 / 0)


@pytest.mark.parametrize("kind", ["restricted", "unrestricted"])
def test_members_with_different_threads_and_memory(team, kind):
    model = random_model(0, 7, (3, 3), kind)
    h = shared_hamiltonian(model.hamiltonian() if team.rank == 0 else None, team)
    engine = Engine(1 + team.rank, (4 + team.rank) * 10**9, team)
    calculation = Calculation(h, settings_from({"count": 3, "tolerance": 1e-9}), engine)
    assert conclude(calculation, calculation.run()).energies == pytest.approx(
        model.energies()[:3], abs=1e-8
    )


@pytest.mark.parametrize(("nelec", "parity"), [((3, 3), 1), ((3, 3), -1), ((4, 2), 0)])
def test_a_shared_support_gives_the_dense_matrices(team, nelec, parity):
    sample = Sample(random_model(3, 6, nelec), parity=parity, penalty=0.2)
    problem = Problem(sample.hamiltonian, State(), Engine(2, 10**10, team), sample.all_keys[0])
    keys, x = sample.space.keys(), sample.vector(2)
    given = slice(team.rank, None, team.size)
    psi = SelectedWavefunction.spanned_by(problem, 0, parity, keys[given].copy(), x[given], 0.2)
    assert 0 < len(psi.c) < psi.size == len(keys)
    basis = sample.basis_of(team.joined(psi.space.keys()))
    c = basis @ team.joined(psi.c)
    np.testing.assert_allclose(team.joined(psi.b), basis.T @ sample.matrix @ c, atol=1e-11)
    np.testing.assert_allclose(psi.spin_excess(), np.diag(c.T @ sample.excess @ c), atol=1e-11)
    outside = sample.matrix @ c * ~basis.any(axis=1)[:, None]
    second_order = outside**2 / (sample.matrix.diagonal()[:, None] - psi.energies)
    gain = SurveyPass(psi, Request(0.0, exact=True)).run().gain
    np.testing.assert_allclose(gain, second_order.sum(axis=0), rtol=1e-9)


def test_a_sample_is_the_same_in_little_memory_and_on_one_member(team, monkeypatch):
    h, found = gapped(12, (4, 4)), []
    for members, memory in ((None, 10**9), (team, 10**9), (team, 300_000)):
        monkeypatch.setattr(SurveyPass, "_memory", lambda _, memory=memory: memory)
        settings = settings_from({"max_iterations": 8000, "multiplicity": 1})
        calculation = Calculation(h, settings, Engine(1 + team.rank, 10**10, members))
        calculation.run()
        psi = calculation.method.roots()[0].psi
        task = SurveyPass(psi, Request(0.0, exact=True, seed=7, sampled_below=[1e-4] * 8))
        task.run()
        sample = sampling.Sample.of(task)
        found.append([psi.size, *psi.energies, *sample.gain, *sample.standard_error, *sample.work])
    assert found[0][3] > 0
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-9)


@pytest.fixture
def folder(team, tmp_path):
    return team.tell(tmp_path)


def stored_again(team, folder, h, saved, writers):
    """Through a file that the whole team or its first member writes."""
    if writers or team.rank == 0:
        checkpoint.save(folder, checkpoint.Checkpoint({}, h, saved), 1, writers)
    team.tell(None)
    return folder / checkpoint.NEWEST


@pytest.mark.parametrize(
    ("is_whole", "options"),
    [(False, {"pt2": True}), *((w, {"count": 2, "density_matrices": True}) for w in (False, True))],
)
def test_passes_that_a_team_leaves_are_finished_by_one_member_and_back(
    team, folder, is_whole, options, monkeypatch
):
    h, options = gapped(10, (4, 4)), {"tolerance": 1e-5, "multiplicity": 1, **options}
    if is_whole:
        h, options["tolerance"] = random_model(3, 7, (4, 4)).hamiltonian(), 1e-3
        monkeypatch.setattr(support, "_BRIEF_CYCLES", 0)
    else:
        monkeypatch.setenv("CDFCI_SELECTED_ONLY", "1")
    expected = solve(h, **options)
    stop_in_every_pass(monkeypatch)
    settings, path, names = settings_from(options), None, set()
    for turn in itertools.count():
        members = team if turn % 3 else None
        engine = Engine(1 + team.rank, 10**10, members)
        with contextlib.ExitStack() as held:
            stored = path and held.enter_context(checkpoint.opened(path)).calculation
            stored = held.enter_context(
                shared_tree(None if engine.team.rank else stored, engine.team)
            )
            result, saved = allocation(h, settings, engine, stored, 17 if members else 5, names)
        path, names = stored_again(team, folder, h, saved, members), team.tell(names)
        if (result := team.tell(result)).status != "interrupted":
            break
    assert names >= {
        "product" if is_whole else "growth",
        "step",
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
def test_members_write_and_read_their_own_rows(team, folder, is_reached, monkeypatch):
    if is_reached:
        monkeypatch.chdir(folder)
    path, own = (
        Path("tree.h5"),
        {"rows": Portion.of(rows_of(team.rank + 1)), "sum": Summand.of(np.ones(3))},
    )
    write_tree(path, "test", Saved({"name": "tree"}, own), 2, team)
    expected = np.concatenate([rows_of(rank + 1) for rank in range(team.size)])
    first, end = own_range(len(expected), np.full(team.size, 1 / team.size), team.rank)

    def read():
        with contextlib.ExitStack() as held:
            tree = None if team.rank else held.enter_context(opened_tree(path, "test"))[1]
            tree = held.enter_context(shared_tree(tree, team))
            return tree.rows("rows", first, end), tree.array("sum").tolist()

    rows, total = read()
    np.testing.assert_array_equal(rows, expected[first:end])
    assert (total, path.exists()) == ([team.size] * 3, is_reached or team.rank == 0)
    team.tell(None)
    if team.rank == 0:
        with h5py.File(path, "r+") as file:
            np.testing.assert_array_equal(file["rows"], expected)
            file["rows"][-1] = 0
    with pytest.raises(Damaged, match="rows"):
        read()


def test_a_save_that_fails_on_one_member_leaves_the_old_file(team, folder, monkeypatch):
    h = gapped(6, (2, 2))
    stored_again(team, folder, h, Saved({}, {"rows": Portion.of(rows_of(1))}), team)
    before = (folder / checkpoint.NEWEST).read_bytes()

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    if team.rank == 1:
        monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(OSError, match="No space"):
        stored_again(team, folder, h, Saved({}, {"rows": Portion.of(rows_of(2))}), team)
    team.tell(None)
    assert [path.name for path in folder.iterdir()] == [checkpoint.NEWEST]
    assert (folder / checkpoint.NEWEST).read_bytes() == before


def test_without_shared_windows_each_rank_has_a_copy(team, monkeypatch):
    from mpi4py import MPI

    class Refusing:
        @staticmethod
        def Allocate_shared(*_, **__):
            raise MPI.Exception(MPI.ERR_INTERN)

    monkeypatch.setattr(MPI, "Win", Refusing)
    model = random_model(0, 5, (2, 2))
    h = shared_hamiltonian(None if team.rank else model.hamiltonian(), team)
    calculation = Calculation(h, settings_from({"tolerance": 1e-9}), Engine(1, 10**10, team))
    energy = conclude(calculation, calculation.run()).energy
    assert energy == pytest.approx(model.energies()[0], abs=1e-8)
