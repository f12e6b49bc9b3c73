"""The Heisenberg model that the pairings of a few sites imply.

A pairing with the directions d has the energy E0 + sum over i < j of J_ij s_i s_j d_i d_j, so their
energies give the couplings of H = sum J_ij S_i . S_j. If those are all alike, or there are only two
sites, its levels are linear in S(S + 1). Otherwise this says by how much they deviate from that.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.problem.spin import spin_square

_MOST_STATES = 5000
"""Four half-filled f shells have 4096."""


def site_spins(moments: Floats, directions: Floats, unpaired: int, parallel: int) -> Floats | None:
    """Half-integers in about the proportion of the moments, whose sum is `unpaired` / 2 with these
    directions and `parallel` / 2 without. None if some site would get none."""
    doubled = np.zeros(len(moments))
    for sign in (1, -1):
        own = np.flatnonzero(directions == sign)
        shares = (parallel + sign * unpaired) / 2 * moments[own] / moments[own].sum()
        missing = round(shares.sum() - np.floor(shares).sum())
        doubled[own] = np.floor(shares) + (np.argsort(np.argsort(-(shares % 1))) < missing)
    return doubled / 2 if doubled.min() > 0 and math.prod(doubled + 1) < _MOST_STATES else None


def lowest_level(spins: Floats, couplings: Floats, multiplicity: int) -> float:
    """At Ms = S, with a penalty on S^2. `couplings` are by pair, in the order of `combinations`."""
    every = itertools.product(*(np.arange(-s, s + 1) for s in spins))
    states = {m: n for n, m in enumerate(m for m in every if 2 * sum(m) + 1 == multiplicity)}
    penalty, squares = 2 * np.abs(couplings).sum() * spins.sum() ** 2, spins * (spins + 1)
    h = penalty * (squares.sum() - spin_square(multiplicity)) * np.eye(len(states))
    pairs = itertools.combinations(range(len(spins)), 2)
    for (i, j), coupling in zip(pairs, couplings + 2 * penalty, strict=True):
        for m, column in states.items():
            h[column, column] += coupling * m[i] * m[j]
            flipped = tuple(x + (k == i) - (k == j) for k, x in enumerate(m))
            if (row := states.get(flipped)) is not None:
                size = (squares[i] - m[i] * (m[i] + 1)) * (squares[j] - m[j] * (m[j] - 1))
                h[row, column] = h[column, row] = coupling * math.sqrt(size) / 2
    return float(np.linalg.eigvalsh(h)[0])


@dataclass(frozen=True)
class SpinModel:
    levels: dict[int, float]
    """The lowest of each multiplicity that the spins can make."""
    multiplicity: int
    energy: float
    square: float
    """These three are of the pairing that the run starts from."""
    is_whole: bool = True
    """Otherwise there are extra electrons too. It then only places the other spins relative to the
    run's own, whose energy it gave worse than a straight line did."""

    @staticmethod
    def fitted(
        spins: Floats, directions: Floats, energies: Floats, is_whole: bool = True
    ) -> "SpinModel":
        """To a row of directions for each pairing, of which the run's own is the first."""
        i, j = np.triu_indices(len(spins), 1)
        terms = (spins * directions)[:, i] * (spins * directions)[:, j]
        couplings = np.linalg.lstsq(np.column_stack([terms, np.ones(len(terms))]), energies)[0][:-1]
        highest, own = 1 + round(2 * spins.sum()), 1 + round(2 * spins @ directions[0])
        least = max(1 + round(4 * spins.max() - 2 * spins.sum()), 1)
        levels = {n: lowest_level(spins, couplings, n) for n in range(highest, least - 1, -2)}
        square = spin_square(own) + (highest - own) / 2
        return SpinModel(levels, own, float(terms[0] @ couplings), square, is_whole)

    def deviation(self, multiplicity: int, square: float) -> float:
        own = 0.0 if self.is_whole else self._off_the_line(self.multiplicity, square)
        return self._off_the_line(multiplicity, square) - own

    def _off_the_line(self, multiplicity: int, square: float) -> float:
        """Of a level, from the line through the highest one and the run's pairing once that has
        come down to this <S^2> on the way to its own lowest spin."""
        own, highest = self.levels[self.multiplicity], max(self.levels)
        pure = spin_square(self.multiplicity)
        square = min(square, self.square)
        energy = own + (self.energy - own) * (square - pure) / (self.square - pure)
        slope = (self.levels[highest] - energy) / (spin_square(highest) - square)
        return self.levels[multiplicity] - energy - slope * (spin_square(multiplicity) - square)
