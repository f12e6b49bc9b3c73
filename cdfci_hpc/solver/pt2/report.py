"""The Epstein-Nesbet corrections of the states and their limits, as they are reported."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

from cdfci_hpc.solver.ci.space import CISpace
from cdfci_hpc.solver.pt2.extrapolation import Estimate, ExtrapolationPoint, Fit
from cdfci_hpc.units import EV_PER_HARTREE


@dataclass(frozen=True)
class Stage:
    """A point of the extrapolation."""

    coefficients: int
    energy: float
    correction: float
    determinants: int
    standard_error: float
    second_order: float
    """The fit's abscissa: minus the correction, plus the same sum in the variational space."""


@dataclass(frozen=True)
class PT2:
    """Of the last point, which is an earlier wavefunction if the run ended before the next."""

    correction: float
    total: float
    extrapolated: float | None
    """None if there is too little to go on."""
    uncertainty: float | None
    """Of `extrapolated`."""
    epsilon: float
    """Terms with |c_k H_jk| up to this were dropped, for c of norm 1."""
    screening_error: float
    """A bound on what that changed: the larger of the change at four times epsilon, and the
    modelled energy of the dropped terms."""
    stages: tuple[Stage, ...]
    standard_error: float
    """Of `correction` and `total`; 0 if no term was sampled."""
    variational_energy: float
    determinants: int
    slope: float | None
    """Of the line that was fitted."""
    excitation_energy_ev: float | None = None
    """Of `extrapolated`, over that of the first state."""
    excitation_uncertainty_ev: float | None = None


def _stage(point: ExtrapolationPoint, offset: float) -> Stage:
    own, errors = point.iteration, (point.standard_error, point.second_order)
    correction = -own.external[point.column]
    return Stage(own.size, point.energy + offset, correction, own.determinants, *errors)


def of_full_ci(space: CISpace, energy: float, error: float) -> PT2:
    """There is no correction. The limit is the energy, within its error."""
    stage = Stage(space.size, energy, 0.0, space.determinants, 0.0, 0.0)
    return PT2(
        0.0, energy, energy, error, 0.0, 0.0, (stage,), 0.0, energy, stage.determinants, None
    )


def of_points(
    points: Sequence[ExtrapolationPoint],
    fit: Fit | None,
    offset: float,
    energy: float,
    is_current: bool,
) -> PT2:
    """The correction of c as it stands also takes back what a spin penalty added to its energy."""
    stages, last = tuple(_stage(point, offset) for point in points), points[-1].iteration
    total = stages[-1].energy + stages[-1].correction
    variational = energy if is_current else stages[-1].energy
    assert last.screening_bound is not None
    return PT2(
        correction=total - variational,
        total=total,
        extrapolated=min(fit.energy + offset, energy) if fit else None,
        uncertainty=fit.uncertainty if fit else None,
        epsilon=last.epsilon,
        screening_error=last.screening_bound[points[-1].column],
        stages=stages,
        standard_error=stages[-1].standard_error,
        variational_energy=variational,
        determinants=last.determinants,
        slope=fit.slope if fit else None,
    )


def allowing_for(own: PT2 | None, limit: Estimate) -> PT2 | None:
    """An independent run may have widened the uncertainty, or found a lower limit."""
    if not own or own.extrapolated is None or own.uncertainty is None:
        return own
    distance = abs(own.extrapolated - limit.energy)
    is_within = limit.method == "variational" and distance <= limit.uncertainty
    if is_within or not math.isfinite(limit.uncertainty):
        return own
    return dataclasses.replace(own, uncertainty=max(own.uncertainty, distance + limit.uncertainty))


def with_excitation(own: PT2 | None, lowest: PT2 | None) -> PT2 | None:
    """Two states' errors mostly share their sign, so that their hypotenuse is ample."""
    if not own or not lowest or own.extrapolated is None or lowest.extrapolated is None:
        return own
    spread = 0.0 if own is lowest else math.hypot(own.uncertainty or 0, lowest.uncertainty or 0)
    return dataclasses.replace(
        own,
        excitation_energy_ev=(own.extrapolated - lowest.extrapolated) * EV_PER_HARTREE,
        excitation_uncertainty_ev=spread * EV_PER_HARTREE,
    )


def missing_limits(reports: Sequence[PT2 | None]) -> list[str]:
    return [
        f"{f'state {number}' if len(reports) > 1 else 'the energy'} is not extrapolated: that "
        "takes three PT2 corrections in which the state keeps its character and the correction "
        "falls with the energy; let the run go further"
        for number, own in enumerate(reports, 1)
        if own and own.extrapolated is None
    ]
