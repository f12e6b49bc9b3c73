"""The kinds of orbitals that are compared. All are made from the natural ones, and lead back."""

import dataclasses
import enum
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian import axial
from cdfci_hpc.hamiltonian.model import Axis, BaseHamiltonian
from cdfci_hpc.hamiltonian.rotation import rotate
from cdfci_hpc.hamiltonian.symmetry import Symmetry
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.orbitals.compact import compacted
from cdfci_hpc.solver.orbitals.freedom import Freedom
from cdfci_hpc.solver.orbitals.linear import aligned_natural
from cdfci_hpc.solver.orbitals.localized import localized
from cdfci_hpc.solver.orbitals.natural import natural_rotations


class Kind(enum.StrEnum):
    NATURAL = "natural"
    LOCALIZED = "localized"
    LZ = "lz"
    BROKEN = "broken-symmetry"


def _rotated(h: BaseHamiltonian, rotations: Floats, runtime: Runtime) -> BaseHamiltonian:
    return rotate(h, rotations, runtime.budget.threads, runtime.poll)


def _compacting(h: BaseHamiltonian, occupied: Array, axis: Axis | None, runtime: Runtime) -> Floats:
    start = np.array([np.eye(h.norb)] * 2)
    return compacted(h, occupied, start, Freedom.of(h, occupied, axis), runtime.poll)


@dataclass(frozen=True)
class OrbitalCandidates:
    """A Hamiltonian is held in one kind of orbitals at a time. This takes it to the others."""

    occupied: Array
    """The leading determinant by spin, which is the same in all of them."""
    symmetry: Symmetry
    axis: Axis | None = None
    """Both are of the natural orbitals."""
    now: Kind = Kind.NATURAL
    rotations: dict[Kind, Floats] = field(default_factory=dict)
    """For each kind that has been made."""
    local_symmetry: Symmetry | None = None

    @staticmethod
    def natural(
        h: BaseHamiltonian,
        density: Floats,
        occupied: Array,
        runtime: Runtime,
        *,
        may_be_linear: bool,
        compacts: bool,
    ) -> tuple[BaseHamiltonian, "OrbitalCandidates"]:
        found = aligned_natural(h, density[0]) if may_be_linear else None
        if found and (occupied == occupied[:, list(found[1].partners)]).all():
            h, axis = _rotated(h, np.array([found[0]] * 2), runtime), found[1]
        else:
            h, axis = _rotated(h, natural_rotations(h, density), runtime), None
        if compacts:
            h = _rotated(h, _compacting(h, occupied, axis, runtime), runtime)
        return h, OrbitalCandidates(occupied, h.symmetry, axis)

    def _back(self, h: BaseHamiltonian, runtime: Runtime) -> BaseHamiltonian:
        if self.now is Kind.NATURAL:
            return h
        h = axial.in_real_orbitals(
            _rotated(h, self.rotations[self.now].mT, runtime), runtime.budget.threads
        )
        return dataclasses.replace(h, symmetry=self.symmetry)

    def _localized(
        self, h: BaseHamiltonian, name: str | None, is_lowest: bool, runtime: Runtime
    ) -> "OrbitalCandidates":
        start, kept = localized(h, self.occupied, not is_lowest, runtime)
        symmetry = h.symmetry if kept is None else h.symmetry.subgroup(kept, name)
        freedom = Freedom.of(dataclasses.replace(h, symmetry=symmetry), self.occupied)
        made = {Kind.LOCALIZED: compacted(h, self.occupied, start, freedom, runtime.poll)}
        return dataclasses.replace(
            self, rotations={**self.rotations, **made}, local_symmetry=symmetry
        )

    def in_kind(
        self, h: BaseHamiltonian, kind: Kind, name: str | None, is_lowest: bool, runtime: Runtime
    ) -> tuple[BaseHamiltonian, "OrbitalCandidates"]:
        """Only a state that `is_lowest` can do without the symmetry that `name` belongs to."""
        h, made = self._back(h, runtime), self
        if kind is Kind.LOCALIZED:
            made = self if kind in self.rotations else self._localized(h, name, is_lowest, runtime)
            h = dataclasses.replace(h, symmetry=made.local_symmetry or h.symmetry)
        elif kind is Kind.LZ:
            assert self.axis is not None and is_lowest
            h = axial.with_lz(h, self.axis, name, runtime.budget.threads, runtime.poll)
            rotations = {**self.rotations, kind: _compacting(h, self.occupied, None, runtime)}
            made = dataclasses.replace(self, rotations=rotations)
        if kind is not Kind.NATURAL:
            h = _rotated(h, made.rotations[kind], runtime)
        return h, dataclasses.replace(made, now=kind)
