"""What the next move works towards."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Goal:
    tolerance: float
    energy: float | None = None
    """The lowest state is to reach this, in the kernel's terms."""
    paper_epsilon: float | None = None
    """For c.c = -E."""
    steps: float = math.inf
    pt2: bool = False
    pt2_epsilon: float | None = None
    size: float = math.inf
    """The most coefficients that a sector may hold."""
    seconds: float = math.inf
    """That are left for moves and properties."""
    is_resumable: bool = False
    """A later run can take up a move that this one leaves in hand."""
    is_early: bool = False
    """Most of this run's time is still ahead, or it has gained nothing yet."""
    may_be_whole: bool = False
    """A sector may change over to all of its determinants."""
    states: int | None = None
    """How many of a sector's lowest the tolerance is for, if not all."""
