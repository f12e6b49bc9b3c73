"""Where a sector stands in its cycle of survey, growth and steps: one value, saved as it is."""

import dataclasses
import enum
from dataclasses import dataclass
from typing import Any

from cdfci_hpc.solver.state.scores import bin_of
from cdfci_hpc.solver.sweep.estimate import Level, with_errors

FIRST_CUT, LOWEST_CUT = bin_of(5e-3), bin_of(1e-15)
FIRST_PATIENCE, MOST_PATIENCE = 16, 400
"""Steps, after which a survey shows whether more are needed."""


class Phase(enum.StrEnum):
    UNSURVEYED = "unsurveyed"
    """Nothing is known of what lies outside c as it is now."""
    SURVEYED = "surveyed"
    """The last level describes c as it is now."""
    EXTENDED = "extended"
    """Determinants have been added, and lack their b."""
    COMPLETED = "completed"
    """They have their b, and have not moved yet."""
    RELAXING = "relaxing"
    """Steps inside the support go on while they pay."""
    TRIMMED = "trimmed"
    """The level's determinants that did not earn their place are gone."""
    MAKING_ROOM = "making room"
    """The least determinants are gone, and better candidates are to take their place."""
    FULL = "full"
    """Surveyed and relaxed, with no memory to grow into."""


@dataclass(frozen=True)
class Survey:
    """Build b outside the support from the terms above epsilon, and keep the best determinants."""

    epsilon: float
    first_bin: int
    wanted: int
    tolerance: float
    exact: bool = False
    is_level: bool = True
    """Otherwise it only finds the candidates of the last level."""
    may_sample: bool = False
    """If it does, it finds no candidates."""
    is_closing: bool = False


@dataclass(frozen=True)
class Grow:
    """Add the candidates from this bin on."""

    cut: int
    promise: float
    """The scores of those, and the second-order energy inside the support."""
    outside: list[float]
    """By state, what the next survey should then find."""
    reaches_goal: bool
    """If so, the next survey only has to confirm that."""
    keeps_runners_up: bool = False
    """In case the step that should reach the target energy falls short."""


@dataclass(frozen=True)
class Complete:
    """Compute b on the new determinants."""


@dataclass(frozen=True)
class Step:
    """Move the new coefficients, and those that score from this bin on."""

    first_bin: int


@dataclass(frozen=True)
class Trim:
    """Drop the determinants whose worth is below this bin."""

    first_bin: int
    makes_room: bool = False
    """For the candidates from that bin on, when the memory is full."""


@dataclass(frozen=True)
class Relax:
    """Make the most of the support as it is, down to a share of this energy by state."""

    outside: list[float]


@dataclass(frozen=True)
class Rest:
    """There is no memory, or no time, for another level."""

    for_memory: bool


Move = Survey | Grow | Complete | Step | Trim | Relax | Rest
_MOVES = {kind.__name__: kind for kind in (Survey, Grow, Complete, Step, Trim, Relax, Rest)}


@dataclass(frozen=True)
class Schedule:
    phase: Phase = Phase.UNSURVEYED
    move: Move | None = None
    """The one in hand."""
    began_with: Move | None = None
    """The `Grow` or `Relax` that began the present level."""
    levels: tuple[Level, ...] = ()
    cut: int = FIRST_CUT
    """The bin from which the last determinants were added."""
    yield_ratio: float = 1.0
    """The energy that the last growth gave, over its promise."""
    gap: float | None = None
    """From the highest state that is followed to the next, once that has been dropped."""
    steps: int = 0
    """Updates of a coefficient, in all."""
    relaxing_steps: int = 0
    """Steps of a block, since the first one of this level."""
    patience: int = FIRST_PATIENCE
    before_exchange: list[float] | None = None
    """The energies before the last one."""

    @property
    def is_surveyed(self) -> bool:
        return self.phase in (Phase.SURVEYED, Phase.FULL)

    @property
    def is_midway(self) -> bool:
        return self.move is not None or self.phase in (Phase.EXTENDED, Phase.COMPLETED)

    @property
    def is_aimed(self) -> bool:
        return isinstance(self.began_with, Grow) and self.began_with.reaches_goal

    @property
    def most_relaxing_steps(self) -> int:
        return MOST_PATIENCE if isinstance(self.began_with, Relax) else self.patience

    def facts(self) -> dict[str, Any]:
        moves = {name: getattr(self, name) for name in ("move", "began_with")}
        tagged = {name: move and [type(move).__name__, vars(move)] for name, move in moves.items()}
        return dataclasses.asdict(self) | tagged

    @staticmethod
    def from_facts(facts: dict[str, Any]) -> "Schedule":
        moves = {
            name: facts.get(name) and _MOVES[facts[name][0]](**facts[name][1])
            for name in ("move", "began_with")
        }
        levels = tuple(Level(**level) for level in facts["levels"])
        if levels and not levels[-1].error:
            levels = with_errors(levels)
        values: dict[str, Any] = facts | moves | {"phase": Phase(facts["phase"]), "levels": levels}
        return Schedule(**values)
