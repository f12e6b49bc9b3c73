"""Makes the forecast, from a sector's trend and its pace. All ranks call it together."""

import dataclasses
import math

from cdfci_hpc.solver.ci.full import cost
from cdfci_hpc.solver.cross_check.checked import CrossChecked
from cdfci_hpc.solver.driver import switch
from cdfci_hpc.solver.driver.full_sector import FullSector
from cdfci_hpc.solver.driver.method import Method, Root
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.driver.selected_sector import SelectedSector
from cdfci_hpc.solver.driver.trend import Trend
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.properties.forecast import Forecast, Prospect
from cdfci_hpc.solver.tuning import Forecasting, Growth, Switch, Timing

_ROUNDING = 1e-10
"""The tolerance that a full CI can reach."""


def _fixed_bytes(sector: Sector) -> float:
    runtime = sector.psi.runtime
    return (runtime.budget.fixed_bytes + runtime.reserved_bytes) * runtime.comm.size


def _full_ci(sector: Sector, seconds: float) -> Prospect:
    problem, states = sector.psi.problem, min(sector.psi.states, sector.psi.problem.state.count)
    own = cost.peak_bytes(problem, *sector.symmetry, states) * sector.psi.runtime.comm.size
    determinants = problem.dimension(sector.psi.irrep, 0)
    return Prospect(determinants, int(own + _fixed_bytes(sector)), seconds, _ROUNDING)


def _iterations_left(sector: FullSector, tolerance: float) -> float:
    """The gains of a full CI fall geometrically."""
    energies = [sum(each[: sector.psi.states]) for each in sector.course.energies]
    if (span := len(energies) // 3) < 1:
        return Switch.ITERATIONS
    before, middle, now = (energies[-1 - n * span] for n in (2, 1, 0))
    ratio = (max(middle - now, 1e-15) / max(before - middle, 1e-15)) ** (1 / span)
    ratio = min(max(ratio, Forecasting.GAIN_RATIOS[0]), Forecasting.GAIN_RATIOS[1])
    return 2 + max(math.log(tolerance / max(sector.errors.max(), tolerance), ratio), 0.0)


def _growth(sector: SelectedSector, roots: list[Root], tolerance: float, pt2: bool) -> float:
    trends = (Trend.of(sector.history, root.column) for root in roots)
    whole = sector.psi.problem.dimension(*sector.symmetry) / sector.history[-1].size
    return min(max(trend.growth_to(Growth.AIM * tolerance, pt2) for trend in trends), whole)


def _seconds_to(sector: SelectedSector, growth: float, goal: Goal, pt2: bool) -> float:
    """Of all macro-iterations from the start. The sector's pace is that of this goal."""
    pace = sector.completed_pace.scaled(sector.history[-1].size)
    each = (pace.diagonalisation + pace.selection) * Forecasting.PT2_COST ** (pt2 - goal.pt2)
    return float(Forecasting.EARLIER_GROWTHS * each * growth**Timing.EXPONENT)


def _selected(
    sector: SelectedSector, roots: list[Root], goal: Goal, pt2: bool, repeat: Goal | None
) -> Prospect:
    """Its seconds are those still to come. `repeat` is the goal of an independent run that has not
    begun, which is taken to grow as this one does."""
    psi, last = sector.psi, sector.history[-1]
    trends = [Trend.of(sector.history, root.column) for root in roots]
    whole = psi.problem.dimension(*sector.symmetry) / last.size
    growth = _growth(sector, roots, goal.tolerance, pt2)
    seconds = _seconds_to(sector, growth, goal, pt2) - _seconds_to(sector, 1.0, goal, pt2)
    if repeat and any(root.correlation is Correlation.STRONG for root in roots):
        seconds += _seconds_to(sector, _growth(sector, roots, repeat.tolerance, True), goal, True)
    price, most = psi.space.set.cost(psi.states), psi.capacity() / last.size
    bytes_each = price.divided + psi.runtime.comm.size * price.repeated
    reachable = max(trend.reached_after(most, pt2) for trend in trends)
    own = Prospect(
        int(growth * (last.determinants or last.size)),
        int(growth * last.size * bytes_each + _fixed_bytes(sector)),
        seconds,
        _ROUNDING if most >= whole else max(reachable, _ROUNDING),
    )
    if not sector.may_switch(dataclasses.replace(goal, seconds=math.inf, updates=math.inf)):
        return own
    full = _full_ci(sector, Forecasting.FULL_ITERATIONS * switch.iteration_seconds(sector))
    is_quicker = psi.runtime.comm.any(full.seconds < own.seconds) or growth > most
    return full if is_quicker else dataclasses.replace(own, reachable=_ROUNDING)


def _of_sector(
    sector: Sector, roots: list[Root], goal: Goal, pt2: bool, repeat: Goal | None = None
) -> Prospect:
    if isinstance(sector, SelectedSector):
        own = [root for root in roots if root.sector is sector]
        return _selected(sector, own, goal, pt2, repeat)
    assert isinstance(sector, FullSector)
    each = sector.course.iteration_seconds or switch.iteration_seconds(sector)
    return _full_ci(sector, _iterations_left(sector, goal.tolerance) * each)


def _sectors(roots: list[Root]) -> list[Sector]:
    return list(dict.fromkeys(root.sector for root in roots))


def confirming_roots(method: Method) -> list[Root]:
    """Of an independent run that is going on to the tolerance."""
    run = method.confirming if isinstance(method, CrossChecked) else None
    return [root for root in run.search.roots() if root.sector.history] if run else []


def forecast_of(method: Method, goal: Goal, seconds: float) -> Forecast | None:
    """After so many seconds. None before each state has had a macro-iteration."""
    sectors, repeat = _sectors(roots := method.roots()), None
    if not sectors or not all(sector.history for sector in sectors):
        return None
    shared, comm = _fixed_bytes(sectors[0]) * (len(sectors) - 1), sectors[0].psi.runtime.comm
    if isinstance(method, CrossChecked):
        others, aim = confirming_roots(method), method.second_goal(goal)
        seconds += sum(_of_sector(each, others, aim, True).seconds for each in _sectors(others))
        repeat = aim if method.has_yet_to_begin_confirming else None

    def prospect(pt2: bool) -> Prospect:
        parts = [_of_sector(sector, roots, goal, pt2, repeat) for sector in sectors]
        return Prospect(
            sum(part.determinants for part in parts),
            int(sum(part.memory_bytes for part in parts) - shared),
            seconds + sum(part.seconds for part in parts),
            max(part.reachable for part in parts),
        )

    with_pt2, without = prospect(True), prospect(False)
    own, budget = (
        with_pt2 if goal.pt2 else without,
        sum(comm.allgather(sectors[0].psi.runtime.budget.memory)),
    )
    return comm.bcast(
        Forecast(own.determinants, own.memory_bytes, own.seconds, with_pt2, without, budget)
    )
