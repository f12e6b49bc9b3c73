"""The kinds of orbitals that are compared. All are made from the natural ones, and lead back."""

import dataclasses
import enum
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian import axial
from cdfci_hpc.hamiltonian.model import Axis, Hamiltonian
from cdfci_hpc.hamiltonian.rotation import rotate
from cdfci_hpc.hamiltonian.symmetry import Symmetry
from cdfci_hpc.solver.orbitals.compact import compacted
from cdfci_hpc.solver.orbitals.freedom import Freedom
from cdfci_hpc.solver.orbitals.linear import aligned_natural
from cdfci_hpc.solver.orbitals.localized import localized
from cdfci_hpc.solver.orbitals.natural import natural_rotations
from cdfci_hpc.solver.runtime.engine import Engine
from cdfci_hpc.solver.runtime.saved import Saved


class Kind(enum.StrEnum):
    NATURAL = "natural"
    LOCALIZED = "localized"
    LZ = "lz"


def _rotated(h: Hamiltonian, rotations: Floats, engine: Engine) -> Hamiltonian:
    return rotate(h, rotations, engine.threads, engine.poll)


def _compacting(h: Hamiltonian, occupied: Array, axis: Axis | None, engine: Engine) -> Floats:
    start = np.array([np.eye(h.norb)] * 2)
    return compacted(h, occupied, start, Freedom.of(h, occupied, axis), engine.poll)


@dataclass(frozen=True)
class Candidates:
    """A Hamiltonian is held in one kind of orbitals at a time. This takes it to the others."""

    occupied: Array
    """The leading determinant by spin, which is the same in all of them."""
    symmetry: Symmetry
    axis: Axis | None = None
    """Both are of the natural orbitals."""
    now: Kind = Kind.NATURAL
    rotations: dict[str, Floats] = field(default_factory=dict)
    """For each kind that has been made."""
    local_symmetry: Symmetry | None = None

    @staticmethod
    def natural(
        h: Hamiltonian,
        density: Floats,
        occupied: Array,
        engine: Engine,
        *,
        may_be_linear: bool,
        compacts: bool,
    ) -> tuple[Hamiltonian, "Candidates"]:
        found = aligned_natural(h, density[0]) if may_be_linear else None
        if found and (occupied == occupied[:, list(found[1].partners)]).all():
            h, axis = _rotated(h, np.array([found[0]] * 2), engine), found[1]
        else:
            h, axis = _rotated(h, natural_rotations(h, density), engine), None
        if compacts:
            h = _rotated(h, _compacting(h, occupied, axis, engine), engine)
        return h, Candidates(occupied, h.symmetry, axis)

    def _back(self, h: Hamiltonian, engine: Engine) -> Hamiltonian:
        if self.now is Kind.NATURAL:
            return h
        h = axial.in_real_orbitals(_rotated(h, self.rotations[self.now].mT, engine), engine.threads)
        return dataclasses.replace(h, symmetry=self.symmetry)

    def _localized(
        self, h: Hamiltonian, name: str | None, is_lowest: bool, engine: Engine
    ) -> "Candidates":
        start, kept = localized(h, self.occupied, not is_lowest, engine)
        symmetry = h.symmetry if kept is None else h.symmetry.subgroup(kept, name)
        freedom = Freedom.of(dataclasses.replace(h, symmetry=symmetry), self.occupied)
        made = {Kind.LOCALIZED.value: compacted(h, self.occupied, start, freedom, engine.poll)}
        return dataclasses.replace(
            self, rotations={**self.rotations, **made}, local_symmetry=symmetry
        )

    def in_kind(
        self, h: Hamiltonian, kind: Kind, name: str | None, is_lowest: bool, engine: Engine
    ) -> tuple[Hamiltonian, "Candidates"]:
        """Only a state that `is_lowest` can do without the symmetry that `name` belongs to."""
        h, made = self._back(h, engine), self
        if kind is Kind.LOCALIZED:
            made = self if kind in self.rotations else self._localized(h, name, is_lowest, engine)
            h = dataclasses.replace(h, symmetry=made.local_symmetry or h.symmetry)
        elif kind is Kind.LZ:
            assert self.axis is not None and is_lowest
            h = axial.with_lz(h, self.axis, name, engine.threads, engine.poll)
            rotations = {**self.rotations, kind: _compacting(h, self.occupied, None, engine)}
            made = dataclasses.replace(self, rotations=rotations)
        if kind is not Kind.NATURAL:
            h = _rotated(h, made.rotations[kind], engine)
        return h, dataclasses.replace(made, now=kind)

    def saved(self) -> Saved:
        described = {name: getattr(self, name) for name in ("symmetry", "axis", "local_symmetry")}
        facts = {name: value and dataclasses.asdict(value) for name, value in described.items()}
        rotations = {str(kind): matrices for kind, matrices in self.rotations.items()}
        return Saved(facts | {"now": self.now, "occupied": self.occupied.tolist()}, {**rotations})

    @staticmethod
    def restored(saved: Saved) -> "Candidates":
        facts = saved.facts
        return Candidates(
            np.array(facts["occupied"]),
            Symmetry.from_facts(facts["symmetry"]),
            facts["axis"] and Axis.from_facts(facts["axis"]),
            Kind(facts["now"]),
            {kind: saved.array(kind) for kind in saved.arrays},
            facts["local_symmetry"] and Symmetry.from_facts(facts["local_symmetry"]),
        )
