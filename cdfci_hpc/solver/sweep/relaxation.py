"""The steps inside the support that follow each growth: which coefficients move, and how long.

They end once inside <= max(share * outside, floor) / slowness. The constants change only the cost,
and were tuned as those of `growth` were.
"""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.state.scores import first_bin_holding, first_bin_scoring, total_score

SMALL = 10_000
"""Up to this size every step moves all coefficients, and the support is relaxed closely."""
_RELAXED, _RELAXED_CLOSELY = 0.15, 0.02
"""The support is relaxed until it holds no more than this share of the outside's energy."""
_REVISITED = 0.75
"""A step moves the determinants that hold this share of the energy still inside."""
_PARTIAL_STEPS = 6
"""What is left after these is a slow mode. Momentum works on that only if every step moves all."""


def is_relaxed(inside: Floats, outside: Floats, slowness: Floats, size: int, goal: Goal) -> bool:
    share = _RELAXED_CLOSELY if size < SMALL or goal.pt2 else _RELAXED
    floor = goal.tolerance * (1e-3 if size < SMALL else 5e-2)
    return bool((inside <= np.maximum(np.maximum(share * outside, floor) / slowness, 1e-26)).all())


def first_bin(scores: Array, size: int, steps_taken: int, goal: Goal) -> int:
    """From which on coefficients move in the next step."""
    least = first_bin_holding(scores, goal.steps) - 1
    if size < SMALL or steps_taken >= _PARTIAL_STEPS:
        return max(least, 0)
    return max(
        least,
        first_bin_scoring(scores, _REVISITED * total_score(scores)),
        first_bin_holding(scores, size / 2) - 1,
    )
