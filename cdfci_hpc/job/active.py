"""`molecule.active`: a number of orbitals, or a way to choose them."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic_core import core_schema

from cdfci_hpc.job import quantities
from cdfci_hpc.job.sections import TEXT, parsed, whole
from cdfci_hpc.job.validation import validate


def _listed(schema: core_schema.CoreSchema, most: int = 256) -> core_schema.CoreSchema:
    """One value stands for a list of it."""
    items = core_schema.list_schema(schema, min_length=1, max_length=most)
    return parsed(lambda value: value if isinstance(value, list) else [value], items)


@dataclass(frozen=True)
class ActiveChoice:
    avas: Annotated[list[str] | None, _listed(TEXT)] = None
    orbitals: Annotated[list[int] | None, _listed(whole(least=1))] = None
    irreps: Annotated[
        dict[str, list[int]] | None, core_schema.dict_schema(TEXT, _listed(whole(least=0), 2))
    ] = None
    natural: Annotated[int | None, whole(least=1)] = None
    file: Annotated[str | None, TEXT] = None

    def __post_init__(self) -> None:
        ways = {key for key, value in vars(self).items() if value}
        if len(ways) != 1 and ways != {"file", "orbitals"}:
            raise ValueError("give one of avas, orbitals, irreps, natural and file")
        if self.orbitals and len(set(self.orbitals)) < len(self.orbitals):
            raise ValueError("an orbital is listed twice")


def count_or_choice(value: Any) -> int | ActiveChoice:
    if isinstance(value, dict):
        return validate(ActiveChoice, value)
    if isinstance(value, list):
        raise ValueError("a list needs its key, as in {orbitals: [4, 5]} or {avas: [Fe 3d]}")
    if (count := quantities.whole_number(value)) < 1:
        raise ValueError(f"expected at least 1 orbital, not {count}")
    return count
