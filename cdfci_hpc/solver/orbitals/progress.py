"""Where the choice of orbitals stands, and what it has learnt of the state."""

import dataclasses
import enum
from dataclasses import dataclass, field

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.job.settings import OccupiedOrbitals, State
from cdfci_hpc.solver.ci.angular import lambda_of
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.solver.orbitals.candidates import OrbitalCandidates
from cdfci_hpc.solver.orbitals.plan import least_gain
from cdfci_hpc.solver.tuning import OrbitalTrials


class ChoicePhase(enum.StrEnum):
    GIVEN = "given"
    TRIAL = "trial"
    UNNAMED = "unnamed"
    OPTIMIZING = "optimizing"
    REFILLING = "refilling"


@dataclass(frozen=True)
class ChoiceProgress:
    size: int
    phase: ChoicePhase = ChoicePhase.GIVEN
    energies: dict[str, float | None] = field(default_factory=dict)
    """Of the trial in each kind of orbitals that is compared, once it has ended."""
    taken: int = 0
    steps: int = 0
    """Of the optimisation: those so far, and those that are left."""
    least_gain: float = 0.0
    """A step that gains less is the last."""
    most_loss: float | None = None
    """One that loses more is taken back."""
    is_alone: bool = False
    """One state is wanted, and no other that is allowed comes close."""
    is_lowest: bool | None = None
    """The same holds among all irreps. None until that is known."""
    is_frugal: bool = False
    """For a longer run, other kinds of orbitals would have been tried."""
    repeats: int = 0
    """How often the natural orbitals are yet to be made again, from a trial in the last ones."""
    is_extended: bool = False
    """Localising is likely to pay."""
    is_held_back: bool = False
    """It would have, but a competing state keeps the symmetry from being given up."""


def optimizing(progress: ChoiceProgress, kind: str, roots: list[Root]) -> ChoiceProgress:
    """From a run that has ended in these states."""
    return dataclasses.replace(
        progress,
        phase=ChoicePhase.OPTIMIZING,
        least_gain=sum(least_gain(kind, root.sector.history, root.column) for root in roots),
        most_loss=sum(root.sector.expected_gain for root in roots) + OrbitalTrials.SETBACK,
    )


def has_one_state(search: Search) -> bool:
    """Whether one state with a leading determinant is left, with no doubt about those ruled out."""
    sector = search.sectors[0]
    has_competitors = len(search.sectors) > 1 or sector.psi.states > 1 or search.ledger.warnings
    if has_competitors or not sector.history:
        return False
    asked = search.problem.wanted_lambda
    is_as_asked = asked is None or lambda_of(sector.psi, 0) == (asked, True)
    return sector.history[-1].correlation(0) < Correlation.STRONG and is_as_asked


def as_determinant(occupied: Array) -> OccupiedOrbitals:
    return OccupiedOrbitals(*(tuple((np.flatnonzero(row) + 1).tolist()) for row in occupied))


def trial_state(
    asked: State, progress: ChoiceProgress, candidates: OrbitalCandidates | None
) -> State:
    """A state that is alone need not be looked for again."""
    if not progress.is_alone or candidates is None:
        return asked
    return dataclasses.replace(asked, determinant=as_determinant(candidates.occupied))
