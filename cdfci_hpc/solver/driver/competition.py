"""Which of the roots being followed are the lowest, and which competing ones may yet end lower.

A root is likely to end at E - E2, and no lower than E - MARGIN * max(error, bias * E2). Where E2 is
large and the roots are not strongly correlated, most of it is dynamic correlation that they share.
A competing root is then also ruled out by the gap alone: see `_is_plainly_higher`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cdfci_hpc.job.settings import State
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.tuning import Competition, SelectedError, Spin


class Outlook(NamedTuple):
    """Where one root of one sector will end, relative to the reference."""

    sector: Sector
    column: int
    likely: float
    lowest: float
    highest: float
    error: float
    gain: float
    """What it has yet to gain: bias * E2."""
    energy: float

    @property
    def is_strong(self) -> bool:
        return self.sector.history[-1].correlation(self.column) is Correlation.STRONG


def _bias(sector: Sector) -> float:
    """By what factor second order has so far fallen short of what the lowest root went on to gain.

    A competing root that has not been followed as far may be just as deceptive.
    """
    end = sector.history[-1].energy[0] - sector.expected_gain
    gains = [(m.energy[0] - end, m.second_order(0)) for m in sector.history[:-1]]
    worst = max((gain / promised for gain, promised in gains if promised > 1e-9), default=1.0)
    return min(worst, SelectedError.STEEPEST_SLOPE)


def _outlooks(sector: Sector, bias: float) -> list[Outlook]:
    last, now = sector.history[-1], sector.psi.energies.tolist()
    bias = bias if sector.can_grow else 1.0  # it comes from the external determinants
    own = [min(last.energy[n] - last.second_order(n), e) for n, e in enumerate(now)]
    # Roots may change places, and each takes its own error along.
    likely = sorted(own)
    highest = sorted(min(e + last.error[n] / 2, now[n]) for n, e in enumerate(own))
    found = []
    for n, error in enumerate(last.error[: len(now)]):
        lowest = last.energy[n] - Competition.MARGIN * max(error, bias * last.second_order(n))
        gain = max(bias, 1.0) * last.second_order(n)
        found.append(Outlook(sector, n, likely[n], lowest, highest[n], error, gain, now[n]))
    return found


def _is_plainly_higher(other: Outlook, wanted: Outlook) -> bool:
    """gap in E - gain > max((UNSHARED + strength) * gain, LEAST_GAP) + overshoot, with the other
    root's gain and strength of correlation, and the wanted root's overshoot. That one must be the
    lower as it stands, and not strongly correlated."""
    theirs, ours = other.sector.history[-1], wanted.sector.history[-1]
    strength = float(theirs.strength[other.column])
    is_dynamic = other.sector.can_grow and theirs.recoupling is None and strength < 1
    if other.energy < wanted.energy or wanted.is_strong or not is_dynamic:
        return False
    gap = (theirs.energy[other.column] - other.gain) - (ours.energy[wanted.column] - wanted.gain)
    margin = max((Competition.UNSHARED + strength) * other.gain, Competition.LEAST_GAP)
    return len(other.sector.history) > 1 and gap > margin + wanted.sector.overshoot(wanted.column)


def _remedy(state: State) -> str:
    unset = [f"state.{key}" for key in ("irrep", "multiplicity") if getattr(state, key) is None]
    return " or ".join(filter(None, [", ".join(unset), "a larger state.count"]))


@dataclass(frozen=True)
class Ranking:
    wanted: list[Outlook]
    others: list[Outlook]
    tolerance: float

    @staticmethod
    def of(sectors: list[Sector], count: int, tolerance: float) -> "Ranking":
        """Within the tolerance the more accurate root stays ahead, so that a degenerate pair is not
        converged twice."""
        largest = max(sectors, key=lambda sector: sector.psi.size)
        bias = _bias(largest)

        def place(outlook: Outlook) -> float:
            is_behind = largest.psi.size > outlook.sector.psi.size
            return outlook.likely + (tolerance / 4 if is_behind and count == 1 else 0)

        ordered = sorted((o for sector in sectors for o in _outlooks(sector, bias)), key=place)
        return Ranking(ordered[:count], ordered[count:], tolerance)

    @property
    def ceiling(self) -> float:
        """No wanted root will end above this."""
        return max(outlook.highest for outlook in self.wanted)

    @property
    def is_weakly_correlated(self) -> bool:
        return all(outlook.sector.is_weakly_correlated for outlook in self.wanted)

    def wanted_in(self, sector: Sector) -> int:
        return sum(outlook.sector is sector for outlook in self.wanted)

    def undercutting(self) -> list[Outlook]:
        """Those that have converged, and are lower as yet than a wanted root that has not. That one
        is ahead only by its second order, which may be overshooting."""
        highest = max(
            (o.energy for o in self.wanted if o.error > self.tolerance), default=-math.inf
        )
        return [o for o in self.others if o.error <= self.tolerance / 2 and o.energy < highest]

    def competitors(self) -> list[Outlook]:
        """The roots that might end below a wanted one by more than the tolerance."""
        floor = self.ceiling - self.tolerance
        close = (o for o in self.others if o.lowest < floor and o.error > self.tolerance / 2)
        return [o for o in close if not all(_is_plainly_higher(o, w) for w in self.wanted)]

    def warnings(self, others: list[Outlook]) -> list[str]:
        """One for each of these that is too close to the wanted roots."""
        found, wanted = [], self.wanted[-1]
        for other in others:
            gap, psi = other.likely - wanted.likely, other.sector.psi
            # Roots of one sector share their determinants, and so most of their error.
            own_error = (0.2 if self.wanted_in(other.sector) else 1.0) * other.error
            is_wide = gap > Competition.WIDE_GAP and not wanted.is_strong
            if is_wide or gap > own_error + 2 * self.tolerance:
                continue
            excess = float(psi.spin_excess()[other.column])
            if psi.problem.state.multiplicity and excess > Spin.WRONG:
                continue
            name = f"another state ({psi.problem.describe(psi.irrep, excess)})"
            error = float(f"{1e3 * other.error:.2g}")
            found.append(
                f"{name} is degenerate with the one solved, within the tolerance"
                if other.error <= self.tolerance
                else f"{name} is too close to call, at {1e3 * gap:+.3g} +- {error:g} mHa from the "
                f"one solved; {_remedy(psi.problem.state)} would tell them apart"
            )
        return found
