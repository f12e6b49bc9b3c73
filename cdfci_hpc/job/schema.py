"""The sections that only a job file has."""

import math
import re
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic_core import core_schema

from cdfci_hpc.job import quantities
from cdfci_hpc.job.active import ActiveChoice, count_or_choice
from cdfci_hpc.job.geometry.atoms import atom_name
from cdfci_hpc.job.sections import FLAG, TEXT, one_of, or_auto, parsed, seconds, whole
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.units import PER_HARTREE

Unit = Literal["angstrom", "bohr"]
Relativity = Literal["x2c"]
MOST_POINTS = 10_000
_MOST_VARIABLES, _LONGEST_VALUE = 30, 4096
_UNITS = dict.fromkeys(
    ("angstrom", "angstroms", "ang", "a", "å", "ångström"), "angstrom"
) | dict.fromkeys(("bohr", "bohrs", "b", "au", "a.u.", "a0"), "bohr")


_ENERGY_UNITS = (
    {unit.lower(): unit for unit in PER_HARTREE}
    | dict.fromkeys(("hartree", "eh", "au", "a.u."), "Ha")
    | dict.fromkeys(("cm-1", "cm^-1", "cm⁻¹", "/cm"), "1/cm")
)


def _energy_unit(value: Any) -> str:
    if (unit := _ENERGY_UNITS.get(str(value).lower().replace(" ", ""))) is None:
        raise ValueError(f"expected one of {', '.join(PER_HARTREE)}, not {str(value)[:40]!r}")
    return unit


def _by_atom(value: Any) -> dict[str, str]:
    """One name or file for all atoms, or a table by element or label."""
    table = {}
    for key, name in (value if isinstance(value, dict) else {"default": value}).items():
        if not isinstance(name, str) or not name.isprintable() or not 0 < len(name) < 250:
            raise ValueError(f"expected a name or a file, not {str(name)[:40]!r}")
        if (atom := "default" if key.lower() == "default" else atom_name(key)) in table:
            raise ValueError(f"{atom} is given twice")
        table[atom] = name
    return table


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
        item = "none" if item is None else item
        if not isinstance(item, str | dict):
            raise ValueError("expected a list of values, or start, stop and step")
        if isinstance(item, str) and len(item) > _LONGEST_VALUE:
            raise ValueError(f"a value has over {_LONGEST_VALUE} characters")
        values += _range(item) if isinstance(item, dict) else [item]
        if len(values) > MOST_POINTS:
            raise ValueError(f"more than {MOST_POINTS} points")
    if not values:
        raise ValueError("the list is empty")
    return values


def _few_variables(scan: Any) -> Any:
    if isinstance(scan, dict) and len(scan) > _MOST_VARIABLES:
        raise ValueError(f"more than {_MOST_VARIABLES} variables")
    return scan


_SCAN = parsed(_few_variables, core_schema.dict_schema(TEXT, parsed(_scan_values)))


@dataclass(frozen=True, kw_only=True)
class Molecule:
    atoms: Annotated[str, parsed(_lines, TEXT)]
    unit: Annotated[Unit, one_of(Unit, _UNITS)] = "angstrom"
    basis: Annotated[dict[str, str], parsed(_by_atom)]
    ecp: Annotated[dict[str, str] | None, parsed(_by_atom)] = None
    cartesian: Annotated[bool, FLAG] = False
    charge: Annotated[int, whole()] = 0
    frozen_core: Annotated[int | None, or_auto(whole(least=0))] = 0
    active: Annotated[int | ActiveChoice | None, parsed(count_or_choice)] = None
    relativity: Annotated[Relativity | None, one_of(Relativity)] = None
    occupations: Annotated[dict[str, int] | None, core_schema.dict_schema(TEXT, whole(0))] = None


@dataclass(frozen=True)
class Checkpointing:
    every: Annotated[float, seconds()] = 1800.0


@dataclass(frozen=True)
class Plot:
    reference: Annotated[str | None, TEXT] = None


@dataclass(frozen=True)
class Variation:
    """The keys that say what the points are. They are read before those that they may vary."""

    scan: Annotated[dict[str, list[str]], _SCAN] = field(default_factory=dict)
    molecules: Annotated[dict[str, Any], core_schema.dict_schema(TEXT)] = field(
        default_factory=dict
    )
    sums: Annotated[dict[str, str], core_schema.dict_schema(TEXT, TEXT)] = field(
        default_factory=dict
    )


@dataclass(frozen=True)
class Job(Variation, Settings):
    molecule: Molecule | None = None
    fcidump: Annotated[str | None, TEXT] = None
    energy_unit: Annotated[str, parsed(_energy_unit)] = "Ha"
    checkpoint: Checkpointing = field(default_factory=Checkpointing)
    plot: Plot = field(default_factory=Plot)
    nevpt2: Annotated[bool, FLAG] = False
    spin_orbit: Annotated[bool, FLAG] = False

    @property
    def may_break_symmetry(self) -> bool:
        return super().may_break_symmetry and not (self.nevpt2 or self.spin_orbit)

    def __post_init__(self) -> None:
        if self.orbitals == "broken_symmetry" and (self.nevpt2 or self.spin_orbit):
            raise ValueError("`nevpt2` and `spin_orbit` cannot have `orbitals: broken_symmetry`")
        super().__post_init__()
        if (self.molecule is None) == (self.fcidump is None):
            raise ValueError("a job needs either `molecule` or `fcidump`, and not both")
        if self.orbitals == "casscf" and not (self.molecule and self.molecule.active):
            raise ValueError("`orbitals: casscf` needs a molecule, with molecule.active")
        if self.nevpt2 and not (self.molecule and self.molecule.active):
            raise ValueError("`nevpt2` needs a molecule, with molecule.active")
        if self.spin_orbit and not self.molecule:
            raise ValueError("`spin_orbit` needs a molecule; a FCIDUMP lacks its integrals")
