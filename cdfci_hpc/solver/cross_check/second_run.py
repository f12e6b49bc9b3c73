"""The same states, solved again in other orbitals and from another start."""

import dataclasses
import enum
from collections.abc import Collection
from typing import Any

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats, unpack_keys
from cdfci_hpc.hamiltonian.model import Hamiltonian, distinct
from cdfci_hpc.hamiltonian.rotation import rotate
from cdfci_hpc.hamiltonian.symmetry import parities
from cdfci_hpc.solver.cross_check.verdict import Opinion
from cdfci_hpc.solver.orbitals.natural import natural_rotations
from cdfci_hpc.solver.orbitals.sites import on_sites, open_shells
from cdfci_hpc.solver.problem.problem import WORKING_ROOM, Problem
from cdfci_hpc.solver.properties import density
from cdfci_hpc.solver.properties.describe import spin_of
from cdfci_hpc.solver.runtime.saved import Saved
from cdfci_hpc.solver.state.angular import momentum_square
from cdfci_hpc.solver.state.largest import largest_determinants, largest_rows
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.sweep.by_term import new_search, restored_search
from cdfci_hpc.solver.sweep.standing import Root

_FOR_DENSITY = 20_000
"""Coefficients. So many show the open shells, and give the same density on any threads."""
_TOP, _LOOKED_AT = 8, 1000
"""Determinants, in the test of a state's irrep."""
_BREADTH, _AUFBAU = 3, 3
"""How the start differs: in localised orbitals it is broader, and in natural ones each irrep also
has so many aufbau determinants. Selection never leaves a symmetry that has no label, such as
Lambda, and the first run's start can lack that of the lowest state.
Chosen on the campaign's Ti2 and V2."""
_OF_ITS_IRREP = 0.75
"""Of a state's weight. An even mixture of two irreps has a half."""
_COPIES_OF_INTEGRALS = 3
"""In the natural orbitals, in the localised ones, and their tables."""


class Orbitals(enum.StrEnum):
    """In the order of their trials. The last is in hand if it wins, as it mostly does."""

    NATURAL = "natural"
    LOCALIZED = "localized"


def _mean_density(problem: Problem, roots: list[Root]) -> Floats:
    """By spin, of the largest coefficients."""
    h, engine = problem.hamiltonian, problem.engine
    total = np.zeros((2, h.norb, h.norb))
    for root in roots:
        keys, values = largest_rows(root.psi, root.column, _FOR_DENSITY)
        problem.tables(root.psi.penalty)
        with engine.alone(), engine.undisturbed():
            part = SelectedWavefunction(
                problem, root.psi.irrep, root.psi.parity, keys, root.psi.penalty
            )
            part.c = part.support.placed(keys, values[:, None] / np.linalg.norm(values))
            one = density.over_pairs([(part, 0)], with_two=False)[0]
        total += (one + one.mT) / (2 * len(roots))
    return np.array([total.mean(axis=0)] * 2) if h.restricted else total


@dataclasses.dataclass(frozen=True)
class Basis:
    """The orbitals of a second run."""

    kind: Orbitals
    rotations: Floats
    """By spin, from the calculation's orbitals."""
    occupations: Floats
    """Of the natural orbitals, alpha and then beta."""
    kept: list[int] | None = None
    """The products of generators that are still symmetries, if not all."""

    @staticmethod
    def of(kind: Orbitals, problem: Problem, roots: list[Root]) -> "Basis | None":
        """None if there are no such orbitals."""
        h, engine = problem.hamiltonian, problem.engine
        matrices = _mean_density(problem, roots)
        natural = engine.team.tell(natural_rotations(h, matrices))
        by_spin = engine.team.tell((natural.mT @ matrices @ natural).diagonal(axis1=1, axis2=2))
        if kind is Orbitals.NATURAL:
            return Basis(kind, natural, by_spin.ravel())
        occupations = by_spin.sum(axis=0)
        if not (h.restricted and h.folded) or len(open_shells(occupations)) < 2:
            return None
        with engine.undisturbed():
            local, kept = on_sites(rotate(h, natural, engine.threads), occupations, engine)
        return engine.team.tell(Basis(kind, natural @ local, by_spin.ravel(), kept))

    def hamiltonian(self, h: Hamiltonian, threads: int) -> Hamiltonian:
        symmetry = h.symmetry if self.kept is None else h.symmetry.subgroup(self.kept, None)
        return rotate(dataclasses.replace(h, symmetry=symmetry, axis=None), self.rotations, threads)

    def irrep(self, irrep: int) -> int:
        return irrep if self.kept is None else int(parities(np.array(irrep), self.kept))


