"""When a sector switches from selected to full CI, and how it starts there.

The costs are in cycles of one core, and change only the time.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.ci import lobpcg
from cdfci_hpc.solver.ci.full import cost, spin, starts
from cdfci_hpc.solver.ci.full.guide import guided_start
from cdfci_hpc.solver.ci.full.space import FullSpace
from cdfci_hpc.solver.ci.full.wavefunction import FullWavefunction
from cdfci_hpc.solver.driver import growth
from cdfci_hpc.solver.driver.full_sector import Course, FullSector
from cdfci_hpc.solver.driver.schedule import Schedule
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.problem.goal import Goal, Guide
from cdfci_hpc.solver.tuning import SelectedError, Spin, Switch


def _states(sector: Sector) -> int:
    problem = sector.psi.problem
    return min(sector.psi.states, problem.state.count, problem.states_in(*sector.symmetry))


def _iteration_cycles(sector: Sector) -> float:
    return cost.product_cycles(sector.psi.problem, *sector.symmetry) * _states(sector)


def _whole_cycles(sector: Sector) -> float:
    return Switch.ITERATIONS * _iteration_cycles(sector) + cost.table_cycles(sector.psi.problem)


def iteration_seconds(sector: Sector) -> float:
    runtime = sector.psi.runtime
    cores = runtime.budget.threads * runtime.comm.size
    return _iteration_cycles(sector) / (Switch.CYCLES_PER_SECOND * cores)


def is_cheap(sector: Sector) -> bool:
    return _whole_cycles(sector) < Switch.AFFORDABLE


def is_possible(sector: Sector, goal: Goal) -> bool:
    problem, runtime = sector.psi.problem, sector.psi.runtime
    size = problem.dimension(*sector.symmetry)
    if not goal.may_switch or sector.is_exact or goal.updates < 4 * Switch.FEWEST_ITERATIONS * size:
        return False
    is_late = Switch.FEWEST_ITERATIONS * iteration_seconds(sector) > goal.seconds
    is_late &= not (goal.is_resumable and Switch.WORTH_A_WAIT * sector.psi.size > size)
    return not runtime.comm.any(is_late) and cost.fits(problem, *sector.symmetry, _states(sector))


def _is_outdone(sector: Sector, guide: Guide | None) -> bool:
    """Selection is then no way to a better start."""
    return guide is not None and guide.energy < sector.psi.energies[0] + sector.psi.problem.offset


def is_cheaper(sector: Sector, goal: Goal, enough: float) -> bool:
    """Than selecting on until the error is within the tolerance, or small `enough`."""
    psi, error = sector.psi, float(sector.errors[: goal.states].max())
    tolerance = max(goal.tolerance / (Switch.PT2_SHARE if goal.pt2 else 1), enough)
    if goal.energy is not None:
        tolerance = max(tolerance, error / SelectedError.SAFETY - (psi.energies[0] - goal.energy))
    if not sector.can_advance or error <= tolerance:
        return not sector.can_advance
    each = Switch.PER_UPDATE + Switch.PER_CONNECTION * psi.problem.column_length
    each *= (1 + psi.states) / 2
    spent = (sector.schedule.updates + Switch.UPDATES * psi.size / 2) * each
    if spent < Switch.HEAD_START * _iteration_cycles(sector) and not _is_outdone(
        sector, goal.guide
    ):
        return False
    strength, slowest = float(sector.history[-1].strength[0]), Switch.SLOWEST_DECAY
    decay = strength * slowest + (1 - strength) * max(growth.decay(sector.history, 0), slowest)
    final = psi.size * min(error / tolerance, 1e30) ** (1 / decay)
    final = min(final, psi.problem.dimension(*sector.symmetry))
    return bool(final * Switch.UPDATES * each > _whole_cycles(sector))


def _needs_guide(sector: Sector, guide: Guide) -> bool:
    """A ladder of close spins takes many iterations to sort itself out."""
    psi = sector.psi
    lowest = 2.0 * (psi.spin_flip < 0)
    return _is_outdone(sector, guide) or psi.spin_excess()[0] > lowest + Spin.NAMED


def _of_lowest_spin(guide: Guide, space: FullSpace) -> Floats | None:
    """Enough is left of the other spins for their energies to be seen."""
    if (x := guided_start(guide, space)) is None:
        return None
    pure = spin.projected(space, x, spin.spin_excesses(space)[0])
    weight = space.comm.allreduce_sum(np.array([np.vdot(pure, pure)]))[0]
    pure /= math.sqrt(max(weight, Spin.FADING))
    x *= Switch.OTHER_SPINS
    pure += x
    return pure


def to_full_ci(sector: Sector, others: Sequence[Sector], guide: Guide | None) -> FullSector:
    """Until its first product ends, it holds the selected states. Every state that was followed has
    a share in the start, and so has every symmetry: no iteration could bring in a missing one."""
    old, states, errors = sector.psi, _states(sector), sector.errors
    psi = FullWavefunction(space := FullSpace(old.problem, *sector.symmetry))
    psi.c = space.scatter(old.space.keys(), old.c[:, :states])
    psi.energies = old.total_energies()[:states] - old.problem.offset
    gaps = np.maximum(old.energies[states:] - old.energies[states - 1], 1e-12)
    shares = np.minimum(0.5, (errors[states:] / gaps) ** 2 / 4)[:, None]
    mixing = np.vstack([np.eye(states), shares * np.sign(starts.uniform(0, len(gaps), states))])
    x = space.scatter(old.space.keys(), old.c @ mixing)
    error = float(errors[:states].max())
    if (
        guide
        and _needs_guide(sector, guide)
        and (guess := _of_lowest_spin(guide, space)) is not None
    ):
        x[:, :1] *= Switch.BESIDE_GUESS if _is_outdone(sector, guide) else Switch.BESIDE_WORSE_GUIDE
        x[:, :1] += guess
        error = min(error, guide.error) if states == 1 else error
        del guess
    starts.add_noise(space, x, min(math.sqrt(error / Switch.NOISE_ENERGY), Switch.MOST_NOISE))
    for twin in (other for other in others if states == 1 and other.psi.irrep == old.irrep):
        if (guess := twin.ladder_start(space)) is not None:
            x *= Switch.BESIDE_GUESS
            x += guess
            break
    x = spin.projected(space, x, 0.0) if old.problem.state.multiplicity else x
    lobpcg.begin_restart(psi, x, is_exact=False)
    history = tuple(dataclasses.replace(earlier, signatures=[]) for earlier in sector.history)
    return FullSector(psi, Schedule(history=history, updates=sector.schedule.updates), Course())
