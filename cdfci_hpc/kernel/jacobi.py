"""The rotation that makes many symmetric matrices as diagonal as they can be together."""

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.kernel.library import library, pointer


def jacobi_sweep(stack: Floats, irreps: Array, rotation: Floats) -> float:
    """Turns stack[p, q, :] for p >= q and the rows of `rotation`, in place, within each irrep.

    Returns the gain in the sum of the diagonal elements' squares.
    """
    labels = pointer(irreps.astype(np.uint8))
    size, _, depth = stack.shape
    return float(
        library(1).cdfci_jacobi_sweep(pointer(stack), size, depth, labels, pointer(rotation))
    )
