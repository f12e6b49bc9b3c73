"""The energy of a pure spin, from a broken-symmetry state and the one with all moments parallel.

A broken-symmetry state is a mixture of the spins of one ladder. Where that ladder is Heisenberg's,
the energy is linear in <S^2>, and Yamaguchi's formula gives that of the spin S:

    E(S) = E_BS + r (E_HS - E_BS),    r = (S(S + 1) - <S^2>_BS) / (S_HS(S_HS + 1) - <S^2>_BS)

Where several sites have unlike couplings, their `SpinModel` adds a deviation from that line. With
c = |r (1 - r) (E_HS - E_BS)|, and c0 the correction of the UHF determinant alone, the uncertainty
is the root of the sum of the squares of

    (1 - r) u_BS,   r u_HS,   BEND c,   mixing sqrt(c c0),   OF_DEVIATION deviation

The third allows for a ladder that bends, and the fourth for close minima that a pure spin may mix
with. Both vanish as the wavefunction regains its spin.
"""

import dataclasses
import math
from dataclasses import dataclass

from cdfci_hpc.solver.error_estimate import History, MacroIteration, with_errors
from cdfci_hpc.solver.moments.spin_model import SpinModel
from cdfci_hpc.solver.problem.spin import spin_square
from cdfci_hpc.solver.pt2 import extrapolation
from cdfci_hpc.solver.pt2.extrapolation import Estimate
from cdfci_hpc.solver.tuning import Projection


def at_last_spin(
    history: History, squares: dict[int, float], slope: float, offset: float
) -> Estimate | None:
    """The limit that a run would reach if it kept its latest <S^2>. `squares` are by size.

    Regaining the spin lowers the energy but hardly the second-order energy, so it bends the line of
    an extrapolation. It is taken out of the earlier energies first.
    """
    known, shifted = [m for m in history if m.size in squares], tuple[MacroIteration, ...]()
    for m in known:
        energy = m.energy[0] + slope * (squares[known[-1].size] - squares[m.size])
        shifted = with_errors((*shifted, dataclasses.replace(m, energy=[energy])))
    if not shifted:
        return None
    last = shifted[-1]
    fit = extrapolation.fitted(shifted, 0)[1]
    return Estimate.best(last.energy[0] + offset, last.error[0], fit, offset)


@dataclass(frozen=True)
class Ladder:
    broken: Estimate
    square: float
    """<S^2> of the broken-symmetry state."""
    high: Estimate
    highest: int
    """The multiplicity with all moments parallel."""
    mixing: float = 0.0
    own: int = 1
    """The lowest multiplicity that the broken-symmetry state's Ms allows."""
    model: SpinModel | None = None
    is_dimer: bool = True

    @property
    def _bend(self) -> float:
        return Projection.BEND if self.is_dimer else Projection.BEND_OF_MANY

    @property
    def _width(self) -> float:
        return max(spin_square(self.highest) - self.square, Projection.LEAST_WIDTH)

    @property
    def slope(self) -> float:
        """dE / d<S^2>, which is J / 2 for a dimer with H = J S_A . S_B."""
        return (self.high.energy - self.broken.energy) / self._width

    @property
    def slope_uncertainty(self) -> float:
        noise = (self.high.uncertainty + self.broken.uncertainty) / self._width
        return noise + Projection.OF_BEND * (self._bend + 2 * self.mixing) * abs(self.slope)

    def has_rung(self, multiplicity: int) -> bool:
        return self.model is None or multiplicity in self.model.levels

    def deviation(self, multiplicity: int) -> tuple[float, float]:
        """With its uncertainty. Moments that frustrate each other can couple to a spin below that
        of any determinant, and only a model says whether they do."""
        step = self.slope * (spin_square(multiplicity) - spin_square(self.own))
        is_below = multiplicity < self.own
        if self.model is None:
            return -step * is_below, abs(step) * (is_below or not self.is_dimer)
        found = self.model.deviation(multiplicity, self.square)
        step += found - self.model.deviation(self.own, self.square)
        return found, math.hypot(Projection.OF_DEVIATION * found, step * (is_below or step < 0))

    def rung(self, multiplicity: int) -> Estimate:
        if multiplicity == self.highest:
            return Estimate(self.high.energy, self.high.uncertainty, "spin-projected")
        r = (spin_square(multiplicity) - self.square) / self._width
        if r < -Projection.FARTHEST or not self.has_rung(multiplicity):
            return Estimate(self.broken.energy, math.inf, "spin-projected")
        correction = r * (self.high.energy - self.broken.energy)
        bent, whole = abs((1 - r) * correction), abs(self.slope) * (self.highest - self.own) / 2
        deviation, unsure = self.deviation(multiplicity)
        uncertainty = math.hypot(
            (1 - r) * self.broken.uncertainty,
            r and r * self.high.uncertainty,
            self._bend * bent,
            self.mixing * math.sqrt(bent * whole),
            unsure,
        )
        return Estimate(self.broken.energy + correction + deviation, uncertainty, "spin-projected")
