"""What a run that has not converged would take to do so."""

from dataclasses import dataclass, replace
from typing import Any


def _cost(data: dict[str, Any]) -> tuple[int, int, float]:
    return data["determinants"], data["memory_bytes"], data["seconds"]


@dataclass(frozen=True)
class Prospect:
    """For one setting of `pt2`."""

    determinants: int
    memory_bytes: int
    seconds: float
    reachable: float
    """The tolerance that the run's memory allows."""


@dataclass(frozen=True)
class Forecast:
    """Of the whole run to the job's tolerance, from its start and on the same threads and ranks.
    The first three are those of the job's own setting of `pt2`."""

    determinants: int
    memory_bytes: int
    seconds: float
    with_pt2: Prospect
    without_pt2: Prospect
    budget_bytes: int
    """The memory that the run has. Both this and `memory_bytes` are summed over the ranks."""

    def not_before(self, seconds: float) -> "Forecast":
        """For a run that has already taken so long."""
        with_pt2, without = (
            replace(own, seconds=max(own.seconds, seconds))
            for own in (self.with_pt2, self.without_pt2)
        )
        return replace(
            self, seconds=max(self.seconds, seconds), with_pt2=with_pt2, without_pt2=without
        )

    @staticmethod
    def from_json(data: dict[str, Any] | None) -> "Forecast | None":
        if data is None:
            return None
        both = (
            Prospect(*_cost(data[n]), data[n]["reachable"]) for n in ("with_pt2", "without_pt2")
        )
        return Forecast(*_cost(data), next(both), next(both), data["budget_bytes"])