def has_room(problem: Problem) -> bool:
    needed = sum(block.nbytes for block in distinct(problem.hamiltonian.two_body))
    machine.release_garbage()
    engine = problem.engine
    is_short = _COPIES_OF_INTEGRALS * needed + 2 * WORKING_ROOM > engine.free_memory()
    return not engine.team.highest(is_short)[0]


class SecondRun:
    def __init__(
        self,
        first: Problem,
        irreps: Collection[int],
        basis: Basis,
        unpaired: int | None = None,
        saved: Saved | None = None,
    ) -> None:
        """`irreps` are those of the first run's symmetry that the states may have. With `unpaired`
        it looks for the one lowest state that has at least so many unpaired electrons."""
        self.basis, self.unpaired, self._first, self._irreps = basis, unpaired, first, irreps
        h, nelec = basis.hamiltonian(first.hamiltonian, first.engine.threads), first.nelec
        irrep = first.state.irrep if basis.kept is None else None
        state = dataclasses.replace(first.state, irrep=irrep, determinant=None)
        if unpaired is not None:
            nelec = (sum(nelec) + unpaired) // 2, (sum(nelec) - unpaired) // 2
            state = dataclasses.replace(state, count=1)
        reference = np.array(saved.facts["reference"], np.uint64) if saved else None
        problem = Problem(dataclasses.replace(h, nelec=nelec), state, first.engine, reference)
        is_local = basis.kind is Orbitals.LOCALIZED
        breadth = _BREADTH if is_local and unpaired is None else 1
        problem.confine({basis.irrep(irrep) for irrep in irreps}, breadth)
        if not is_local:
            problem.start_from_aufbau(basis.occupations, _AUFBAU)
        self.search = restored_search(problem, saved) if saved else new_search(problem)

    def saved(self) -> Saved:
        own, basis = self.search.saved(), self.basis
        facts: dict[str, Any] = {"kind": basis.kind, "kept": basis.kept, "unpaired": self.unpaired}
        facts["reference"] = self.search.problem.reference.tolist()
        arrays = {"rotations": basis.rotations, "occupations": basis.occupations}
        return Saved(own.facts | facts, {**arrays}, own.parts)

    @staticmethod
    def restored(first: Problem, irreps: Collection[int], saved: Saved) -> "SecondRun":
        rotations, occupations = map(saved.array, ("rotations", "occupations"))
        basis = Basis(Orbitals(saved.facts["kind"]), rotations, occupations, saved.facts["kept"])
        return SecondRun(first, irreps, basis, saved.facts["unpaired"], saved)

    def _characters(self, root: Root) -> Floats:
        """<c| R |t> / <t|t> for each element R of the first run's group, with t the top of c."""
        symmetry, rotation = self._first.hamiltonian.symmetry, self.basis.rotations[0]
        keys, values = largest_determinants(root.psi, root.column, _LOOKED_AT, 0.0)
        occupied, top = unpack_keys(keys, len(rotation)), values[:_TOP]
        members = [np.nonzero(occupied[:, spin])[1].reshape(len(keys), -1) for spin in (0, 1)]
        found = []
        for element in range(symmetry.order):
            signs = 1 - 2 * parities(np.array(symmetry.irreps), [element])
            matrix = rotation.T @ (signs[:, None] * rotation)
            alpha, beta = (
                np.array([np.linalg.det(matrix[:, ket][rows]) for ket in rows[:_TOP]])
                for rows in members
            )
            found.append(top @ (alpha * beta) @ values / (top @ top))
        return np.array(found)

    def _has_wanted_symmetry(self, root: Root) -> bool:
        """Without all symmetry, the lowest state may be one that the first run was told to skip."""
        first = self._first
        if self.basis.kept is None:
            return True
        if first.momentum is not None:
            square = momentum_square(root.psi, root.column)
            if abs(square - first.momentum**2) > 1 + first.momentum:
                return False
        if len(self._irreps) == first.hamiltonian.symmetry.order:
            return True
        characters = self._characters(root)
        elements = np.arange(len(characters))
        share = sum(np.mean((1 - 2 * parities(elements, [g])) * characters) for g in self._irreps)
        return bool(first.engine.team.highest(share)[0] > _OF_ITS_IRREP)

    def opinion(self, is_converged: bool) -> Opinion | None:
        """None if it has found states of another symmetry."""
        roots, now = self.search.roots(), self.search.standing()
        with self._first.engine.undisturbed():
            if not all(map(self._has_wanted_symmetry, roots)):
                return None
            is_restricted = self._first.hamiltonian.restricted
            multiplicity = spin_of(roots[0].psi, roots[0].column)[1] if is_restricted else None
        return Opinion(self.basis.kind, now.energies, now.limits, is_converged, multiplicity)
