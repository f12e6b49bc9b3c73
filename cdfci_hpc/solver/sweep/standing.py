"""What either method tells of its states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.sweep.limit import Estimate
from cdfci_hpc.solver.sweep.sector import Sector


@dataclass(frozen=True)
class Root:
    """One of the wanted states."""

    sector: Sector
    column: int

    @property
    def psi(self) -> Wavefunction:
        return self.sector.psi


@dataclass(frozen=True)
class Standing:
    """Where a calculation is now. Cheap to make."""

    energies: list[float]
    errors: list[float]
    limits: list[Estimate]
    steps: int
    determinants: int
    stored_bytes: Callable[[], int]
    """At most about what a save would hold, at any moment of the next move."""
    closing_seconds: float
    """About what the spin and the natural occupations would take."""


class Method(Protocol):
    """`Search` or `Greedy`, either under a cross-check, or the `OrbitalChoice` before them."""

    @property
    def warnings(self) -> list[str]: ...

    @property
    def problem(self) -> Problem: ...

    def advance(self, goal: Goal) -> str | None:
        """Makes one move, or returns the status with which the calculation ends."""

    def standing(self) -> Standing: ...

    def roots(self) -> list[Root]:
        """Lowest first."""

    def open_doubts(self) -> list[str]:
        """Warnings that hold only if the calculation ends now."""

    def drop_work_in_hand(self) -> None: ...

    def saved(self) -> Saved: ...
