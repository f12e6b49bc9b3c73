"""What the next action works towards."""

import math
from dataclasses import dataclass

from cdfci_hpc.arrays import Floats, Keys


@dataclass(frozen=True, eq=False)
class Guide:
    """A short run in other orbitals, with its energy and its estimated error."""

    keys: Keys
    values: Floats
    """Largest first."""
    orbitals: Floats
    """By spin, as columns over those of the run."""
    energy: float
    error: float


@dataclass(frozen=True)
class Goal:
    tolerance: float
    energy: float | None = None
    """The lowest state is to reach this, relative to the reference."""
    paper_epsilon: float | None = None
    """For c.c = -E."""
    updates: float = math.inf
    """Of a coefficient, that are left."""
    pt2: bool = False
    pt2_epsilon: float | None = None
    size: float = math.inf
    """The most coefficients that a sector may hold."""
    seconds: float = math.inf
    """That are left for actions and properties."""
    unused_seconds: float = math.inf
    """That it may leave of those."""
    is_resumable: bool = False
    """A later run can take up an action that this one leaves in flight."""
    is_resumed: bool = False
    """An earlier run began this calculation."""
    is_early: bool = False
    """Most of this run's time is still ahead, or it has gained nothing yet."""
    may_switch: bool = False
    """A sector may switch to full CI."""
    guide: Guide | None = None
    """For that to start from."""
    states: int | None = None
    """How many of a sector's lowest the tolerance is for, if not all."""
