"""The UHF minima for the ways in which the sites' moments can point."""

import itertools

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.mean_field.sites import Sites, lowest_directions
from cdfci_hpc.solver.mean_field.uhf import SAME_ENERGY, MeanField, Minimum
from cdfci_hpc.solver.problem.spin import most_unpaired
from cdfci_hpc.solver.tuning import BrokenSymmetry


def are_enumerated(sites: Sites) -> bool:
    return len(sites.orbitals) <= BrokenSymmetry.ENUMERATED_SITES


def _directions(sites: Sites) -> list[Floats]:
    """All but the parallel ones where there are few sites, and otherwise the most promising."""
    if not are_enumerated(sites):
        return lowest_directions(sites.couplings, BrokenSymmetry.SEARCHED_PAIRINGS)
    others = itertools.product((1.0, -1.0), repeat=len(sites.orbitals) - 1)
    return [np.array([1.0, *signs]) for signs in others][1:]


def _minima(field: MeanField, sites: Sites, directions: Floats) -> list[Minimum]:
    """A shell that is not half full has a minimum for each place of its extra electrons. Turning
    each site's orbitals at random reaches those, and is given up if it leads to only one.

    The electrons may also go to the sites of either direction. So every other start is held to the
    Ms that an even share gives, or with parallel moments to one more than the first start found.
    """
    start, rng, h = sites.density(directions), np.random.default_rng(0), field.h
    found, electrons = [field.relaxed(start)], sum(h.nelec)
    held = electrons % 2 + 2 * round((np.trace(start[0] - start[1]) - electrons % 2) / 2)
    held = found[0].unpaired + 2 if (directions > 0).all() else held
    is_possible = abs(held) <= most_unpaired(h.norb, h.nelec)
    for number in range(BrokenSymmetry.PLACEMENTS):
        free = [minimum.energy for minimum in found[::2]]
        if number == 4 and np.ptp(free) < SAME_ENERGY:
            break
        density = start
        for own in sites.orbitals:
            one = np.eye(own.shape[1])
            turn = np.linalg.qr(rng.normal(size=one.shape))[0]
            rotation = np.eye(h.norb) + own @ (turn - one) @ own.T
            density = rotation @ density @ rotation.T
        found.append(field.relaxed(density, held if is_possible and number % 2 == 0 else None))
    return found


def distinct(minima: list[Minimum]) -> list[Minimum]:
    """Lowest first."""
    kept = list[Minimum]()
    for minimum in sorted(minima, key=lambda minimum: round(minimum.energy, 7)):
        if not any(map(minimum.is_image_of, kept)):
            kept.append(minimum)
    return kept


def broken_minima(field: MeanField, sites: Sites) -> list[list[Minimum]]:
    """For each pairing, its minima, lowest first."""
    return [distinct(_minima(field, sites, directions)) for directions in _directions(sites)]


def high_spin_minima(field: MeanField, sites: Sites) -> list[Minimum]:
    """With the next higher spins, for as long as those are not far above."""
    found, h = distinct(_minima(field, sites, np.ones(len(sites.orbitals)))), field.h
    top = found[0]
    while top.energy < found[0].energy + BrokenSymmetry.WINDOW:
        if top.unpaired == most_unpaired(h.norb, h.nelec):
            break
        found = distinct([*found, top := field.relaxed(top.density, top.unpaired + 2)])
    return found


def lowest_minimum(field: MeanField, sites: Sites, unpaired: int) -> Minimum | None:
    """By a quick search, with one start for each pairing. It has so many more alpha than beta
    electrons if some minimum has, and otherwise more."""
    parallel = np.ones(len(sites.orbitals))
    found = [field.relaxed(sites.density(own)) for own in (*_directions(sites), parallel)]
    lowest = min(found, key=lambda minimum: round(minimum.energy, 7))
    if abs(lowest.unpaired - unpaired) == 2:  # an extra electron may be on either side
        found.append(field.relaxed(lowest.density, unpaired))
    near = distinct([m for m in found if m.energy < lowest.energy + BrokenSymmetry.WINDOW])
    allowed = [minimum for minimum in near if minimum.unpaired >= unpaired]
    return min(allowed, key=lambda minimum: minimum.unpaired > unpaired, default=None)
