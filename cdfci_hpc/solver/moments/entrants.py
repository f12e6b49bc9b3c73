"""Which UHF minima are raced."""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.solver.mean_field import pairings
from cdfci_hpc.solver.mean_field.sites import Sites
from cdfci_hpc.solver.mean_field.uhf import MeanField, Minimum
from cdfci_hpc.solver.moments.findings import Findings, Trial
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.tuning import BrokenSymmetry


def _within_window(minima: list[Minimum]) -> list[Minimum]:
    return [m for m in minima if m.energy < minima[0].energy + BrokenSymmetry.WINDOW]


def _parallel(field: MeanField, sites: Sites) -> list[Minimum]:
    """Correlation can favour a higher spin than UHF does, unless the shells allow none."""
    near = _within_window(pairings.high_spin_minima(field, sites))
    raised = (0,) if sites.are_half_filled_by(near[0].unpaired) else (0, 2)
    by_spin = ([m for m in near if m.unpaired == near[0].unpaired + more] for more in raised)
    return [m for own in by_spin for m in own[: BrokenSymmetry.RACED_PARALLEL]]


def _broken(field: MeanField, sites: Sites, most: int, named: int | None) -> list[Minimum]:
    """With fewer than `most` unpaired electrons. First comes the lowest of every pairing, so that
    none is ruled out before correlation. Then come the others, those of a named spin before all."""
    by_pairing = [
        allowed
        for own in pairings.broken_minima(field, sites)
        if (allowed := [minimum for minimum in own if minimum.unpaired < most])
    ]
    first = sorted((own[0] for own in by_pairing), key=lambda minimum: round(minimum.energy, 7))
    first = first if pairings.are_enumerated(sites) else _within_window(pairings.distinct(first))
    every = _within_window(pairings.distinct([minimum for own in by_pairing for minimum in own]))
    others = [minimum for minimum in every if not any(map(minimum.is_image_of, first))]
    others.sort(key=lambda minimum: minimum.unpaired != named)
    return (first + others)[: BrokenSymmetry.RACED[1]]


@dataclass(frozen=True)
class Entrants:
    sites: Sites
    minima: list[Minimum]
    findings: Findings
    """With a trial for each minimum, of which none has been run."""

    @staticmethod
    def of(problem: Problem, field: MeanField, sites: Sites) -> "Entrants | None":
        """None unless the moments can make the wanted spin."""
        wanted, parallel = abs(problem.nelec[0] - problem.nelec[1]), _parallel(field, sites)
        if wanted > (most := parallel[-1].unpaired):
            return None
        has_ladder = wanted < most or len(sites.orbitals) == 2
        named = None if problem.state.multiplicity is None else wanted
        broken = _broken(field, sites, parallel[0].unpaired, named) if has_ladder else []
        if not broken and all(minimum.unpaired != wanted for minimum in parallel):
            return None
        trials = []
        for m in broken + parallel:
            own = sites.populations(m.density)
            directions = np.where(own[:, 0] < own[:, 1], -1, 1).tolist()
            trials.append(Trial(list(m.nelec), m in parallel, m.energy, directions, own.tolist()))
        findings = Findings(trials, 1 + wanted, named is not None, sites.are_half_filled_by(most))
        return Entrants(sites, broken + parallel, findings)

    @property
    def correction(self) -> float:
        """What restoring the spin gives the lowest minimum, by Yamaguchi's formula in UHF."""
        lowest, parallel = self.minima[0], self.minima[-1]
        width = abs(parallel.energy - lowest.energy)
        return 2 * width / max(parallel.unpaired + lowest.unpaired, 1)
