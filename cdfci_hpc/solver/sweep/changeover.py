"""When a sector changes over from selected determinants to all of them, and how it starts there.

The costs are in cycles of one core. They change only the time. They were chosen from steps on
hydrogen chains and [2Fe-2S], and the `whole` suite of `scripts/benchmark.py` is their test.
"""

import dataclasses
import math
import os

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.state import ladder, noise
from cdfci_hpc.solver.state.whole import WholeWavefunction
from cdfci_hpc.solver.support import budget
from cdfci_hpc.solver.sweep import estimate, growth
from cdfci_hpc.solver.sweep.schedule import Schedule
from cdfci_hpc.solver.sweep.sector import Sector
from cdfci_hpc.solver.sweep.selected import SelectedSector
from cdfci_hpc.solver.sweep.whole import WholeSector
from cdfci_hpc.solver.whole import cost
from cdfci_hpc.solver.whole.strings import MOST_ORBITALS

_STEPS, _STEPS_IF_STRONG = 14, 4
"""That a whole sector takes, and how many times more either form takes under strong correlation."""
_PER_UPDATE, _PER_COUPLING = 6e3, 3.5
"""For a selected coefficient in a step, and for each determinant that H couples it to."""
_PER_LEVEL = 6
"""Such updates that a coefficient costs over all levels, their surveys included."""
_HEAD_START = 1.5
"""Selection gets the cost of so many steps on the whole sector, since it starts that well."""
_SLOWEST_DECAY = 0.6
"""Of the error with the size, as on [2Fe-2S] once its first fast gains are over."""
_AFFORDABLE = 2e10
"""Up to here no estimate is relied on under strong correlation."""
_PT2_SHARE = 0.06
"""An extrapolation's uncertainty, over the error."""
_FEWEST_STEPS, _CYCLES_PER_SECOND, _WORTH_A_WAIT = 8, 2e9, 100
"""A run that lacks the time for those steps changes over only if a later one can take them, and
its selection has come within this factor of the whole."""
_MOST_NOISE, _NOISE_ENERGY = 0.3, 2.0
"""The noise has the weight error / _NOISE_ENERGY, and so adds a part of the error."""
_BESIDE_NEIGHBOUR = 0.1
"""The length that is left to the rest, beside the next state of a ladder."""


def is_strong(sector: Sector) -> bool:
    level = sector.levels[-1]
    return level.leading[0] < 2 * estimate.WEAK or level.recoupling is not None


def _step_cycles(sector: Sector) -> float:
    psi = sector.psi
    return cost.product_cycles(psi.problem, psi.irrep, psi.parity) * _columns(sector)


def _columns(sector: Sector) -> int:
    psi = sector.psi
    return min(psi.states, psi.problem.state.count, psi.problem.states_in(psi.irrep, psi.parity))


def is_affordable(sector: Sector) -> bool:
    return _STEPS * _STEPS_IF_STRONG * _step_cycles(sector) < _AFFORDABLE


def fits(problem: Problem, irrep: int, parity: int, states: int) -> bool:
    if os.environ.get("CDFCI_SELECTED_ONLY") or problem.hamiltonian.norb > MOST_ORBITALS:
        return False
    needed = cost.peak_bytes(problem, irrep, parity, states)
    return bool(budget.rooms(problem.engine, -math.ceil(needed)).min() >= 0)


def is_possible(sector: SelectedSector, goal: Goal) -> bool:
    psi, engine = sector.psi, sector.psi.engine
    size = psi.problem.dimension(psi.irrep, psi.parity)
    if not goal.may_be_whole or sector.is_exact or goal.steps < 4 * _FEWEST_STEPS * size:
        return False
    speed = _CYCLES_PER_SECOND * engine.threads * engine.team.size
    is_late = _FEWEST_STEPS * _step_cycles(sector) / speed > goal.seconds
    is_late &= not (goal.is_resumable and _WORTH_A_WAIT * psi.size > size)
    given = psi.problem, psi.irrep, psi.parity, _columns(sector)
    return not engine.team.highest(is_late)[0] and fits(*given)


def is_cheaper(sector: SelectedSector, goal: Goal, enough: float) -> bool:
    """Than growing the selection until the error is within the tolerance, or small `enough`."""
    psi, error = sector.psi, float(sector.errors[: goal.states].max())
    tolerance = max(goal.tolerance / (_PT2_SHARE if goal.pt2 else 1), enough)
    if goal.energy is not None:
        tolerance = max(tolerance, error / estimate.SAFETY - (psi.energies[0] - goal.energy))
    if not sector.can_move or error <= tolerance:
        return not sector.can_move
    each = (_PER_UPDATE + _PER_COUPLING * psi.problem.column_length) * (1 + psi.states) / 2
    spent = (sector.schedule.steps + _PER_LEVEL * psi.size / 2) * each
    if spent < _HEAD_START * _step_cycles(sector):
        return False
    strength = float(estimate.strength(sector.levels[-1])[0])
    so_far = max(growth.decay(sector.levels, 0), _SLOWEST_DECAY)
    decay = strength * _SLOWEST_DECAY + (1 - strength) * so_far
    final = psi.size * min(error / tolerance, 1e30) ** (1 / decay)
    final = min(final, psi.problem.dimension(psi.irrep, psi.parity))
    return bool(final * _PER_LEVEL * each > _STEPS * _step_cycles(sector))


def _start(sector: SelectedSector, psi: WholeWavefunction, twin: WholeSector | None) -> Floats:
    """Every state that was followed has a share, and so has every symmetry: no step could bring
    in one that is missing."""
    old, states = sector.psi, psi.states
    error = float(sector.errors[:states].max())
    amplitude = min(math.sqrt(error / _NOISE_ENERGY), _MOST_NOISE)
    gaps = np.maximum(old.energies[states:] - old.energies[states - 1], 1e-12)
    shares = np.minimum(0.5, (sector.errors[states:] / gaps) ** 2 / 4)
    mixing = np.vstack([np.eye(states), shares[:, None] * noise.signs(len(gaps), states)])
    x = psi.support.placed(old.keys(), old.c @ mixing)
    noise.add(psi, x, amplitude)
    if twin and states == 1 and (guess := ladder.neighbour(twin.psi, psi)) is not None:
        x *= _BESIDE_NEIGHBOUR
        x += guess
    return psi.support.projected(x, 0.0) if psi.problem.state.multiplicity else x


def changed_over(sector: SelectedSector, twin: WholeSector | None) -> WholeSector:
    """With its first product in hand. Until that ends, it holds the selected states.

    `twin` is the sector of the other spin-flip parity.
    """
    old, states = sector.psi, _columns(sector)
    psi = WholeWavefunction(old.problem, old.irrep, old.parity)
    psi.c = psi.support.placed(old.keys(), old.c[:, :states])
    psi.energies = old.total_energies()[:states] - old.problem.offset
    psi.begin_anew(_start(sector, psi, twin), is_exact=False)
    levels = tuple(dataclasses.replace(level, characters=[]) for level in sector.levels)
    return WholeSector(psi, Schedule(levels=levels, steps=sector.schedule.steps))
