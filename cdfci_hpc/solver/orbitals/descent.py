"""Limited-memory BFGS over orbital rotations.

Each gradient is taken with the coefficients relaxed, so the secants learn how those follow the
orbitals. Steps by the fixed-coefficient curvature alone would crawl; see Yao and Umrigar,
J. Chem. Theory Comput. 17, 4183 (2021).
"""

from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.tuning import OrbitalSteps


@dataclass(frozen=True)
class Derivatives:
    """For orbitals C exp(K), with respect to K[p, q] = -K[q, p]. Once, or for each spin."""

    gradient: Floats
    curvature: Floats
    """An estimate of the second derivatives' diagonal."""


@dataclass(frozen=True)
class Descent:
    secants: list[Floats] = field(default_factory=list)
    """Each is a step, and the change in the gradient that it made."""
    last: Floats | None = None
    """The last step, and the gradient before it."""

    def learning(self, gradient: Floats) -> "Descent":
        """From the gradient after the last step, on the same determinants."""
        if self.last is None:
            return self
        step, change = self.last[0], gradient - self.last[1]
        is_convex = np.vdot(step, change) > 1e-3 * np.linalg.norm(step) * np.linalg.norm(change)
        return Descent([*self.secants, np.array([step, change])] if is_convex else self.secants)

    def stepping(self, now: Derivatives) -> tuple["Descent", Floats]:
        step, weights = -now.gradient, []
        for s, y in reversed(self.secants):
            weights.append(np.vdot(s, step) / np.vdot(s, y))
            step = step - weights[-1] * y
        step = step / now.curvature
        for (s, y), weight in zip(self.secants, reversed(weights), strict=True):
            step = step + (weight - np.vdot(y, step) / np.vdot(s, y)) * s
        step = step / max(1.0, np.abs(step).max() / OrbitalSteps.LARGEST_ANGLE)
        return Descent(self.secants, np.array([step, now.gradient])), step
