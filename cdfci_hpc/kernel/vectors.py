"""Algebra on vectors of shape (rows, states). `cdfci.h` defines each operation."""

import functools
from collections.abc import Sequence

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import BINS, Control, check, library, pointer

_library = functools.cache(lambda: library(1))
"""Every build gives the same bits, and a small step makes dozens of calls."""


def grams(pairs: Sequence[tuple[Floats, Floats]], control: Control) -> Floats:
    (size, states), vectors = pairs[0][0].shape, [pointer(x) for pair in pairs for x in pair]
    out = np.zeros((len(pairs), states, states))
    check(_library().cdfci_grams(vectors, len(pairs), size, states, pointer(out), control.native))
    return out


def combine(x: Floats, mx: Floats, y: Floats, my: Floats, control: Control) -> None:
    """x = x @ mx + y @ my, in place."""
    mx, my = np.ascontiguousarray(mx), np.ascontiguousarray(my)
    _library().cdfci_combine(*map(pointer, (x, mx, y, my)), *x.shape, control.native)


def magnitudes(c: Floats, control: Control) -> Array:
    out = np.zeros((1 + c.shape[1], BINS), np.uint64)
    check(_library().cdfci_magnitudes(pointer(c), *c.shape, pointer(out), control.native))
    return out
