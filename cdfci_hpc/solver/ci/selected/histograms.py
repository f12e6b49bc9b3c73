"""Histograms of determinants by their contribution g^2 / max(H_jj - E, 1) to the energy.

A contribution's bin is its top 12 bits as a positive float, so that no sorting is ever needed.
"""

import math
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import BINS, WEIGHT_UNIT

BINS_PER_DOUBLING = 16
BIN_CENTRES = np.zeros(BINS)
"""The contribution in the middle of each bin. The last bins are those of infinities."""
BIN_CENTRES[:-16] = (np.arange(BINS - 16, dtype=np.uint32) << 19 | 1 << 18).view(np.float32)


@dataclass(frozen=True)
class Magnitudes:
    """Of c, by the bin of a row's largest square. They are the same on any threads and ranks."""

    counts: Array
    weights: Floats
    """By state: the sum of its squares."""

    @staticmethod
    def of(histograms: Array) -> "Magnitudes":
        return Magnitudes(histograms[0], histograms[1:] * BIN_CENTRES / WEIGHT_UNIT)


def bins_of(contributions: Floats) -> Array:
    return np.asarray(contributions.astype(np.float32).view(np.uint32) >> 19)


def bin_of(threshold: float) -> int:
    """A threshold is the root of a contribution."""
    return int(bins_of(np.array([threshold * threshold]))[0])


def threshold_of(first_bin: int) -> float:
    return math.sqrt(BIN_CENTRES[first_bin])


def bins_for_growth(factor: float) -> int:
    """The variational space grows about as 1 / threshold."""
    return round(2 * BINS_PER_DOUBLING * math.log2(factor))


def _from_top(per_bin: Array) -> Array:
    return np.asarray(np.cumsum(per_bin[::-1])[::-1])


def first_bin_holding(histogram: Array, most: float) -> int:
    """The lowest bin from which on there are at most `most` determinants."""
    return int(np.count_nonzero(_from_top(histogram) > most))


def first_bin_contributing(histogram: Array, least: float) -> int:
    """The highest bin from which on the contributions add up to `least`, or -1."""
    return int(np.count_nonzero(_from_top(histogram * BIN_CENTRES) >= least)) - 1


def total_contribution(histogram: Array, first_bin: int = 0) -> float:
    return float((histogram * BIN_CENTRES)[first_bin:].sum())
