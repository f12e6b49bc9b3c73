"""How far an energy still is from the FCI limit."""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats

SAFETY = 1.2
INSIDE_FACTOR = 4.0
_USUAL_GAP = 0.1
_UNKNOWN_SLOPE, STEEPEST_SLOPE = 2.0, 30.0


@dataclass(frozen=True)
class Level:
    """The wavefunction at one size. Each list is by state."""

    size: int
    energy: list[float]
    outside: list[float]
    """The second-order energy that determinants outside the support could give."""
    inside: list[float]
    slowness: list[float]
    """See `slowness`."""
    screening: list[float] | None = None
    """After an exact pass, which makes `outside` the PT2 correction: a bound on what it dropped."""
    epsilon: float = 0.0

    def column(self, name: str, states: int) -> Floats:
        return np.array(getattr(self, name)[:states])


def slowness(energies: Floats, gap: float | None, tolerance: float) -> Floats:
    """How much more energy than usual can hide behind a small gradient inside the support.

    A share of the next state shows in the gradient only as far as that state is higher, by `gap`
    above the last of `energies`. Within the tolerance such a share does no harm.
    """
    if gap is None:
        gap = energies[-1] - energies[-2] if len(energies) > 1 else _USUAL_GAP
    return np.maximum(1.0, _USUAL_GAP / np.maximum(energies[-1] + gap - energies, tolerance))


def slope(levels: list[Level], states: int) -> Floats:
    """The energy that was really gained for each unit by which the second-order estimate fell.

    It is near 1 for weak correlation, and makes up for screening and for higher orders.
    """
    now = levels[-1]
    earlier = [level for level in levels if 1.5 * level.size <= now.size]
    if not earlier:
        return np.full(states, _UNKNOWN_SLOPE)
    gained, fallen, relaxed = (
        earlier[-1].column(name, states) - now.column(name, states)
        for name in ("energy", "outside", "inside")
    )
    ratio = np.divide(
        gained, fallen + relaxed, out=np.full(states, np.inf), where=fallen + relaxed > 0
    )
    return np.clip(ratio, 1, STEEPEST_SLOPE)


def estimated_error(levels: list[Level], states: int) -> Floats:
    now = levels[-1]
    inside = INSIDE_FACTOR * now.column("slowness", states) * now.column("inside", states)
    left = np.abs(now.column("outside", states)) + inside
    return SAFETY * slope(levels, states) * left
