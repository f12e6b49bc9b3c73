"""What can be asked of a calculation. A job file and `solve` share these sections."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic_core import core_schema

from cdfci_hpc.job import quantities
from cdfci_hpc.job.sections import FLAG, TEXT, number, one_of, or_auto, parsed, seconds, whole

MOST_STATES = 100

MethodName = Literal["sweep", "greedy"]
OrbitalKind = Literal[
    "canonical", "natural", "localized", "optimized", "auto", "casscf", "broken_symmetry"
]
WholeSpace = Literal["auto", "never"]
Occupied = Annotated[tuple[int, ...], core_schema.tuple_variable_schema(whole(least=1))]
Threshold = Annotated[float | None, or_auto(number(least=0))]


@dataclass(frozen=True)
class OccupiedOrbitals:
    """The occupied orbitals, counted from 1 as in a FCIDUMP."""

    alpha: Occupied = ()
    beta: Occupied = ()


@dataclass(frozen=True)
class State:
    irrep: Annotated[str | None, TEXT] = None
    multiplicity: Annotated[int | None, whole(least=1)] = None
    count: Annotated[int, whole(least=1, most=MOST_STATES)] = 1
    determinant: OccupiedOrbitals | None = None
    follow: Annotated[bool, FLAG] = False


@dataclass(frozen=True)
class Solver:
    method: Annotated[MethodName, one_of(MethodName)] = "sweep"
    epsilon: Threshold = None
    tolerance: Annotated[float, number(above=0)] = 1e-6
    target_energy: Annotated[float | None, number()] = None
    max_iterations: Annotated[int | None, whole(least=0)] = None
    max_time: Annotated[float | None, seconds()] = None
    pt2: Annotated[bool, FLAG] = False
    pt2_epsilon: Threshold = None
    density_matrices: Annotated[bool, FLAG] = False
    whole_space: Annotated[WholeSpace, one_of(WholeSpace)] = "auto"


@dataclass(frozen=True)
class Resources:
    memory: Annotated[int | None, or_auto(parsed(quantities.byte_count))] = None
    threads: Annotated[int | None, or_auto(whole(least=1, most=4096))] = None
    ranks_per_point: Annotated[int, whole(least=1)] = 1


@dataclass(frozen=True)
class Settings:
    state: State = field(default_factory=State)
    solver: Solver = field(default_factory=Solver)
    resources: Resources = field(default_factory=Resources)
    orbitals: Annotated[OrbitalKind, one_of(OrbitalKind)] = "canonical"

    def __post_init__(self) -> None:
        if self.solver.method == "greedy" and self.state.count > 1:
            raise ValueError("state.count above 1 needs solver.method: sweep")
        is_plain = self.solver.method == "sweep" and self.orbitals == "canonical"
        is_alone = (
            self.state.count == 1 and not self.solver.pt2 and self.solver.target_energy is None
        )
        if self.state.follow and not (is_plain and is_alone):
            raise ValueError(
                "state.follow is for one state, with the method sweep and canonical orbitals, and "
                "without pt2 or target_energy"
            )
        if self.orbitals == "broken_symmetry" and not self.may_break_symmetry:
            raise ValueError(
                "`orbitals: broken_symmetry` is for one state with the method sweep, and of that "
                "state only the multiplicity can be named"
            )

    @property
    def may_break_symmetry(self) -> bool:
        is_plain = self.state == State(multiplicity=self.state.multiplicity)
        return is_plain and self.solver.method == "sweep"
