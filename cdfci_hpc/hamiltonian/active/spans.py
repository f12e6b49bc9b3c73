"""Sets of orbitals over those of an SCF, each with one irrep, and the window that they make."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cdfci_hpc.arrays import Array, Floats


class Window(NamedTuple):
    """A mean field whose orbitals are the inactive ones, then the active ones, then the rest."""

    mf: Any
    inactive: int
    size: int

    @property
    def orbitals(self) -> Floats:
        return np.asarray(self.mf.mo_coeff)[:, np.argsort(-self.mf.mo_occ, kind="stable")]

    @property
    def active(self) -> Floats:
        return self.orbitals[:, self.inactive : self.inactive + self.size]


@dataclass(frozen=True)
class Span:
    vectors: Floats
    irreps: Array

    def __len__(self) -> int:
        return len(self.irreps)

    def __getitem__(self, which: Any) -> "Span":
        return Span(self.vectors[:, which], self.irreps[which])

    def __add__(self, other: "Span") -> "Span":
        return Span(np.hstack([self.vectors, other.vectors]), np.append(self.irreps, other.irreps))

    def expected(self, operator: Floats) -> Floats:
        return np.asarray(np.einsum("mp,mp->p", self.vectors, operator @ self.vectors))

    def ascending(self, operator: Floats) -> "Span":
        """Its eigenvectors within each irrep."""
        vectors = self.vectors.copy()
        for own in (self.irreps == irrep for irrep in np.unique(self.irreps)):
            vectors[:, own] @= np.linalg.eigh(vectors[:, own].T @ operator @ vectors[:, own])[1]
        rotated = Span(vectors, self.irreps)
        return rotated[np.argsort(rotated.expected(operator).round(9), kind="stable")]


class Field:
    """An SCF's orbitals, with the occupied ones first. Operators are matrices over those."""

    def __init__(self, mf: Any) -> None:
        self.mf, order = mf, np.argsort(-mf.mo_occ, kind="stable")
        self.orbitals, self.occupations = np.asarray(mf.mo_coeff)[:, order], mf.mo_occ[order]
        irreps = mf.get_orbsym() if hasattr(mf, "get_orbsym") else np.zeros(len(order), int)
        self.all = Span(np.eye(len(order)), np.asarray(irreps)[order])
        self.fock = np.diag(mf.mo_energy[order])
        self.full, self.occupied = min(mf.mol.nelec), max(mf.mol.nelec)

    def with_orbitals(self, span: Span) -> Any:
        """A copy of the mean field."""
        own = {"mo_energy": span.expected(self.fock), "mo_occ": self.occupations}
        return self.mf.copy().set(mo_coeff=self.orbitals @ span.vectors, **own)

    def window(self, weights: Floats, frozen: int, inactive: int, size: int) -> Window:
        """The open shells, and the full and the empty orbitals of the largest weight. The SCF's
        determinant stays as it is."""
        full = self.all[frozen : self.full].ascending(weights)
        empty = self.all[self.occupied :].ascending(-weights)
        closed, taken = inactive - frozen, inactive + size - self.occupied
        parts = self.all[:frozen] + full[:closed], full[closed:], empty[:taken], empty[taken:]
        core, lower, upper, rest = (part.ascending(self.fock) for part in parts)
        arranged = core + lower + self.all[self.full : self.occupied] + upper + rest
        return Window(self.with_orbitals(arranged), inactive, size)
