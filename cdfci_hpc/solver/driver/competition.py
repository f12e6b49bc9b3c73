"""Which of the roots being followed are the lowest, and which competing ones may yet end lower.

A root is likely to end at E - E2, and no lower than E - MARGIN * max(error, bias * E2). Unless the
roots are strongly correlated, a competing one is also ruled out by its gap: see `gap.py`.

A start may lack the leading determinants of its sector's lowest state, and its second order then
says nothing of that state. So a sector that has yet to grow may gain as much as any other has since
its own start, and at least UNSEEN_GAIN. In a full CI, the iterations hardly raise the weight of a
state that is less than TWIN_GAP below the root, so up to there the error counts TWIN_MARGIN times.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cdfci_hpc.job.settings import State
from cdfci_hpc.solver.driver.gap import Gap, Track, gap_between
from cdfci_hpc.solver.driver.sector import Sector
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.tuning import Competition, SelectedError, Spin

Place = tuple[Sector, int]
"""A root, by its sector and its column."""


class Outlook(NamedTuple):
    """Where one root of one sector will end, relative to the reference of the first sector."""

    sector: Sector
    column: int
    likely: float
    lowest: float
    highest: float
    error: float
    energy: float

    @property
    def place(self) -> Place:
        return self.sector, self.column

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


def _has_yet_to_grow(sector: Sector) -> bool:
    return len(sector.history) == 1 and sector.can_advance and not sector.is_exact


def _unseen_gain(sectors: list[Sector]) -> float:
    gains = (sector.history[0].energy[0] - sector.history[-1].energy[0] for sector in sectors)
    return max(Competition.UNSEEN_GAIN, *gains)


def _outlooks(sector: Sector, bias: float, unseen: float, offset: float) -> list[Outlook]:
    last, now = sector.history[-1], sector.psi.energies.tolist()
    bias = bias if sector.can_grow else 1.0  # it comes from the external determinants
    unseen = unseen if _has_yet_to_grow(sector) else 0.0
    own = [min(last.energy[n] - last.second_order(n), e) for n, e in enumerate(now)]
    # Roots may change places, and each takes its own error along.
    likely = sorted(own)
    highest = sorted(min(e + last.error[n] / 2, now[n]) for n, e in enumerate(own))
    found, shift = [], sector.psi.problem.offset - offset
    for n, error in enumerate(last.error[: len(now)]):
        gain = max(error, bias * last.second_order(n), unseen)
        twin = (
            0.0 if sector.can_grow else min(Competition.TWIN_MARGIN * error, Competition.TWIN_GAP)
        )
        lowest = last.energy[n] - max(Competition.MARGIN * gain, twin)
        ends = likely[n] + shift, lowest + shift, highest[n] + shift
        found.append(Outlook(sector, n, *ends, error, now[n] + shift))
    return found


def _gap(other: Outlook, wanted: Outlook) -> Gap | None:
    """None unless their correlation is of a kind that they share."""
    theirs = other.sector.history[-1]
    is_dynamic = theirs.recoupling is None and theirs.strength[other.column] < 1
    if wanted.is_strong or not is_dynamic or not (other.sector.can_grow and wanted.sector.can_grow):
        return None
    tracks = (
        Track(o.sector.history, o.column, o.sector.psi.problem.offset) for o in (wanted, other)
    )
    return gap_between(*tracks)


def _is_plainly_higher(other: Outlook, wanted: Outlook) -> bool:
    """The wanted root must also be the lower as it stands."""
    gap = _gap(other, wanted) if other.energy >= wanted.energy else None
    return gap is not None and gap.size > gap.error


def _remedy(state: State) -> str:
    unset = [f"state.{key}" for key in ("irrep", "multiplicity") if getattr(state, key) is None]
    return " or ".join(filter(None, [", ".join(unset), "a larger state.count"]))


@dataclass(frozen=True)
class Ranking:
    wanted: list[Outlook]
    others: list[Outlook]
    tolerance: float
    partners: Mapping[Place, Place]
    """The roots that another of their term stands for, with that other."""

    @staticmethod
    def of(
        sectors: list[Sector], count: int, tolerance: float, partners: Mapping[Place, Place]
    ) -> "Ranking":
        """Within the tolerance the more accurate root stays ahead, so that a degenerate pair is not
        converged twice. Where several states are wanted, each partner counts as one."""
        largest = max(sectors, key=lambda sector: sector.psi.size)
        bias, unseen = _bias(largest), _unseen_gain(sectors)

        def place(outlook: Outlook) -> float:
            is_behind = largest.psi.size > outlook.sector.psi.size
            return outlook.likely + (tolerance / 4 if is_behind and count == 1 else 0)

        offset = sectors[0].psi.problem.offset
        ordered = sorted(
            (o for s in sectors for o in _outlooks(s, bias, unseen, offset)), key=place
        )
        ordered = [o for o in ordered if count > 1 or o.place not in partners]
        return Ranking(ordered[:count], ordered[count:], tolerance, partners)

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

    def may_be_close(self, other: Outlook) -> bool:
        """A competitor, or one that has converged to a tie."""
        is_near = other.lowest < self.ceiling + 2 * self.tolerance
        return is_near and not all(_is_plainly_higher(other, own) for own in self.wanted)

    def competitors(self) -> list[Outlook]:
        """The roots that might end below a wanted one by more than the tolerance."""
        floor = self.ceiling - self.tolerance
        unsure = (
            o for o in self.others if o.error > self.tolerance / 2 or _has_yet_to_grow(o.sector)
        )
        close = (o for o in unsure if o.lowest < floor)
        return [o for o in close if not all(_is_plainly_higher(o, w) for w in self.wanted)]

    def _is_partner(self, other: Outlook) -> bool:
        term = self.partners.get(other.place, other.place)
        return any(self.partners.get(own.place, own.place) == term for own in self.wanted)

    def warnings(self, others: list[Outlook]) -> list[str]:
        """One for each of these that is too close to the wanted roots."""
        found, wanted = [], self.wanted[-1]
        for other in others:
            # Roots of one sector share their determinants, and so most of their error.
            own_error = (0.2 if self.wanted_in(other.sector) else 1.0) * other.error
            plain, psi = Gap(other.likely - wanted.likely, own_error), other.sector.psi
            gap = min(plain, _gap(other, wanted) or plain, key=lambda gap: gap.error)
            is_wide = gap.size > Competition.WIDE_GAP and not wanted.is_strong
            if is_wide or gap.size > gap.error + 2 * self.tolerance or self._is_partner(other):
                continue
            excess = float(psi.spin_excess()[other.column])
            if psi.problem.state.multiplicity and excess > Spin.WRONG:
                continue
            name = f"another state ({psi.problem.describe(psi.irrep, excess)})"
            size, error = (float(f"{1e3 * value:.2g}") for value in gap)
            closeness = f"too close to call, at {size:+g} +- {error:g} mHa from the one solved"
            if other.error <= self.tolerance:
                closeness = "degenerate with the one solved, within the tolerance"
            found.append(
                f"{name} is {closeness}; {_remedy(psi.problem.state)} would tell them apart"
            )
        return found
