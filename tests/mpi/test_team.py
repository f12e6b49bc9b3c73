"""Run under mpirun, with `--with-mpi`."""

import itertools
import pickle

import numpy as np
import pytest
from support.allocations import allocation, in_memory, stop_in_every_pass
from support.twins import gapped, random_model

from cdfci_hpc import solve
from cdfci_hpc.api import settings_from
from cdfci_hpc.commands.ranks.broadcast import shared_hamiltonian
from cdfci_hpc.commands.ranks.world import by_leader
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.runtime.engine import Engine

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def team():
    from mpi4py import MPI

    from cdfci_hpc.commands.ranks.mpi import MpiTeam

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


def test_rows_go_to_the_leader_and_come_from_it(team):
    rows, taken = np.full((100_000 * team.rank, 2, 1), team.rank, np.uint64), []
    team.send_to_leader([rows, rows[:, 0].copy()], lambda keys, _: taken.append(keys))
    joined = team.rows_of_leader(np.concatenate([rows, *taken]))
    assert np.bincount(joined[:, 1, 0].astype(int)).tolist() == [
        100_000 * rank for rank in range(team.size)
    ]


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


def test_passes_that_a_team_leaves_are_finished_by_one_member_and_back(team, monkeypatch):
    h, options = gapped(10, (4, 4)), {"tolerance": 1e-5, "multiplicity": 1, "pt2": True}
    expected = solve(h, **options)
    stop_in_every_pass(monkeypatch)
    settings, saved, names = settings_from(options), None, set()
    for turn in itertools.count():
        engine = Engine(1 + team.rank, 10**10, team if turn % 2 else None)
        result, saved = allocation(h, settings, engine, saved, 12, names)
        saved = pickle.loads(team.tell(pickle.dumps(in_memory(saved))))
        if (result := team.tell(result)).status != "interrupted":
            break
    assert names >= {"PT2", "growth", "step"}
    assert (result.energy, result.pt2.total) == pytest.approx(
        (expected.energy, expected.pt2.total), abs=1e-11
    )
