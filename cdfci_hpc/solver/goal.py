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
