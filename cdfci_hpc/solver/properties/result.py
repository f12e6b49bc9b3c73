"""What a calculation found. Energies are in hartree."""

from dataclasses import dataclass, field
from typing import Literal

from cdfci_hpc.arrays import Floats

Status = Literal["converged", "stopped", "memory_limit", "interrupted"]


@dataclass(frozen=True)
class Stage:
    coefficients: int
    energy: float
    correction: float
    determinants: int
    standard_error: float
    second_order: float
    """The fit's abscissa: minus the correction, plus the same sum inside the support."""


@dataclass(frozen=True)
class PT2:
    """Of the last stage, which is an earlier wavefunction if the run ended before the next."""

    correction: float
    total: float
    extrapolated: float | None
    """None if there is too little to go on."""
    uncertainty: float | None
    """Of `extrapolated`."""
    epsilon: float
    """Terms with |c_k H_jk| up to this were dropped, for c of norm 1."""
    screening_error: float
    """A bound on what that changed: the larger of the change at four times epsilon, and the
    modelled energy of the dropped terms."""
    stages: tuple[Stage, ...]
    standard_error: float
    """Of `correction` and `total`; 0 if no term was sampled."""
    variational_energy: float
    determinants: int
    slope: float | None
    """Of the line that was fitted."""
    excitation_energy_ev: float | None = None
    """Of `extrapolated`, over that of the first state."""
    excitation_uncertainty_ev: float | None = None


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
