"""How far a selected CI's energy still is from the FCI limit, and how strong its correlation is.

    error = SAFETY * slope * (mixing * (external + screened)
                              + INTERNAL_FACTOR * slowness * internal + recoupling)

The external, screened and internal energies are second-order sums of g_j^2 / (H_jj - E).
"""

import dataclasses
import enum
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.ci.largest import Signature
from cdfci_hpc.solver.tuning import LeadingWeight, SelectedError


class Correlation(enum.IntEnum):
    WEAK = 0
    MODERATE = 1
    """A determinant leads, but narrowly."""
    STRONG = 2
    """None leads, or the open shells of the lowest can recouple their spins."""

    @staticmethod
    def of(leading_weight: float, recouples: bool = False) -> "Correlation":
        if recouples or leading_weight < LeadingWeight.STRONG:
            return Correlation.STRONG
        return Correlation.MODERATE if leading_weight < LeadingWeight.WEAK else Correlation.WEAK


@dataclass(frozen=True)
class MacroIteration:
    """What was found of the wavefunction at one size. Each list is by state."""

    size: int
    energy: list[float]
    external: list[float]
    """The second-order energy of the external determinants."""
    screened: list[float]
    """What screening is thought to have left out of that."""
    internal: list[float]
    """The second-order energy that more iterations could give."""
    slowness: list[float]
    screening_bound: list[float] | None
    """After an exact selection, which makes `external` the PT2 correction: on what it dropped."""
    epsilon: float
    leading: list[float]
    """The largest squared coefficient."""
    is_fine: bool = False
    """Its epsilon was the usual one or finer, and not a coarse one of the user's."""
    error: list[float] = field(default_factory=list)
    standard_error: list[float] = field(default_factory=list)
    """Of a PT2 correction; 0 if it was not sampled."""
    signatures: list[Signature] = field(default_factory=list)
    """Only a point of the extrapolation has them."""
    determinants: int = 0
    recoupling: float | None = None
    """What other couplings of its open shells' spins may give unseen. None if there are none."""

    def column(self, name: str, states: int) -> Floats:
        return np.array(getattr(self, name)[:states])

    def all_external(self, states: int) -> Floats:
        return np.abs(self.column("external", states)) + self.column("screened", states)

    def second_order(self, column: int) -> float:
        return abs(self.external[column]) + self.screened[column] + self.internal[column]

    def correlation(self, column: int) -> Correlation:
        return Correlation.of(self.leading[column], self.recoupling is not None)

    @property
    def strength(self) -> Floats:
        """Of strong correlation: from 0 where it begins to 1, as the leading weight falls."""
        below = LeadingWeight.STRONG - np.array(self.leading)
        return np.asarray(np.clip(below / (LeadingWeight.STRONG - LeadingWeight.STRONGEST), 0, 1))


History = Sequence[MacroIteration]


def well_before(history: History) -> MacroIteration | None:
    """The last macro-iteration that is far enough from the newest to show a trend."""
    earlier = [m for m in history if SelectedError.TREND_RATIO * m.size <= history[-1].size]
    return earlier[-1] if earlier else None


def slowness(energies: Floats, gap: float | None, tolerance: float) -> Floats:
    """How much more energy than usual can hide behind a small residual.

        slowness = max(1, USUAL_GAP / max(gap to the next state, tolerance))

    A share of the next state shows in the residual only as far as that state is higher, by `gap`
    above the last of `energies`. Within the tolerance such a share does no harm.
    """
    if gap is None:
        gap = energies[-1] - energies[-2] if len(energies) > 1 else SelectedError.USUAL_GAP
    gaps: Floats = np.maximum(energies[-1] + gap - energies, tolerance)
    return np.maximum(1.0, SelectedError.USUAL_GAP / gaps)


def _slope(history: History, states: int) -> Floats:
    """The energy that was really gained for each unit by which the second-order estimate fell.

        slope = (E_before - E_now) / (E2_before - E2_now)

    It is near 1 for weak correlation, and makes up for higher orders. While E2 is large, whole
    levels of excitation are out of sight at both sizes, so it is taken as at least

        FLATTEST_SLOPE + FAR_SLOPE * min(E2 / FAR_PT2, 1)

    After a steep fall of E2 it belongs to the earlier size, and says nothing of what is left.
    """
    now, before = history[-1], well_before(history)
    if before is None:
        return np.full(states, SelectedError.UNKNOWN_SLOPE)
    gained = before.column("energy", states) - now.column("energy", states)
    was, left = (np.array([m.second_order(n) for n in range(states)]) for m in (before, now))
    fallen = was - left
    ratio = np.divide(gained, fallen, out=np.full(states, np.inf), where=fallen > 0)
    far = np.minimum(left / SelectedError.FAR_PT2, 1)
    least = SelectedError.FLATTEST_SLOPE + SelectedError.FAR_SLOPE * far
    least[was > SelectedError.STEEP_FALL * left] = SelectedError.UNKNOWN_SLOPE
    return np.asarray(np.clip(ratio, least, SelectedError.STEEPEST_SLOPE))


def _mixing(now: MacroIteration, states: int) -> Floats:
    """By how much the external energy can understate the error, under strong correlation.

        mixing = 1 + strength * min(MIXING * E2 * (1 / gap - 1 / USUAL_GAP), MOST_MIXING)

    Where the next state is hardly further off than that energy, c mixes with it to get by without
    the determinants that it lacks. Selection then finds little use for them.
    """
    gaps = np.maximum(np.diff(now.energy, append=np.inf)[:states], 1e-12)
    closeness = np.maximum(now.column("slowness", states), SelectedError.USUAL_GAP / gaps) - 1
    excess = SelectedError.MIXING * now.all_external(states) * closeness / SelectedError.USUAL_GAP
    return np.asarray(1 + now.strength[:states] * np.minimum(excess, SelectedError.MOST_MIXING))


def weighted_second_order(now: MacroIteration, states: int) -> Floats:
    """With the energy that close states can hide from it."""
    weight = SelectedError.INTERNAL_FACTOR * now.column("slowness", states)
    internal = weight * now.column("internal", states)
    return _mixing(now, states) * now.all_external(states) + internal + (now.recoupling or 0)


def estimated_error(history: History, states: int) -> Floats:
    """The last gain says more than second order where spins recouple, which they do in fourth
    order, and where that gain was more than the estimate before it had allowed."""
    now, before = history[-1], well_before(history)
    error = SelectedError.SAFETY * _slope(history, states) * weighted_second_order(now, states)
    if before is None:
        return error
    gained = before.column("energy", states) - now.column("energy", states)
    is_doubted = np.full(states, now.recoupling is not None)
    if before.error:
        is_doubted |= gained > before.column("error", states)
    least = SelectedError.OF_LAST_GAIN * gained * is_doubted
    return np.asarray(np.clip(least, error, SelectedError.STEEPEST_SLOPE * error))


def with_errors(history: tuple[MacroIteration, ...]) -> tuple[MacroIteration, ...]:
    """Fills in the estimate of the last."""
    error = estimated_error(history, len(history[-1].energy)).tolist()
    return (*history[:-1], dataclasses.replace(history[-1], error=error))
