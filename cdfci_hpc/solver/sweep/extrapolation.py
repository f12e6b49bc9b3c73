"""The extrapolation of E + PT2 to a correction of zero, and its uncertainty.

With x the second-order energy of a stage, the limit is where the line through the last two stages
(x, E) meets x = 0. The uncertainty is

    |limit - the limit one stage earlier| / 2 + |limit - (E - x)| / 4
    + x min(0.01 + 15 x, 0.08) + inside

Its constants were set by hand, on the systems of `scripts/calibrate.py extrapolation`, which prints
the true error over this uncertainty at each stage.
"""

from collections.abc import Sequence

from cdfci_hpc.solver.sweep.estimate import Level, estimated_error

STAGES = 3
"""An extrapolation takes two stages, and its uncertainty a third."""
SPACING = 1.8
"""Stages closer in size than this would give a slope that is mostly noise."""
_DRIFT_KEPT = 0.35
"""About how much of the change between two limits is left one stage later."""


def stages_of(levels: Sequence[Level]) -> list[Level]:
    """Smallest first."""
    chosen: list[Level] = []
    for level in reversed(levels):
        if level.screening is not None and (not chosen or SPACING * level.size <= chosen[-1].size):
            chosen.append(level)
    return chosen[::-1]


def _limit(earlier: Level, later: Level, column: int) -> float:
    """Where the line through two stages, energy against second-order energy, meets zero."""
    x = [level.second_order(column) for level in (earlier, later)]
    slope = (earlier.energy[column] - later.energy[column]) / (x[0] - x[1]) if x[0] > x[1] else 1.0
    return later.energy[column] - slope * x[1]


def _line(stages: list[Level], column: int) -> tuple[float, float, float]:
    """The limit, its own error, and what curvature and the support's gradient could add."""
    last = stages[-1]
    x = last.second_order(column)
    earlier, limit = (_limit(stages[n - 1], stages[n], column) for n in (-2, -1))
    curvature = 0.25 * abs(limit - last.energy[column] + x) + x * min(0.01 + 15 * x, 0.08)
    return limit, 0.5 * abs(limit - earlier), curvature + last.inside[column]


def extrapolate(levels: Sequence[Level], column: int) -> tuple[float, float]:
    """The limit, in the kernel's terms, and its uncertainty."""
    stages = stages_of(levels)
    total = stages[-1].energy[column] - stages[-1].second_order(column)
    plain = float(estimated_error(stages, column + 1)[column])
    if len(stages) < STAGES:
        return total, plain
    limit, drift, rest = _line(stages, column)
    return (limit, drift + rest) if drift + rest < plain else (total, plain)


def share_allowed(levels: Sequence[Level], column: int, uncertainty: float) -> float:
    """How much of the second-order energy the next stage may keep, to end this uncertain."""
    if len(stages := stages_of(levels)) < STAGES:
        return 0.0
    _, drift, rest = _line(stages, column)
    return (uncertainty - _DRIFT_KEPT * drift) / max(rest, 1e-300)
