"""How far an energy still is from the FCI limit.

    error = SAFETY * slope * (mixing * (outside + dropped) + INSIDE_FACTOR * slowness * inside)

The three energies are second-order sums of g^2 / (H_jj - E). The constants were chosen on the
systems of `scripts/calibrate.py estimate`, which prints the least SAFETY that covers them.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.state.largest import Character

SAFETY = 1.15
INSIDE_FACTOR = 2.0
_USUAL_GAP = 0.15
"""Hartree: about the first excitation of a closed-shell molecule, where `slowness` is 1."""
_FLATTEST_SLOPE, _UNKNOWN_SLOPE, STEEPEST_SLOPE = 0.85, 2.0, 30.0
_UNSEEN, _FAR = 0.45, 0.05
"""Chosen to cover benzene, whose error is 1.3 to 1.45 times its E2 of 0.05 to 0.1 Ha."""
_STRONG, WEAK = 0.1, 0.3
"""The leading weights between which correlation goes from strong to weak."""
_MIXING, _MOST_MIXING = 20.0, 4.0
"""See `_mixing`. They cover H10 from 2.0 to 3.0 angstrom."""
_OF_LAST_GAIN = 2.0
"""Chosen to cover H12 and H14 in Loewdin orbitals."""


@dataclass(frozen=True)
class Level:
    """The wavefunction at one size. Each list is by state."""

    size: int
    energy: list[float]
    outside: list[float]
    """The second-order energy that determinants outside the support could give."""
    dropped: list[float]
    """What screening is thought to have left out of that."""
    inside: list[float]
    slowness: list[float]
    """See `slowness`."""
    screening: list[float] | None
    """After an exact pass, which makes `outside` the PT2 correction: a bound on what it dropped."""
    epsilon: float
    leading: list[float]
    """The largest squared coefficient."""
    is_fine: bool = False
    """Its epsilon was the usual one or finer, and not a coarse one of the user's."""
    error: list[float] = field(default_factory=list)
    """See `estimated_error`."""
    standard_error: list[float] = field(default_factory=list)
    """Of a PT2 correction; 0 if it was not sampled."""
    characters: list[Character] = field(default_factory=list)
    """Of a stage of the extrapolation. Release 0.1.0 kept none, and cut some of its stages."""
    determinants: int = 0
    recoupling: float | None = None
    """What other couplings of its open shells' spins may give unseen. None if there are none."""

    def column(self, name: str, states: int) -> Floats:
        return np.array(getattr(self, name)[:states])

    def all_outside(self, states: int) -> Floats:
        return np.abs(self.column("outside", states)) + self.column("dropped", states)

    def second_order(self, column: int) -> float:
        return abs(self.outside[column]) + self.dropped[column] + self.inside[column]


def well_before(levels: Sequence[Level]) -> Level | None:
    """The last level that is far enough from the newest to show a trend."""
    earlier = [level for level in levels if 1.5 * level.size <= levels[-1].size]
    return earlier[-1] if earlier else None


def slowness(energies: Floats, gap: float | None, tolerance: float) -> Floats:
    """How much more energy than usual can hide behind a small gradient inside the support.

        slowness = max(1, usual gap / max(gap to the next state, tolerance))

    A share of the next state shows in the gradient only as far as that state is higher, by `gap`
    above the last of `energies`. Within the tolerance such a share does no harm.
    """
    if gap is None:
        gap = energies[-1] - energies[-2] if len(energies) > 1 else _USUAL_GAP
    gaps: Floats = np.maximum(energies[-1] + gap - energies, tolerance)
    return np.maximum(1.0, _USUAL_GAP / gaps)


def slope(levels: Sequence[Level], states: int) -> Floats:
    """The energy that was really gained for each unit by which the second-order estimate fell.

        slope = (E_before - E_now) / (E2_before - E2_now)

    It is near 1 for weak correlation, and makes up for higher orders. While E2 is large, whole
    levels of excitation are out of sight at both sizes, so it is taken as at least

        _FLATTEST_SLOPE + _UNSEEN * min(E2 / _FAR, 1)
    """
    now, before = levels[-1], well_before(levels)
    if before is None:
        return np.full(states, _UNKNOWN_SLOPE)
    gained = before.column("energy", states) - now.column("energy", states)
    fallen = np.array([before.second_order(n) - now.second_order(n) for n in range(states)])
    ratio = np.divide(gained, fallen, out=np.full(states, np.inf), where=fallen > 0)
    far = np.minimum([now.second_order(n) / _FAR for n in range(states)], 1)
    return np.asarray(np.clip(ratio, _FLATTEST_SLOPE + _UNSEEN * far, STEEPEST_SLOPE))


def strength(level: Level) -> Floats:
    """Of each state's correlation: from 0 to 1 as its leading weight falls from WEAK to _STRONG."""
    return np.asarray(np.clip((WEAK - np.array(level.leading)) / (WEAK - _STRONG), 0, 1))


def _mixing(level: Level, states: int) -> Floats:
    """By how much the outside's energy can understate the error, under strong correlation.

        mixing = 1 + strength * min(_MIXING * E2 * (1 / gap - 1 / usual gap), _MOST_MIXING)

    Where the next state is hardly further off than that energy, c mixes with it to get by without
    the determinants that it lacks. The survey then finds little use for them.
    """
    gaps = np.maximum(np.diff(level.energy, append=np.inf)[:states], 1e-12)
    closeness = np.maximum(level.column("slowness", states), _USUAL_GAP / gaps) - 1
    excess = np.minimum(_MIXING * level.all_outside(states) * closeness / _USUAL_GAP, _MOST_MIXING)
    return np.asarray(1 + strength(level)[:states] * excess)


def weighted_second_order(level: Level, states: int) -> Floats:
    """With the energy that close states can hide from it."""
    inside = INSIDE_FACTOR * level.column("slowness", states) * level.column("inside", states)
    return _mixing(level, states) * level.all_outside(states) + inside + (level.recoupling or 0)


def estimated_error(levels: Sequence[Level], states: int) -> Floats:
    """The last gain says more than second order where spins recouple, which they do in fourth
    order, and where that gain was more than the estimate before it had allowed."""
    now, before = levels[-1], well_before(levels)
    error = SAFETY * slope(levels, states) * weighted_second_order(now, states)
    if before is None:
        return error
    gained = before.column("energy", states) - now.column("energy", states)
    is_doubted = np.full(states, now.recoupling is not None)
    if before.error:
        is_doubted |= gained > before.column("error", states)
    return np.asarray(np.clip(_OF_LAST_GAIN * gained * is_doubted, error, STEEPEST_SLOPE * error))


def with_errors(levels: tuple[Level, ...]) -> tuple[Level, ...]:
    """Fills in the estimate of the last."""
    error = estimated_error(levels, len(levels[-1].energy)).tolist()
    return (*levels[:-1], dataclasses.replace(levels[-1], error=error))
