"""The sections that only a job file has."""

import math
import re
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cdfci_hpc.job import quantities
from cdfci_hpc.job.geometry import element
from cdfci_hpc.job.settings import Seconds, Section, Settings, Whole

MOST_POINTS = 10_000
_UNITS = dict.fromkeys(
    ("angstrom", "angstroms", "ang", "a", "å", "ångström"), "angstrom"
) | dict.fromkeys(("bohr", "bohrs", "b", "au", "a.u.", "a0"), "bohr")


def _basis(value: Any) -> dict[str, str]:
    names = value if isinstance(value, dict) else {"default": value}
    for name in names.values():
        if not isinstance(name, str) or not re.fullmatch(
            r"[A-Za-z0-9][A-Za-z0-9 +*(),_-]{0,60}", name
        ):
            raise ValueError(f"expected the name of a basis set, not {str(name)[:40]!r}")
    return {
        "default" if key.lower() == "default" else element(key): name for key, name in names.items()
    }


def _lines(value: Any) -> Any:
    is_list = isinstance(value, list) and all(isinstance(line, str) for line in value)
    return "\n".join(value) if is_list else value


def _range(bounds: dict[str, Any]) -> list[str]:
    """In decimal arithmetic, so that 2.0 + 3 * 0.1 is 2.3."""
    bounds = {key.lower(): value for key, value in bounds.items()}
    if set(bounds) != {"start", "stop", "step"}:
        raise ValueError("a range has the keys start, stop and step")
    start, stop, step = (
        Decimal(repr(quantities.number(bounds[k]))) for k in ("start", "stop", "step")
    )
    if step == 0 or not 0 <= (stop - start) / step < MOST_POINTS:
        raise ValueError(f"the step must lead from start to stop, in at most {MOST_POINTS} points")
    if all(re.fullmatch(r"[-+]?\d+", bounds[key]) for key in ("start", "step")):
        start, step = Decimal(int(start)), Decimal(int(step))
    count = math.floor((stop - start) / step + Decimal("1e-9")) + 1
    return [f"{start + n * step:f}" for n in range(count)]


def _scan_values(value: Any) -> list[str]:
    values: list[str] = []
    for item in value if isinstance(value, list) else [value]:
        if not isinstance(item, str | dict):
            raise ValueError("expected a list of values, or start, stop and step")
        values += _range(item) if isinstance(item, dict) else [item]
    if not values:
        raise ValueError("the list is empty")
    return values


class Molecule(Section):
    atoms: Annotated[str, BeforeValidator(_lines)]
    unit: Annotated[
        Literal["angstrom", "bohr"], BeforeValidator(lambda v: _UNITS.get(str(v).lower(), v))
    ] = "angstrom"
    basis: Annotated[dict[str, str], BeforeValidator(_basis)]
    charge: Whole = 0
    frozen_core: Annotated[Whole, Field(ge=0)] = 0
    active: Annotated[Whole, Field(ge=1)] | None = None
    occupations: dict[str, Annotated[Whole, Field(ge=0)]] | None = None


class Checkpoint(Section):
    every: Seconds = 1800.0


class Plot(Section):
    reference: str | None = None


class Job(Settings):
    molecule: Molecule | None = None
    fcidump: str | None = None
    scan: dict[str, Annotated[list[str], BeforeValidator(_scan_values)]] = Field(
        default_factory=dict
    )
    checkpoint: Checkpoint = Field(default_factory=Checkpoint)
    plot: Plot = Field(default_factory=Plot)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.molecule is None) == (self.fcidump is None):
            raise ValueError("a job needs either `molecule` or `fcidump`, and not both")
        if self.orbitals == "casscf" and not (self.molecule and self.molecule.active):
            raise ValueError("`orbitals: casscf` needs a molecule, with molecule.active")
        return self
