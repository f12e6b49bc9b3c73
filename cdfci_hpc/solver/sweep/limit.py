"""The best estimate of a state's FCI energy. The stop rule and the user read the same one."""

from dataclasses import dataclass
from typing import Literal

from cdfci_hpc.solver.sweep.extrapolation import Fit
from cdfci_hpc.solver.sweep.sector import Sector

LimitMethod = Literal["variational", "extrapolated"]


@dataclass(frozen=True)
class Estimate:
    energy: float
    uncertainty: float
    """Infinite where it is not known."""
    method: LimitMethod

    @property
    def lowest(self) -> float:
        return self.energy - self.uncertainty

    @property
    def highest(self) -> float:
        return self.energy + (0.0 if self.method == "variational" else self.uncertainty)


def extrapolated(sector: Sector, column: int, tolerance: float) -> Fit | None:
    """In the kernel's terms. A wavefunction within the tolerance needs no fit: its energy with PT2
    is then good to its estimated error."""
    if (last := sector.last_stage(column)) is None:
        return None
    (point, fit), ceiling = last, float(sector.psi.energies[column])
    error = point.level.error[column]
    if error <= tolerance and (fit is None or fit.uncertainty > error):
        fit = Fit(point.energy - point.second_order, error, 1.0)
    if fit is None or fit.energy - fit.uncertainty > ceiling + 1e-12:
        return None  # the energy has since fallen below it
    return Fit(min(fit.energy, ceiling), fit.uncertainty, fit.slope)


def best_estimate(energy: float, error: float, fit: Fit | None, offset: float) -> Estimate:
    """The more certain of a variational energy and a fit, which is relative to `offset`."""
    if fit is not None and fit.uncertainty <= error:
        return Estimate(fit.energy + offset, fit.uncertainty, "extrapolated")
    return Estimate(energy, error, "variational")


def estimate_of(sector: Sector, column: int, tolerance: float) -> Estimate:
    offset = sector.psi.problem.offset
    energy, error = float(sector.psi.energies[column]), float(sector.stated_errors[column])
    return best_estimate(energy + offset, error, extrapolated(sector, column, tolerance), offset)
