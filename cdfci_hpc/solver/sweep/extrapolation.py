"""The extrapolation of the energy to a second-order energy of zero, and its uncertainty.

With x the second-order energy of a stage and E its energy, E = limit + slope * x is fitted by least
squares. A stage scatters by its sampling error and by _SCATTER * x. In its weight the latter is
multiplied by sqrt(last size / size), since the smaller a stage is, the more the curve has bent.
With x that of the last stage, the uncertainty is the hypotenuse of twice the sampling error and

    scatter of the limit + |limit - that of a parabola| / 2 + hidden energy + curvature * x

The constants were chosen on the systems of `scripts/calibrate.py extrapolation` in canonical
orbitals and on benzene. Its other orbitals are their test.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.state.largest import overlap
from cdfci_hpc.solver.sweep import estimate
from cdfci_hpc.solver.sweep.estimate import Level

FEWEST_STAGES = 3
"""Two give a line, and the third shows how far to trust it."""
_SMALLEST_STAGE = 1000
"""Coefficients. Smaller spaces are still mostly the start, which was not selected by its worth."""
_SAME_STATE = 0.75
"""An overlap that only one of several orthogonal states can have."""
_FLATTEST, _STEEPEST = 0.5, 5.0
"""With a slope outside these, second order says too little of the energy that is left."""
_ROUNDING = 1e-14
_SCATTER = 0.005
_CURVATURE, _IF_STEEP, _IF_STRONG, _IF_FLAT = 0.025, 0.12, 2.5, 1.5
_FAR, _FAR_IF_STRONG = 0.25, 0.1
"""Hartree."""


@dataclass(frozen=True)
class Point:
    """One state at one stage."""

    level: Level
    column: int

    @property
    def energy(self) -> float:
        return self.level.energy[self.column]

    @property
    def second_order(self) -> float:
        return self.level.second_order(self.column)

    @property
    def standard_error(self) -> float:
        return self.level.standard_error[self.column]


@dataclass(frozen=True)
class Fit:
    """The limit of the stages, in the kernel's terms."""

    energy: float
    uncertainty: float
    slope: float


def stages_of(levels: Sequence[Level]) -> list[Level]:
    """The last level with a correction, after the earlier ones that are comparable with it."""
    corrected = [level for level in levels if level.characters]
    return [
        level
        for level in corrected[:-1]
        if level.epsilon == corrected[-1].epsilon and level.size >= _SMALLEST_STAGE
    ] + corrected[-1:]


def followed(levels: Sequence[Level], column: int) -> list[Point]:
    """A state of the last stage, traced back for as long as it is known by its overlap."""
    *earlier, last = stages_of(levels)
    points = [Point(last, column)]
    for level in reversed(earlier):
        later = points[-1].level.characters[points[-1].column]
        overlaps = [overlap(later, character) for character in level.characters]
        if max(overlaps) < _SAME_STATE:
            break
        points.append(Point(level, int(np.argmax(overlaps))))
    return points[::-1]


def _fit(x: Floats, spread: Floats, degree: int) -> Floats:
    """The matrix that takes the energies to the coefficients of a polynomial in x / last x."""
    return np.linalg.pinv(np.vander(x / x[-1], degree + 1, True) / spread[:, None]) / spread


def _curvature(slope: float, strength: float, x: float) -> float:
    """A slope above 1 is made of higher orders, which strong correlation makes erratic. Below 1,
    second order overshoots, and the curve has yet to turn. While x is large, whole levels of
    excitation are out of sight at every stage, and under strong correlation they count sooner."""
    steep = _IF_STEEP * (1 + _IF_STRONG * strength) * (slope - 1)
    return (
        _CURVATURE
        + max(steep, _IF_FLAT * (1 - slope))
        + (x / _FAR) ** 2
        + strength * x / _FAR_IF_STRONG
    )


def extrapolate(points: Sequence[Point]) -> Fit | None:
    """None if there is too little to go on. A limit lies below the energy of every stage."""
    last = points[-1]
    x = np.array([point.second_order for point in points])
    if len(points) < FEWEST_STAGES or x[-1] >= x[0] or x.min() < _ROUNDING:
        return None
    energies = np.array([point.energy - last.energy for point in points])
    noise = np.array([point.standard_error for point in points])
    scatter, sizes = _SCATTER * x, np.array([point.level.size for point in points])
    spread = np.hypot(noise, scatter * np.sqrt(sizes[-1] / sizes))
    line, parabola = (_fit(x, spread, degree) for degree in (1, 2))
    limit, slope = float(line[0] @ energies), float(line[1] @ energies / x[-1])
    if not _FLATTEST < slope < _STEEPEST or limit >= energies.min():
        return None
    # The estimate doubles the inside's energy to be safe; most of it is in the fit already.
    weighted = estimate.weighted_second_order(last.level, last.column + 1)[-1]
    hidden = weighted - x[-1] - last.level.inside[last.column] / 2
    model = (
        np.linalg.norm(line[0] * scatter)
        + abs(limit - parabola[0] @ energies) / 2
        + hidden
        + _curvature(slope, estimate.strength(last.level)[last.column], x[-1]) * x[-1]
    )
    sampling = slope * np.linalg.norm(line[0] * noise)
    return Fit(last.energy + limit, math.hypot(model, 2 * sampling), slope)


def uncertainty(levels: Sequence[Level], column: int) -> float:
    limit = extrapolate(followed(levels, column)) if stages_of(levels) else None
    return limit.uncertainty if limit else math.inf
