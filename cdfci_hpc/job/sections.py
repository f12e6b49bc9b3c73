"""Sections of a job: dataclasses whose annotations say how each key is read.

They go to pydantic's core directly. Importing its models would be a third of a short run.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from typing import Any, get_args

from pydantic_core import CoreSchema, SchemaValidator, core_schema, to_jsonable_python

from cdfci_hpc.job import quantities

KeyPath = tuple[str, ...]
TEXT = core_schema.str_schema(coerce_numbers_to_str=True)
FLAG = core_schema.bool_schema()


def parsed(parse: Callable[[Any], Any], then: CoreSchema | None = None) -> CoreSchema:
    return core_schema.no_info_before_validator_function(parse, then or core_schema.any_schema())


def whole(least: int | None = None, most: int | None = None) -> CoreSchema:
    return parsed(quantities.whole_number, core_schema.int_schema(ge=least, le=most))


def number(least: float | None = None, above: float | None = None) -> CoreSchema:
    return parsed(quantities.number, core_schema.float_schema(ge=least, gt=above))


def seconds() -> CoreSchema:
    return parsed(quantities.seconds, core_schema.float_schema(gt=0))


def or_auto(schema: CoreSchema) -> CoreSchema:
    """`auto` is held as None."""
    return parsed(
        lambda value: None if str(value).lower() == "auto" else value,
        core_schema.nullable_schema(schema),
    )


def one_of(choices: Any, synonyms: dict[str, str] | None = None) -> CoreSchema:
    """`choices` is a Literal. Case does not matter."""

    def plain(value: Any) -> Any:
        word = value.strip().lower() if isinstance(value, str) else None
        return value if word is None else (synonyms or {}).get(word, word)

    return parsed(plain, core_schema.literal_schema(list(get_args(choices))))


def _subsection(field: dataclasses.Field[Any]) -> Any:
    kinds = (field.type, *get_args(field.type))
    return next((kind for kind in kinds if dataclasses.is_dataclass(kind)), None)


def _schema(section: Any) -> CoreSchema:
    keys = {}
    for field in dataclasses.fields(section):
        inner = _subsection(field)
        schema = _schema(inner) if inner else get_args(field.type)[1]
        keys[field.name] = core_schema.typed_dict_field(
            core_schema.nullable_schema(schema) if field.default is None else schema,
            required=field.default is field.default_factory is dataclasses.MISSING,
        )
    return core_schema.no_info_after_validator_function(
        lambda values: section(**values),
        core_schema.typed_dict_schema(keys, extra_behavior="forbid"),
    )


def checked(section: Any, data: Any) -> Any:
    """Raises pydantic's ValidationError."""
    return SchemaValidator(_schema(section)).validate_python(data)


def key_paths(section: Any) -> Iterator[KeyPath]:
    for field in dataclasses.fields(section):
        yield (field.name,)
        if inner := _subsection(field):
            yield from ((field.name, *rest) for rest in key_paths(inner))


def as_json(section: Any, without: Collection[str] = ()) -> dict[str, Any]:
    kept = {key: value for key, value in vars(section).items() if key not in without}
    return dict(to_jsonable_python(kept))
