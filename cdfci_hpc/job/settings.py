"""What can be asked of a calculation. A job file and `solve` share these sections."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from cdfci_hpc.job import quantities

MOST_STATES = 100


def _or_auto(parse: Callable[[Any], Any]) -> BeforeValidator:
    """`auto` is held as None."""
    return BeforeValidator(lambda v: None if v is None or str(v).lower() == "auto" else parse(v))


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Lower = BeforeValidator(_lower)
Number = Annotated[float, BeforeValidator(quantities.number)]
Whole = Annotated[int, BeforeValidator(quantities.whole_number)]
Seconds = Annotated[float, BeforeValidator(quantities.seconds), Field(gt=0)]
Threshold = Annotated[Annotated[float, Field(ge=0)] | None, _or_auto(quantities.number)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, defer_build=True
    )


class Determinant(Section):
    """The occupied orbitals, counted from 1 as in a FCIDUMP."""

    alpha: tuple[Annotated[Whole, Field(ge=1)], ...] = ()
    beta: tuple[Annotated[Whole, Field(ge=1)], ...] = ()


class State(Section):
    irrep: str | None = None
    multiplicity: Annotated[Whole, Field(ge=1)] | None = None
    count: Annotated[Whole, Field(ge=1, le=MOST_STATES)] = 1
    determinant: Determinant | None = None


class Solver(Section):
    method: Annotated[Literal["sweep", "greedy"], Lower] = "sweep"
    epsilon: Threshold = None
    tolerance: Annotated[Number, Field(gt=0)] = 1e-6
    target_energy: Number | None = None
    max_iterations: Annotated[Whole, Field(ge=0)] | None = None
    max_time: Seconds | None = None
    pt2: bool = False
    pt2_epsilon: Threshold = None
    density_matrices: bool = False


class Resources(Section):
    memory: Annotated[int | None, _or_auto(quantities.byte_count)] = None
    threads: Annotated[
        Annotated[int, Field(ge=1, le=4096)] | None, _or_auto(quantities.whole_number)
    ] = None
    ranks_per_point: Annotated[Whole, Field(ge=1)] = 1


class Settings(Section):
    state: State = Field(default_factory=State)
    solver: Solver = Field(default_factory=Solver)
    resources: Resources = Field(default_factory=Resources)
    orbitals: Annotated[Literal["canonical", "natural", "casscf"], Lower] = "canonical"

    @model_validator(mode="after")
    def _greedy_has_one_state(self) -> Self:
        if self.solver.method == "greedy" and self.state.count > 1:
            raise ValueError("state.count above 1 needs solver.method: sweep")
        return self
