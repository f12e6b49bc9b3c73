"""Turns pydantic's findings into one sentence about one key."""

import difflib
from collections.abc import Mapping
from typing import Any, TypeVar, cast

from pydantic_core import ValidationError

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.sections import KeyPath, checked, key_paths

S = TypeVar("S")


class KeyProblem(InputError):
    def __init__(self, path: KeyPath, cause: str) -> None:
        super().__init__(f"{'.'.join(path)}: {cause}" if path else cause)
        self.path, self.cause = path, cause

    def __reduce__(self) -> tuple[Any, ...]:
        return KeyProblem, (self.path, self.cause)


def unknown_key(path: KeyPath, known: list[KeyPath]) -> KeyProblem:
    def likeness(candidate: KeyPath) -> float:
        spelling = difflib.SequenceMatcher(None, path[-1], candidate[-1]).ratio()
        return (
            spelling
            + 0.15 * (candidate[:-1] == path[:-1])
            + 0.3 * candidate[-1].startswith(path[-1])
        )

    return KeyProblem(path, f"unknown key; the nearest is {'.'.join(max(known, key=likeness))}")


def validate(section: type[S], data: Mapping[str, Any]) -> S:
    try:
        return cast(S, checked(section, data))
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path = tuple(part for part in error["loc"] if isinstance(part, str))
    if error["type"] == "extra_forbidden":
        raise unknown_key(path, list(key_paths(section)))
    if error["type"] == "value_error":
        raise KeyProblem(path, str(error["ctx"]["error"]))
    if error["type"] == "missing":
        raise KeyProblem(path, "this key is required")
    cause = "expected keys and values" if error["type"] == "dict_type" else error["msg"]
    cause = (
        cause.replace("Input should be", "expected")
        .replace("a valid ", "a ")
        .replace("tuple", "list")
    )
    raise KeyProblem(path, f"{cause.partition(', unable')[0]}, not {str(error['input'])[:40]!r}")
