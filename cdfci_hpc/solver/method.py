"""What a calculation asks of either method."""

from dataclasses import dataclass
from typing import Protocol

from cdfci_hpc.solver.goal import Goal
from cdfci_hpc.solver.state.snapshot import Snapshot
from cdfci_hpc.solver.sweep.sector import Sweep


@dataclass(frozen=True)
class Root:
    """One of the wanted states."""

    sweep: Sweep
    column: int


@dataclass(frozen=True)
class Standing:
    """Where a calculation is now. Cheap to make."""

    energies: list[float]
    errors: list[float]
    steps: int
    determinants: int
    stored_bytes: int
    """About what a snapshot holds."""
    surveyed: list[float]
    """The second-order energy of each survey that a snapshot holds."""


class Method(Protocol):
    warnings: list[str]

    def advance(self, goal: Goal) -> str | None:
        """Makes one move, or returns the status with which the calculation ends."""

    def standing(self) -> Standing: ...

    def roots(self) -> list[Root]:
        """Lowest first."""

    def open_doubts(self) -> list[str]:
        """Warnings that hold only if the calculation ends now."""

    def snapshot(self) -> Snapshot: ...
