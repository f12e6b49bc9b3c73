"""The two natural bases of a lattice: its sites, and the waves of its hopping."""

import dataclasses

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.axial import in_complex_orbitals
from cdfci_hpc.hamiltonian.lattice import Lattice
from cdfci_hpc.hamiltonian.model import Axis, BaseHamiltonian
from cdfci_hpc.hamiltonian.operations import of_lattice
from cdfci_hpc.hamiltonian.pairs import row_blocks
from cdfci_hpc.hamiltonian.rotation import rotate
from cdfci_hpc.hamiltonian.symmetry import Symmetry, find_symmetry
from cdfci_hpc.runtime.runtime import Runtime

_ROUNDING = 1e-11
_COPIES_OF_INTEGRALS, _COPIES_IF_COMPLEX = 4, 16
"""Those given, those in the next orbitals, and the tables of both."""


def free_lattice(h: BaseHamiltonian, runtime: Runtime) -> Lattice | None:
    """None also where the orbitals carry a symmetry's labels, or no others fit in the memory."""
    has_room = _COPIES_OF_INTEGRALS * h.two_body[0].nbytes < runtime.budget.free_memory()
    return Lattice.of(h) if has_room and not h.symmetry.named_bits else None


def _drop_rounding(h: BaseHamiltonian) -> None:
    for matrix in (h.one_body[0], h.two_body[0]):
        for rows in row_blocks(len(matrix)):
            matrix[rows] *= np.abs(matrix[rows]) > _ROUNDING


def in_basis(
    h: BaseHamiltonian, lattice: Lattice, basis: Floats, runtime: Runtime
) -> BaseHamiltonian:
    """With the exact zeros on which the speed in either basis rests, and their symmetry."""
    names = h.symmetry.names
    h = dataclasses.replace(
        h, symmetry=Symmetry((0,) * h.norb, 0, names), operations=of_lattice(lattice)
    )
    h = rotate(h, np.array([basis] * 2), runtime.budget.threads, runtime.poll)
    _drop_rounding(h)
    found = find_symmetry(h.one_body[:1], h.two_body[:1], True, None)[0]
    return dataclasses.replace(h, symmetry=dataclasses.replace(found, names=names))


def in_plane_waves(
    h: BaseHamiltonian, lattice: Lattice, occupied: Array, runtime: Runtime
) -> BaseHamiltonian | None:
    """Complex waves conserve the momentum, which leaves H a quarter of its elements. They are for a
    state that is real in them, as one is whose leading determinant has whole shells of waves."""
    has_room = _COPIES_IF_COMPLEX * h.two_body[0].nbytes < runtime.budget.free_memory()
    if not has_room or (found := lattice.plane_waves()) is None:
        return None
    (basis, pairs), filled = found, occupied @ found[0] ** 2
    partners = np.arange(h.norb) + np.sign(pairs)
    if not np.allclose(filled, filled[0, partners].round()):
        return None
    h = in_basis(h, lattice, basis, runtime)
    axis = Axis(tuple(pairs.tolist()), tuple(partners.tolist()), h.symmetry)
    h = in_complex_orbitals(h, axis, h.symmetry.name(0), runtime.budget.threads, runtime.poll)
    _drop_rounding(h)
    return h
