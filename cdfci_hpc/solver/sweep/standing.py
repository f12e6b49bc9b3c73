"""What either method tells of its states."""

from collections.abc import Callable
from dataclasses import dataclass

from cdfci_hpc.solver.state.wavefunction import Wavefunction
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
    steps: int
    determinants: int
    stored_bytes: Callable[[], int]
    """At most about what a save would hold, at any moment of the next move."""
    closing_seconds: float
    """About what the spin and the natural occupations would take."""
