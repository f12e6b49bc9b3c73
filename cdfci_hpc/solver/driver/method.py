"""What the loop of a calculation asks of its method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from cdfci_hpc.solver.ci.wavefunction import Wavefunction
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.problem.goal import Goal
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.pt2.extrapolation import Estimate


@dataclass(frozen=True)
class Root:
    """An eigenvector that is being followed."""

    sector: Sector
    column: int

    @property
    def psi(self) -> Wavefunction:
        return self.sector.psi

    @property
    def correlation(self) -> Correlation:
        return self.sector.history[-1].correlation(self.column)


class KnownEnergy(NamedTuple):
    """Of a wanted state, as far as it is known with no further work."""

    energy: float
    irrep: int
    has_penalty: bool


@dataclass(frozen=True)
class Standing:
    """Where a calculation is now. It is cheap to make, and takes no collective call."""

    energies: list[float]
    errors: list[float]
    limits: list[Estimate]
    updates: int
    determinants: int
    stored_bytes: Callable[[], int]
    """At most about what a save would hold, at any moment of the next action."""
    closing_seconds: float
    """About what the spin and the natural occupations would take."""
    known: list[KnownEnergy]


class Method(Protocol):
    """`Search` or `Greedy`, either under a cross-check, or the `OrbitalChoice` before them."""

    @property
    def problem(self) -> Problem: ...

    def advance(self, goal: Goal) -> str | None:
        """Takes one action, or returns the status with which the calculation ends."""

    def standing(self) -> Standing: ...

    def roots(self) -> list[Root]:
        """The wanted ones, lowest first."""

    def warnings(self) -> list[str]:
        """That hold if the calculation ends now."""

    def drop_work_in_flight(self) -> None: ...
