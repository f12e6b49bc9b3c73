"""Algebra on vectors of shape (rows, states). `cdfci.h` defines each operation."""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import BINS, Control, check, library, pointer


def gram(x: Floats, y: Floats, control: Control) -> Floats:
    out = np.zeros((x.shape[1], x.shape[1]))
    check(library(1).cdfci_gram(pointer(x), pointer(y), *x.shape, pointer(out), control.native))
    return out


def combine(x: Floats, mx: Floats, y: Floats, my: Floats, control: Control) -> None:
    """x = x @ mx + y @ my, in place."""
    mx, my = np.ascontiguousarray(mx), np.ascontiguousarray(my)
    library(1).cdfci_combine(*map(pointer, (x, mx, y, my)), *x.shape, control.native)


def magnitudes(c: Floats, control: Control) -> Array:
    out = np.zeros((1 + c.shape[1], BINS), np.uint64)
    check(library(1).cdfci_magnitudes(pointer(c), *c.shape, pointer(out), control.native))
    return out
