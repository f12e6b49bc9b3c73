"""The Epstein-Nesbet corrections of the states and their limits, as they are reported."""

import dataclasses
import math

from cdfci_hpc.solver.properties.describe import EV_PER_HARTREE
from cdfci_hpc.solver.properties.result import PT2, Limit, Stage, StateResult
from cdfci_hpc.solver.sweep.extrapolation import Point, followed, stages_of
from cdfci_hpc.solver.sweep.limit import extrapolated
from cdfci_hpc.solver.sweep.standing import Root


def _stage(point: Point, offset: float) -> Stage:
    level, column = point.level, point.column
    return Stage(
        level.size,
        point.energy + offset,
        -level.outside[column],
        level.determinants,
        point.standard_error,
        point.second_order,
    )


def _without_outside(root: Root, energy: float) -> PT2:
    """A whole sector has no correction. Its limit is its energy, within its error."""
    psi = root.psi
    return PT2(
        correction=0.0,
        total=energy,
        extrapolated=energy,
        uncertainty=float(root.sector.errors[root.column]),
        epsilon=0.0,
        screening_error=0.0,
        stages=(Stage(psi.size, energy, 0.0, psi.determinants, 0.0, 0.0),),
        standard_error=0.0,
        variational_energy=energy,
        determinants=psi.determinants,
        slope=None,
    )


def _report(root: Root, energy: float, tolerance: float) -> PT2 | None:
    levels, offset, column = root.sector.levels, root.psi.problem.offset, root.column
    if root.sector.is_whole:
        return _without_outside(root, energy)
    if not stages_of(levels):
        return None
    points = followed(levels, column)
    last, limit = _stage(points[-1], offset), extrapolated(root.sector, column, tolerance)
    level, total = points[-1].level, last.energy + last.correction
    assert level.screening is not None
    # The correction of c as it stands also takes back what a spin penalty added.
    is_current = level is levels[-1] and root.sector.schedule.is_surveyed
    variational = energy if is_current else last.energy
    return PT2(
        correction=total - variational,
        total=total,
        extrapolated=min(limit.energy + offset, energy) if limit else None,
        uncertainty=limit.uncertainty if limit else None,
        epsilon=level.epsilon,
        screening_error=level.screening[column],
        stages=tuple(_stage(point, offset) for point in points),
        standard_error=last.standard_error,
        variational_energy=variational,
        determinants=last.determinants,
        slope=limit.slope if limit else None,
    )


def _with_excitation(own: PT2 | None, lowest: PT2 | None) -> PT2 | None:
    """Two states' errors mostly share their sign, so that their hypotenuse is ample."""
    if not own or not lowest or own.extrapolated is None or lowest.extrapolated is None:
        return own
    spread = 0.0 if own is lowest else math.hypot(own.uncertainty or 0, lowest.uncertainty or 0)
    return dataclasses.replace(
        own,
        excitation_energy_ev=(own.extrapolated - lowest.extrapolated) * EV_PER_HARTREE,
        excitation_uncertainty_ev=spread * EV_PER_HARTREE,
    )


def _allowing_for(own: PT2 | None, limit: Limit) -> PT2 | None:
    """An independent run may have widened the uncertainty, or found a lower limit."""
    if own is None or own.extrapolated is None or own.uncertainty is None:
        return own
    if limit.uncertainty is None:
        return own
    distance = abs(own.extrapolated - limit.energy)
    if limit.method == "variational" and distance <= limit.uncertainty:
        return own
    return dataclasses.replace(own, uncertainty=max(own.uncertainty, distance + limit.uncertainty))


def with_pt2(states: list[StateResult], roots: list[Root], tolerance: float) -> list[StateResult]:
    found = [
        _allowing_for(_report(root, state.energy, tolerance), state.limit)
        for root, state in zip(roots, states, strict=True)
    ]
    return [
        dataclasses.replace(state, pt2=_with_excitation(own, found[0]))
        for state, own in zip(states, found, strict=True)
    ]


def missing_limits(states: list[StateResult]) -> list[str]:
    return [
        f"{f'state {number}' if len(states) > 1 else 'the energy'} is not extrapolated: that takes "
        "three PT2 stages in which the state keeps its character and the correction falls with the "
        "energy; let the run go further"
        for number, state in enumerate(states, 1)
        if state.pt2 and state.pt2.extrapolated is None
    ]
