"""The extrapolation of the energy to a second-order energy of zero, and its uncertainty.

With x the second-order energy of a point and E its energy, E = limit + a * r is fitted by least
squares. r = x / (1 + x / MEAN_GAP) is x renormalised by the norm of the first-order wavefunction.
A point scatters by its sampling error, by SCATTER * x, and by OFF_LINE * x * (x / FAR)^2. In its
weight the second is multiplied by sqrt(last size / size), since the smaller the space is, the more
the curve has bent. With x that of the last point, the uncertainty is the hypotenuse of twice the
sampling error and

    scatter of the limit + |limit - that of a parabola| / 2 + hidden energy + curvature * x
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.ci.largest import overlap
from cdfci_hpc.solver.error_estimate import History, MacroIteration, weighted_second_order
from cdfci_hpc.solver.tuning import Extrapolation


@dataclass(frozen=True)
class ExtrapolationPoint:
    """One state in a macro-iteration that has a PT2 correction."""

    iteration: MacroIteration
    column: int

    @property
    def energy(self) -> float:
        return self.iteration.energy[self.column]

    @property
    def second_order(self) -> float:
        return self.iteration.second_order(self.column)

    @property
    def standard_error(self) -> float:
        return self.iteration.standard_error[self.column]


@dataclass(frozen=True)
class Fit:
    """The limit of some points, relative to the reference."""

    energy: float
    uncertainty: float
    slope: float
    """From the limit to the last point, over its second-order energy."""


@dataclass(frozen=True)
class Estimate:
    """The best estimate of a state's FCI energy. The stop rule and the user read the same one."""

    energy: float
    uncertainty: float
    """Infinite where it is not known."""
    method: Literal["variational", "extrapolated", "spin-projected"]

    @staticmethod
    def best(energy: float, error: float, fit: Fit | None, offset: float) -> "Estimate":
        """The more certain of a variational energy and a fit, which is relative to `offset`."""
        if fit is not None and fit.uncertainty <= error:
            return Estimate(fit.energy + offset, fit.uncertainty, "extrapolated")
        return Estimate(energy, error, "variational")

    @property
    def lowest(self) -> float:
        return self.energy - self.uncertainty

    @property
    def highest(self) -> float:
        return self.energy + (0.0 if self.method == "variational" else self.uncertainty)


def if_known(uncertainty: float) -> float | None:
    return uncertainty if math.isfinite(uncertainty) else None


def corrected(history: History) -> list[MacroIteration]:
    """The last macro-iteration with a correction, after the earlier ones that compare with it."""
    found = [m for m in history if m.signatures]
    earlier = (m for m in found[:-1] if m.epsilon == found[-1].epsilon)
    return [m for m in earlier if m.size >= Extrapolation.SMALLEST_POINT] + found[-1:]


def points_of(history: History, column: int) -> list[ExtrapolationPoint]:
    """A state of the last correction, traced back for as long as it is known by its overlap."""
    found = corrected(history)
    points = [ExtrapolationPoint(last, column) for last in found[-1:]]
    for earlier in reversed(found[:-1]):
        later = points[-1].iteration.signatures[points[-1].column]
        overlaps = [overlap(later, signature) for signature in earlier.signatures]
        if max(overlaps) < Extrapolation.SAME_STATE:
            break
        points.append(ExtrapolationPoint(earlier, int(np.argmax(overlaps))))
    return points[::-1]


def _least_squares(x: Floats, spread: Floats, degree: int) -> Floats:
    """The matrix that takes the energies to the coefficients of a polynomial in x / last x."""
    return np.linalg.pinv(np.vander(x / x[-1], degree + 1, True) / spread[:, None]) / spread


def renormalised(x: Floats) -> Floats:
    return np.asarray(x / (1 + x / Extrapolation.MEAN_GAP))


def far_share(x: float, strength: float) -> float:
    """While x is large, whole levels of excitation are out of sight at every point, and under
    strong correlation they count sooner."""
    return (x / Extrapolation.FAR) ** 2 + strength * x / Extrapolation.FAR_IF_STRONG


def _curvature(slope: float, strength: float, x: float) -> float:
    """A slope above 1 is made of higher orders, which strong correlation makes erratic. Below 1,
    second order overshoots, and the curve has yet to turn."""
    steep = Extrapolation.IF_STEEP * (1 + Extrapolation.IF_STRONG * strength) * (slope - 1)
    bend = Extrapolation.CURVATURE + max(steep, Extrapolation.IF_FLAT * (1 - slope))
    return bend + far_share(x, strength)


def extrapolate(points: Sequence[ExtrapolationPoint]) -> Fit | None:
    """None if there is too little to go on. A limit lies below the energy of every point."""
    x = np.array([point.second_order for point in points])
    if len(points) < Extrapolation.FEWEST_POINTS or x[-1] >= x[0] or x.min() < 1e-14:
        return None
    last, column = points[-1].iteration, points[-1].column
    energies = np.array([point.energy - last.energy[column] for point in points])
    noise = np.array([point.standard_error for point in points])
    far = Extrapolation.OFF_LINE * x * (x / Extrapolation.FAR) ** 2
    scatter, sizes = Extrapolation.SCATTER * x, np.array([p.iteration.size for p in points])
    bent = np.hypot(scatter * np.sqrt(sizes[-1] / sizes), far)
    line, parabola = (
        _least_squares(renormalised(x), np.hypot(noise, bent), degree) for degree in (1, 2)
    )
    limit, slope = float(line[0] @ energies), float(line[1] @ energies / x[-1])
    if not Extrapolation.FLATTEST < slope < Extrapolation.STEEPEST or limit >= energies.min():
        return None
    # The error estimate doubles the internal energy to be safe; most of it is in the fit already.
    hidden = weighted_second_order(last, column + 1)[-1] - x[-1] - last.internal[column] / 2
    model = (
        np.linalg.norm(line[0] * scatter)
        + abs(limit - parabola[0] @ energies) / 2
        + hidden
        + _curvature(slope, last.strength[column], x[-1]) * x[-1]
    )
    sampling = slope * np.linalg.norm(line[0] * noise)
    return Fit(last.energy[column] + limit, math.hypot(model, 2 * sampling), slope)


Fitted = tuple[list[ExtrapolationPoint], Fit | None]


def fitted(history: History, column: int) -> Fitted:
    points = points_of(history, column)
    return points, extrapolate(points)


def uncertainty(history: History, column: int) -> float:
    fit = fitted(history, column)[1]
    return fit.uncertainty if fit else math.inf


def limit_of(
    points: list[ExtrapolationPoint], fit: Fit | None, energy: float, tolerance: float
) -> Fit | None:
    """For a state that has now come down to this energy. One that is within the tolerance needs no
    fit: its energy with PT2 is then good to its estimated error."""
    if not points:
        return None
    last, error = points[-1], points[-1].iteration.error[points[-1].column]
    if error <= tolerance and (fit is None or fit.uncertainty > error):
        fit = Fit(last.energy - last.second_order, error, 1.0)
    if fit is None or fit.energy - fit.uncertainty > energy + 1e-12:
        return None  # the energy has since fallen below it
    return Fit(min(fit.energy, float(energy)), fit.uncertainty, fit.slope)
