"""What a calculation found. Energies are in hartree."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.properties.analysis import Analysis, analysed
from cdfci_hpc.solver.properties.determinants import Determinants, Stored
from cdfci_hpc.solver.properties.forecast import Forecast
from cdfci_hpc.solver.properties.moments import Moments
from cdfci_hpc.solver.pt2.report import PT2
from cdfci_hpc.solver.pt2.report import Stage as Stage  # where a pickled result looks for it

Status = Literal["converged", "stopped", "memory_limit", "interrupted"]


@dataclass(frozen=True)
class Limit:
    """The one number to publish: the best estimate of the FCI energy that the run has."""

    energy: float
    uncertainty: float | None
    """None where the run has no estimate that still holds."""
    method: str
    """`variational`, `extrapolated` or `spin-projected`."""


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
class NEVPT2:
    correction: float
    total: float
    """With the state's limit."""
    uncertainty: float
    """Of the correction, from that of the wavefunction."""
    classes: Mapping[str, float]
    intruders: int


@dataclass(frozen=True)
class Transition:
    """A pair of natural transition orbitals, each described by its atoms."""

    weight: float
    hole: str
    particle: str


@dataclass(frozen=True)
class ActiveOrbital:
    """A natural orbital of the average of the states."""

    occupation: float
    atoms: str


@dataclass(frozen=True)
class SpinOrbit:
    """Each sequence has an item for each level."""

    energy: float
    """Of the lowest level."""
    levels_cm: Sequence[float]
    uncertainty_cm: float | None
    """The largest of those of the states' energies."""
    weights: Sequence[Sequence[float]]
    """Of each state."""
    g_values: Sequence[Sequence[float] | None]
    """Of a Kramers doublet, ascending."""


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
    term: str | None = None
    """Of a linear molecule, such as 1Sigma_g+."""
    limit: Limit = field(kw_only=True)
    degeneracy: int | None = field(default=None, kw_only=True)
    """The number of spatial partners in its term, itself included, where the symmetry is known."""
    nevpt2: NEVPT2 | None = field(default=None, kw_only=True)
    transitions: tuple[Transition, ...] | None = field(default=None, kw_only=True)
    """From the lowest state, in a job on a molecule."""

    def _stored(self) -> Stored:
        if "_source" not in vars(self):
            raise InputError("this state has no wavefunction; it is a copy, or was interrupted")
        stored: Stored = vars(self)["_source"]()
        return stored

    def determinants(self, above: float = 0.0) -> Determinants:
        """Those of the normalised state whose coefficient exceeds this, in PySCF's phases."""
        found = self._stored().determinants(above)
        found.coefficients[...] *= np.sign(found.coefficients[:1].sum())
        return found

    def analysis(
        self, groups: Sequence[Sequence[int]] | None = None, above: float = 0.0
    ) -> Analysis:
        """Spin populations, entanglement, spin correlation between groups of orbitals, and natural
        orbitals. `above` leaves out the small determinants, which saves time."""
        return analysed(self._stored(), groups, above)


@dataclass(frozen=True)
class Result:
    """`energy`, `spin_square`, `irrep`, `pt2` and `limit` are those of the lowest state."""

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
    limit: Limit = field(kw_only=True)
    moments: Moments | None = field(default=None, kw_only=True)
    """Of a run from a broken-symmetry start."""
    forecast: Forecast | None = field(default=None, kw_only=True)
    """Of one that has not converged."""
    active_orbitals: tuple[ActiveOrbital, ...] | None = field(default=None, kw_only=True)
    spin_orbit: SpinOrbit | None = field(default=None, kw_only=True)


def attach(state: StateResult, source: Callable[[], Stored]) -> None:
    """The wavefunction is no field, so that `asdict` still gives plain data."""
    object.__setattr__(state, "_source", source)
