"""The local moments of a result. Energies are in hartree unless they are named otherwise."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Pairing:
    """One arrangement of the moments, after its short correlated run."""

    spins: tuple[float, ...]
    """By site, the alpha electrons less the beta ones."""
    electrons: tuple[float, ...]
    uhf_energy: float
    energy: float
    """With its second-order energy."""
    spin_square: float


@dataclass(frozen=True)
class Rung:
    """One spin of a dimer's ladder."""

    multiplicity: int
    energy: float
    uncertainty: float | None


@dataclass(frozen=True)
class Moments:
    multiplicity: int | None
    """That of the `limit`, or None while it is not known which spin is lowest."""
    pairings: tuple[Pairing, ...]
    """The first is the one that the run started from."""
    ladder: tuple[Rung, ...] = ()
    coupling_cm: float | None = None
    """J of a dimer in 1/cm, for H = J S_A . S_B. It is positive if the moments oppose."""
    coupling_uncertainty_cm: float | None = None
