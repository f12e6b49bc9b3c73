"""What an independent run says of a calculation's limits, as plain functions of numbers.

Each run gives an interval for the FCI energy. The calculation's uncertainty is widened until it
holds the other run's interval too. So it is wrong only if both runs' estimates fail.
"""

import dataclasses
from dataclasses import dataclass

from cdfci_hpc.solver.driver.method import Standing
from cdfci_hpc.solver.orbitals.candidates import Kind
from cdfci_hpc.solver.pt2.extrapolation import Estimate
from cdfci_hpc.solver.tuning import IndependentRun

_ROUNDING = 1e-10
"""Hartree, from the transformation of the integrals."""


@dataclass(frozen=True)
class Opinion:
    """The independent run's states, lowest first."""

    orbitals: str
    energies: list[float]
    limits: list[Estimate]
    is_converged: bool
    """Otherwise only its energies count, as upper bounds."""
    multiplicity: int | None = None
    """Of its lowest state."""

    def among(self, own: Standing) -> "Opinion":
        """For one state that the calculation lacks: the lowest states, once that is added."""
        pairs = zip((*own.energies, *self.energies), (*own.limits, *self.limits), strict=True)
        lowest = sorted(pairs, key=lambda pair: pair[1].energy)[: len(own.energies)]
        energies, limits = [pair[0] for pair in lowest], [pair[1] for pair in lowest]
        return dataclasses.replace(self, energies=energies, limits=limits)

    def _highest(self, n: int) -> float:
        bound = self.energies[n]
        return min(bound, self.limits[n].highest) if self.is_converged else bound

    def _is_below(self, own: Standing, n: int, margin: float) -> bool:
        return self._highest(n) < own.limits[n].lowest - margin - _ROUNDING

    def overrules(self, earlier: "Opinion", tolerance: float) -> bool:
        if self.is_converged:
            return not self.is_above(earlier, tolerance)
        if earlier.is_converged:
            return earlier.is_above(self, tolerance)
        return sum(self.energies) < sum(earlier.energies)

    def is_above(self, own: "Standing | Opinion", tolerance: float) -> bool:
        """Whether the other's energies refute this run, which then confirms nothing."""
        return any(
            limit.lowest > energy + IndependentRun.DEGENERATE * tolerance + _ROUNDING
            for limit, energy in zip(self.limits, own.energies, strict=True)
        )

    def shortfall(self, own: Standing, tolerance: float) -> float:
        """By how much this run is lower than the calculation's limit, if that refutes it. Or 0."""
        margin = IndependentRun.DEGENERATE * tolerance
        refuted = [n for n in range(len(self.limits)) if self._is_below(own, n, margin)]
        return max((own.limits[n].energy - self._highest(n) for n in refuted), default=0.0)

    def distance(self, energy: float, n: int, ceiling: float) -> float:
        """From an energy to the far end of this run's interval, which ends below the ceiling."""
        above = min(self._highest(n), ceiling) - energy
        return max(energy - self.limits[n].lowest, above) - _ROUNDING

    def outdoes(self, own: Standing, n: int) -> bool:
        """A short run from a broken symmetry is below the calculation's best guess, and surer."""
        is_lower = self.energies[n] < own.limits[n].energy
        is_surer = self.limits[n].uncertainty < own.limits[n].uncertainty
        return self.orbitals == Kind.BROKEN and is_lower and is_surer

    def speaks_of(self, own: Standing, n: int, tolerance: float) -> bool:
        is_valid = self.is_converged and not self.is_above(own, tolerance)
        is_close = self.limits[n].uncertainty <= max(tolerance, own.limits[n].uncertainty)
        return (is_valid and is_close) or self._is_below(own, n, 0.0) or self.outdoes(own, n)

    def agrees(self, own: Standing, tolerance: float) -> bool:
        if not self.is_converged or self.is_above(own, tolerance):
            return False
        return all(
            max(limit.uncertainty, self.distance(limit.energy, n, own.energies[n])) <= tolerance
            for n, limit in enumerate(own.limits)
        )

    def gives_limit(self, own: Standing, n: int, tolerance: float) -> bool:
        """Whether the calculation's limit is refuted, or is far less certain than this one."""
        is_better = own.limits[n].uncertainty > max(tolerance, 2 * self.limits[n].uncertainty)
        is_valid = self.is_converged and not self.is_above(own, tolerance)
        is_refuted = self._is_below(own, n, IndependentRun.DEGENERATE * tolerance)
        return (is_valid and is_better) or is_refuted or self.outdoes(own, n)

    def applied_to(self, own: Standing, tolerance: float) -> Standing:
        """With errors that allow for this run, and with its limit where that is the better one."""
        errors, limits = list(own.errors), list(own.limits)
        for n, (energy, limit) in enumerate(zip(own.energies, own.limits, strict=True)):
            if not self.speaks_of(own, n, tolerance):
                continue
            errors[n] = max(errors[n], self.distance(energy, n, energy))
            widened = max(limit.uncertainty, self.distance(limit.energy, n, energy))
            limits[n] = dataclasses.replace(limit, uncertainty=widened)
            if widened > tolerance and self.gives_limit(own, n, tolerance):
                other = self.limits[n]
                limits[n] = dataclasses.replace(other, uncertainty=other.uncertainty + _ROUNDING)
        return dataclasses.replace(own, errors=errors, limits=limits)
