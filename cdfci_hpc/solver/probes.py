"""Which of the states being followed are the lowest, and which may yet turn out lower."""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.solver import estimate
from cdfci_hpc.solver.sweep import Sweep

_DOUBT = 1.25
"""A state is ruled out only if it would stay higher after this many times its estimated error."""


@dataclass(frozen=True)
class Forecast:
    """Where one state of one sector will end, in the kernel's terms."""

    sweep: Sweep
    column: int
    likely: float
    lowest: float
    highest: float
    error: float


def forecasts(sweep: Sweep) -> list[Forecast]:
    states, level = sweep.psi.states, sweep.levels[-1]
    energy = level.column("energy", states)
    errors = estimate.estimated_error(sweep.levels, states)
    second_order = np.abs(level.column("outside", states)) + level.column("inside", states)
    likely = np.sort(np.minimum(energy - second_order, sweep.psi.energies))
    highest = np.minimum(likely + errors / 2, sweep.psi.energies)
    rows = zip(likely, energy - _DOUBT * errors, highest, errors, strict=True)
    return [Forecast(sweep, column, *map(float, row)) for column, row in enumerate(rows)]


@dataclass(frozen=True)
class Ranking:
    wanted: list[Forecast]
    others: list[Forecast]

    @staticmethod
    def of(sweeps: list[Sweep], count: int, tolerance: float) -> "Ranking":
        """Within the tolerance the more accurate state stays ahead, so that a degenerate pair
        is not converged twice."""

        def place(forecast: Forecast) -> float:
            behind = max(sweep.psi.size for sweep in sweeps) > forecast.sweep.psi.size
            return forecast.likely + (tolerance / 4 if behind and count == 1 else 0)

        ordered = sorted((f for sweep in sweeps for f in forecasts(sweep)), key=place)
        return Ranking(ordered[:count], ordered[count:])

    @property
    def ceiling(self) -> float:
        """No wanted state will end above this."""
        return max(forecast.highest for forecast in self.wanted)

    def wanted_in(self, sweep: Sweep) -> int:
        return sum(forecast.sweep is sweep for forecast in self.wanted)

    def rivals(self, tolerance: float) -> list[Forecast]:
        """The states that might end below a wanted one by more than the tolerance."""
        floor = self.ceiling - tolerance
        return [f for f in self.others if f.lowest < floor and f.error > tolerance / 2]
