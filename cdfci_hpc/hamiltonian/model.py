"""The Hamiltonian."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.pairs import pair_count
from cdfci_hpc.hamiltonian.symmetry import Symmetry, find_symmetry

MAX_ORBITALS = 256


@dataclass(frozen=True, eq=False)
class Orbitals:
    """What is known of the orbitals beyond their integrals. Each array is by spin."""

    coefficients: Floats
    """Columns over the atomic orbitals of a molecule, or over the orbitals that were given."""
    dipole: Floats | None = None
    """(spin, axis, p, q): the dipole moment of an electron, in atomic units."""
    fixed_dipole: Floats | None = None
    """Of the nuclei and the frozen electrons."""
    occupations: Mapping[str, int] = field(default_factory=dict)
    """Electrons per irrep in the SCF."""
    core: tuple[Floats, Floats] | None = None
    """The frozen orbitals of a molecule."""
    molecule: Mapping[str, Any] | None = None
    """Its atoms and basis, as `basis.described` has them."""
    window_spin: int | None = None
    """The SCF's multiplicity, where a frozen core or an active space makes that matter."""
    overlap: Floats | None = None
    """Of unrestricted orbitals, where it is known: <alpha p|beta q>."""
    scf_energy: float | None = None
    """Of a job's molecule, whatever orbitals have taken the place of its SCF's."""


@dataclass(frozen=True, eq=False)
class Line:
    """What tells a linear molecule's terms apart."""

    generator: Floats
    """By spin: the real antisymmetric L, with Lz = -iL, that turns the orbitals about the axis."""
    abelian: Mapping[str, str]
    """The name in D2h or C2v of each irrep of the symmetry."""


@dataclass(frozen=True, eq=False)
class Operations:
    """Symmetries of restricted, real orbitals, beyond the Abelian ones."""

    generators: Floats
    """Orthogonal matrices, whose columns are the images of the orbitals. None are needed for a
    group with no degenerate terms."""
    splitting: float = 0.0
    """Hartree: about how far rounded coordinates, or the empty orbitals that are left out, may part
    a term."""


@dataclass(frozen=True)
class Axis:
    """How real orbitals pair up under rotation about the axis of a linear molecule, or under the
    translations of a lattice."""

    momenta: tuple[int, ...]
    """Per orbital: 0, or m for the x of a pair and -m for its y. On a lattice x and y are the
    cosine and the sine of one wave, and m only numbers the pair."""
    partners: tuple[int, ...]
    """The other of each orbital's pair, or itself."""
    symmetry: Symmetry
    """Of the real orbitals."""


@dataclass(frozen=True, eq=False, repr=False)
class BaseHamiltonian:
    """H = ecore + sum h_pq p+ q + 1/2 sum (pq|rs) p+ r+ s q, real and Hermitian."""

    nelec: tuple[int, int]
    ecore: float
    one_body: tuple[Floats, Floats]
    two_body: tuple[Floats, Floats, Floats]
    """aa, ab and bb over pairs (see `pairs`). Equal blocks are one object."""
    symmetry: Symmetry
    orbitals: Orbitals | None = None
    stated_irrep: str | None = None
    """What a file's header said of the state; the solver compares, but does not follow it."""
    notes: tuple[str, ...] = ()
    """Warnings from reading the input."""
    axis: Axis | None = None
    """If so, the integrals are over (x + iy) / sqrt 2 and (-x + iy) / sqrt 2, in the places of x
    and y. `orbitals` still describes the real ones."""
    line: Line | None = None
    operations: Operations | None = None

    @property
    def norb(self) -> int:
        return len(self.one_body[0])

    @property
    def packed(self) -> bool:
        return len(self.two_body[0]) == pair_count(self.norb, packed=True)

    @property
    def restricted(self) -> bool:
        return len(distinct(self.one_body)) == len(distinct(self.two_body)) == 1

    @property
    def overlap(self) -> Floats | None:
        """Of the alpha orbitals with the beta ones, if those differ and it is known."""
        return self.orbitals.overlap if self.orbitals and not self.restricted else None

    @property
    def has_known_spin(self) -> bool:
        return self.restricted or self.overlap is not None

    def __repr__(self) -> str:
        return f"Hamiltonian(norb={self.norb}, nelec={self.nelec})"


def distinct(blocks: Sequence[Floats]) -> list[Floats]:
    return list({id(block): block for block in blocks}.values())


def check_counts(norb: int, nelec: tuple[int, int]) -> None:
    if not 1 <= norb <= MAX_ORBITALS:
        raise InputError(f"{norb} orbitals: there must be between 1 and {MAX_ORBITALS}")
    if min(nelec) < 0 or max(nelec) > norb or sum(nelec) == 0:
        raise InputError(
            f"{nelec[0]} alpha and {nelec[1]} beta electrons in {norb} orbitals are impossible"
        )


def assemble(
    h1e: Sequence[Floats],
    eri: Sequence[Floats],
    nelec: tuple[int, int],
    ecore: float,
    labels: Sequence[int] | None = None,
    names: Mapping[str, int] | None = None,
) -> BaseHamiltonian:
    """From one checked block of each kind, or from two and three. Finds the symmetry."""
    norb = len(h1e[0])
    check_counts(norb, nelec)
    if all(np.array_equal(block, blocks[0]) for blocks in (h1e, eri) for block in blocks[1:]):
        h1e, eri = h1e[:1], eri[:1]
    packed = len(eri[0]) == pair_count(norb, packed=True)
    symmetry, labels_hold = find_symmetry(h1e, eri, packed, labels, names)
    notes = (
        ()
        if labels_hold
        else ("the integrals do not obey the orbitals' symmetry labels, so name no irrep",)
    )
    two_body = (eri[0], eri[len(eri) // 2], eri[-1])
    return BaseHamiltonian(nelec, float(ecore), (h1e[0], h1e[-1]), two_body, symmetry, notes=notes)
