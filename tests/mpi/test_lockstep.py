"""Members with unequal threads and memory must still make the same collective calls."""

import sys

import numpy as np
import pytest
from support.molecules import lanczos_energy
from support.twins import gapped, hubbard

from cdfci_hpc.api import settings_from
from cdfci_hpc.solver.calculation import Calculation
from cdfci_hpc.solver.conclusion import conclude
from cdfci_hpc.solver.runtime.engine import Engine
from cdfci_hpc.solver.state import relay
from cdfci_hpc.solver.state.outside import Request, SurveyPass
from cdfci_hpc.solver.support import budget
from cdfci_hpc.solver.sweep import changeover
from cdfci_hpc.solver.whole import cost

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.filterwarnings("ignore")]


def callers():
    frame, names = sys._getframe(), []
    while frame := frame.f_back:
        if frame.f_globals["__name__"].startswith("cdfci_hpc"):
            names.append(frame.f_code.co_qualname)
    return names


@pytest.fixture
def team():
    """Fails on all members, where the real one would hang or mix up two messages."""
    from mpi4py import MPI

    from cdfci_hpc.commands.ranks.mpi_team import MpiTeam

    class InLockstep(MpiTeam):
        def assert_same(self, value):
            values = self.comm.allgather(value)
            assert values == values[:1] * self.size

        def _counted(self, size):
            self.assert_same(callers())
            return super()._counted(size)

    team = InLockstep(MPI.COMM_WORLD)
    yield team
    team.release_buffers()


def solved(engine, **options):
    calculation = Calculation(gapped(12, (4, 4)), settings_from(options), engine)
    return calculation, calculation.run()


def test_a_block_in_parts_leaves_all_members_at_the_same_block(team, monkeypatch):
    options, request = {"max_iterations": 8000, "multiplicity": 1}, Request(0.0, exact=True)
    alone, shared = (
        solved(Engine(1, 10**10, members), **options)[0].method.roots()[0].psi
        for members in (None, team)
    )
    expected, attempt, depths = SurveyPass(alone, request).run().gain, relay.Relay._attempt, []

    def watched(self, blocks):
        team.assert_same(blocks)
        depths.append(blocks.depth)
        return attempt(self, blocks)

    monkeypatch.setattr(relay.Relay, "_attempt", watched)
    monkeypatch.setattr(relay, "_WORDS_PER_THREAD", 1000)
    monkeypatch.setattr(SurveyPass, "_memory", lambda _: 300_000 * (1 + 9 * team.rank))
    np.testing.assert_allclose(SurveyPass(shared, request).run().gain, expected, rtol=1e-9)
    assert max(depths) > 0


@pytest.mark.parametrize("options", [{}, {"pt2": True}, {"count": 2}])
def test_unequal_members_fill_their_memory_together(team, options, monkeypatch, selected_only):
    def free_memory(engine):
        return budget.reserve(engine) + 200_000 * (1 + team.rank)

    monkeypatch.setattr(Engine, "free_memory", free_memory)
    engine = Engine(1 + 7 * team.rank, 10**10, team)
    calculation, status = solved(engine, tolerance=1e-12, multiplicity=1, **options)
    assert status == "memory_limit"
    team.assert_same(calculation.method.roots()[0].psi.capacity())
    team.assert_same(conclude(calculation, status).energies)


def test_members_agree_on_whether_a_whole_sector_fits(team, monkeypatch):
    engine = Engine(1 + team.rank, 10**10, team)
    sector = solved(engine, max_iterations=0)[0].problem, 0, 1, 1
    needs = team.gathered(cost.peak_bytes(*sector))
    assert min(needs) < max(needs)
    for room, fits in ((np.mean(needs), False), (max(needs) + 1, True)):
        monkeypatch.setattr(engine, "free_memory", lambda room=room: room + budget.reserve(engine))
        assert team.gathered(changeover.fits(*sector)) == [fits] * team.size


def test_an_independent_run_keeps_in_step(team):
    model, engine = hubbard(8, 8.0), Engine(1 + team.rank, 10**10, team)
    settings = settings_from({"tolerance": 1e-3, "whole_space": "never"})
    calculation = Calculation(model.hamiltonian(), settings, engine)
    result = conclude(calculation, calculation.run())
    assert result.status == "converged" and calculation.method.opinion.is_converged
    assert result.limit.energy == pytest.approx(lanczos_energy(model), abs=1e-3)
    team.assert_same(result.limit)


def test_a_race_of_spins_keeps_in_step(team):
    model, engine = hubbard(6, 100.0, (3, 2), ring=False), Engine(1 + team.rank, 10**10, team)
    calculation = Calculation(model.hamiltonian(), settings_from({"count": 3}), engine)
    result = conclude(calculation, calculation.run())
    assert result.energies == pytest.approx(model.energies()[:3], abs=1e-6)
    assert any(root.sector.spin is not None for root in calculation.method.roots())
