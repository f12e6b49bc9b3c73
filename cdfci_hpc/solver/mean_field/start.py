"""A correlated run from a UHF minimum: its orbitals, and its first determinant."""

import dataclasses

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.rotation import rotate
from cdfci_hpc.job.settings import OccupiedOrbitals, State
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.orbitals.compact import compacted
from cdfci_hpc.solver.orbitals.freedom import Freedom
from cdfci_hpc.solver.orbitals.localized import localized


def uhf_state(h: BaseHamiltonian) -> State:
    """That of the determinant with the first orbitals of each spin."""
    return State(determinant=OccupiedOrbitals(*(tuple(range(1, n + 1)) for n in h.nelec)))


def rotated_to(
    h: BaseHamiltonian, rotations: Floats, nelec: tuple[int, int], runtime: Runtime
) -> BaseHamiltonian:
    h = rotate(h, rotations, runtime.budget.threads, runtime.poll)
    return dataclasses.replace(h, nelec=nelec)


def compact_rotations(h: BaseHamiltonian, runtime: Runtime) -> Floats:
    """From the orbitals of a UHF minimum to those of the same determinant that need the fewest
    others beside it."""
    occupied = np.arange(h.norb) < np.array(h.nelec)[:, None]
    local = localized(h, occupied, True, runtime)[0]
    return compacted(h, occupied, local, Freedom.of(h, occupied), runtime.poll)
