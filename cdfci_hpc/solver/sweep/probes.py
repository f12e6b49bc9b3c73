"""Which of the states being followed are the lowest, and which may yet turn out lower.

A state is likely to end at E - E2, and no lower than E - _DOUBT * max(error, shortfall * E2).
Where E2 is large and the states are weakly correlated, most of it is dynamic correlation that they
share. A rival is then also ruled out by the gap alone: see `_is_plainly_higher`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cdfci_hpc.job.settings import State
from cdfci_hpc.solver.sweep.estimate import SAFETY, STEEPEST_SLOPE, strength, well_before
from cdfci_hpc.solver.sweep.sector import Sector
from cdfci_hpc.solver.sweep.spin import WRONG_SPIN

_DOUBT = 1.5
"""A state is ruled out only if it would stay higher after this many times what it should gain.
Chosen with the spectra and stretched molecules of tests/solver as the check."""
_UNSHARED, _LEAST_GAP = 0.25, 0.05
"""Of a rival's gain, and in hartree. Chosen well above the errors of second-order gaps."""
_WIDE_GAP = 0.2
"""Hartree above a weakly correlated state, from which on a rival is not worth a warning. In
localised orbitals an excited state has no leading determinant, and its error is far overstated."""


class Forecast(NamedTuple):
    """Where one state of one sector will end, in the kernel's terms."""

    sector: Sector
    column: int
    likely: float
    lowest: float
    highest: float
    error: float
    gain: float
    """What it has yet to gain: shortfall * E2."""
    energy: float


def _shortfall(sector: Sector) -> float:
    """By how much second order has so far fallen short of what the lowest state went on to gain.

    A rival that has not been followed as far may be just as deceptive.
    """
    last = sector.levels[-1]
    end = last.energy[0] - (last.inside[0] if sector.is_whole else last.error[0] / SAFETY)
    gains = [(level.energy[0] - end, level.second_order(0)) for level in sector.levels[:-1]]
    return min(
        max((gain / seen for gain, seen in gains if seen > 1e-9), default=1.0), STEEPEST_SLOPE
    )


def forecasts(sector: Sector, shortfall: float) -> list[Forecast]:
    level, now = sector.levels[-1], sector.psi.energies.tolist()
    shortfall = 1.0 if sector.is_whole else shortfall
    own = [min(level.energy[n] - level.second_order(n), e) for n, e in enumerate(now)]
    # States may change places, and each takes its own error along.
    likely, highest = (
        sorted(own),
        sorted(min(e + level.error[n] / 2, now[n]) for n, e in enumerate(own)),
    )
    return [
        Forecast(
            sector,
            n,
            likely[n],
            level.energy[n] - _DOUBT * max(error, shortfall * level.second_order(n)),
            highest[n],
            error,
            max(shortfall, 1.0) * level.second_order(n),
            now[n],
        )
        for n, error in enumerate(level.error[: len(now)])
    ]


def _overshoot(forecast: Forecast) -> float:
    """By how much E - E2 rose with the last level. On a metal it goes on rising for several."""
    levels, n = forecast.sector.levels, forecast.column
    if forecast.sector.is_whole:
        return 0.0
    if (before := well_before(levels)) is None:
        return levels[-1].second_order(n)
    earlier, later = (level.energy[n] - level.second_order(n) for level in (before, levels[-1]))
    return max(later - earlier, 0.0)


def _is_plainly_higher(rival: Forecast, wanted: Forecast) -> bool:
    """gap in E - gain > max((_UNSHARED + strength) * gain, _LEAST_GAP) + overshoot, with the
    rival's gain and strength of correlation, and the wanted state's overshoot. That state must be
    weakly correlated and the lower one as it stands, and the rival not fully correlated."""
    theirs, ours = rival.sector.levels[-1], wanted.sector.levels[-1]
    if rival.energy < wanted.energy:
        return False
    if rival.sector.is_whole or theirs.recoupling is not None or ours.recoupling is not None:
        return False
    doubt = float(strength(theirs)[rival.column])
    if len(rival.sector.levels) < 2 or doubt == 1 or strength(ours)[wanted.column]:
        return False
    gap = (theirs.energy[rival.column] - rival.gain) - (ours.energy[wanted.column] - wanted.gain)
    return gap > max((_UNSHARED + doubt) * rival.gain, _LEAST_GAP) + _overshoot(wanted)


@dataclass(frozen=True)
class Ranking:
    wanted: list[Forecast]
    others: list[Forecast]

    @staticmethod
    def of(sectors: list[Sector], count: int, tolerance: float) -> "Ranking":
        """Within the tolerance the more accurate state stays ahead, so that a degenerate pair
        is not converged twice."""

        largest = max(sectors, key=lambda sector: sector.psi.size)
        shortfall = _shortfall(largest)

        def place(forecast: Forecast) -> float:
            behind = largest.psi.size > forecast.sector.psi.size
            return forecast.likely + (tolerance / 4 if behind and count == 1 else 0)

        ordered = sorted((f for sector in sectors for f in forecasts(sector, shortfall)), key=place)
        return Ranking(ordered[:count], ordered[count:])

    @property
    def ceiling(self) -> float:
        """No wanted state will end above this."""
        return max(forecast.highest for forecast in self.wanted)

    def wanted_in(self, sector: Sector) -> int:
        return sum(forecast.sector is sector for forecast in self.wanted)

    def undercutting(self, tolerance: float) -> list[Forecast]:
        """Those that have converged, and are lower as yet than a wanted state that has not. That
        one is ahead only by its second order, which may be overshooting."""
        unsettled = [f.energy for f in self.wanted if f.error > tolerance]
        highest = max(unsettled, default=-math.inf)
        return [f for f in self.others if f.error <= tolerance / 2 and f.energy < highest]

    def rivals(self, tolerance: float) -> list[Forecast]:
        """The states that might end below a wanted one by more than the tolerance."""
        floor = self.ceiling - tolerance
        return [
            f
            for f in self.others
            if f.lowest < floor
            and f.error > tolerance / 2
            and not all(_is_plainly_higher(f, wanted) for wanted in self.wanted)
        ]


def _remedy(state: State) -> str:
    unset = [f"state.{key}" for key in ("irrep", "multiplicity") if getattr(state, key) is None]
    return " or ".join(filter(None, [", ".join(unset), "a larger state.count"]))


def doubts(ranking: Ranking, rivals: list[Forecast], tolerance: float) -> list[str]:
    """A warning for each of these that is too close to the wanted states."""
    found = []
    for rival in rivals:
        gap, psi = rival.likely - ranking.wanted[-1].likely, rival.sector.psi
        # States of one sector share their determinants, and so most of their error.
        if gap > (0.2 if ranking.wanted_in(rival.sector) else 1.0) * rival.error + 2 * tolerance:
            continue
        wanted = ranking.wanted[-1]
        if gap > _WIDE_GAP and not strength(wanted.sector.levels[-1])[wanted.column]:
            continue
        excess = float(psi.spin_excess()[rival.column])
        if psi.problem.state.multiplicity and excess > WRONG_SPIN:
            continue
        other = f"another state ({psi.problem.describe(psi.irrep, excess)})"
        if rival.error <= tolerance:
            found.append(f"{other} is degenerate with the one solved, within the tolerance")
        else:
            error = float(f"{1e3 * rival.error:.2g}")
            found.append(
                f"{other} is too close to call, at {1e3 * gap:+.3g} +- "
                f"{error:g} mHa from the one solved; "
                f"{_remedy(psi.problem.state)} would tell them apart"
            )
    return found
