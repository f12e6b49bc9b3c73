"""The sums behind the density matrix of each pair of orbitals. `cdfci.h` defines them."""

import numpy as np

from cdfci_hpc.arrays import Floats, Keys
from cdfci_hpc.kernel.library import Control, check, library, pointer


def orbital_pairs(keys: Keys, c: Floats, norb: int, control: Control) -> Floats:
    lib = library(norb)
    out, vector = np.zeros((norb, norb, lib.CDFCI_PAIR_SUMS)), (pointer(keys), pointer(c), len(c))
    check(lib.cdfci_orbital_pairs(vector, norb, pointer(out), control.native))
    return out
