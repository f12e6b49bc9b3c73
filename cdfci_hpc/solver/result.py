"""What a calculation found. Energies are in hartree."""

from dataclasses import dataclass, field
from typing import Literal

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.properties.pt2 import PT2

Status = Literal["converged", "stopped", "memory_limit", "interrupted"]


@dataclass(frozen=True)
class LeadingDeterminant:
    coefficient: float
    occupation: str
    """One character an orbital: 2, a, b or 0."""


@dataclass(frozen=True)
class Densities:
    """In PySCF's conventions, and in the orbitals that were solved in."""

    rdm1: Floats
    rdm1s: Floats
    rdm2: Floats
    rdm2s: Floats
    transition_rdm1: Floats
    """<lowest state| q+ p |this state> at [p, q]."""
    orbitals: Floats | None
    """By spin: columns over the atomic orbitals, or over the orbitals that were given."""


@dataclass(frozen=True)
class StateResult:
    energy: float
    estimated_error: float | None
    excitation_energy_ev: float
    irrep: str | None
    spin_square: float | None = None
    multiplicity: int | None = None
    pt2: PT2 | None = None
    natural_occupations: tuple[float, ...] | None = None
    leading_determinants: tuple[LeadingDeterminant, ...] = ()
    dipole_debye: tuple[float, ...] | None = None
    oscillator_strength: float | None = None
    densities: Densities | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class Result:
    """`energy`, `spin_square`, `irrep` and `pt2` are those of the lowest state."""

    status: Status
    energy: float
    energies: tuple[float, ...]
    estimated_error: float | None
    """The largest over the states."""
    reference_energy: float
    iterations: int
    determinants: int
    seconds: float
    spin_square: float | None
    irrep: str | None
    pt2: PT2 | None
    states: tuple[StateResult, ...] = field(repr=False)
    warnings: tuple[str, ...]
