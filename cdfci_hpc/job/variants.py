"""A job's keys at one point: those of its named molecule, with the scan's values filled in."""

from dataclasses import fields
from typing import Any

from cdfci_hpc.job.points import PLACEHOLDER, fill_in
from cdfci_hpc.job.schema import Variation
from cdfci_hpc.job.sections import KeyPath
from cdfci_hpc.job.settings import State
from cdfci_hpc.job.validation import KeyProblem

NAMED = "molecule"
"""The scan variable of `molecules`."""
ATOMS = ("molecule", "atoms")
_SECTIONS = "molecule", "state"


def _own_sections(name: str, entry: Any) -> dict[str, dict[str, Any]]:
    """An entry is a geometry, or keys of both sections side by side."""
    keys = dict(entry) if isinstance(entry, dict) else {"atoms": entry}
    state = keys.pop("state", {})
    if not isinstance(state, dict):
        raise KeyProblem(("molecules", name, "state"), "expected keys and values")
    of_state = {field.name: keys.pop(field.name) for field in fields(State) if field.name in keys}
    return {"molecule": keys, "state": state | of_state}


def _filled(value: Any, path: KeyPath, values: dict[str, str], used: set[str]) -> Any:
    """A geometry keeps its variables, whose units it has yet to show."""
    if isinstance(value, dict):
        items = ((key, _filled(own, (*path, key), values, used)) for key, own in value.items())
        return {key: own for key, own in items if own is not None}
    if isinstance(value, list):
        return [_filled(item, path, values, used) for item in value]
    if not isinstance(value, str) or path == ATOMS or not (names := PLACEHOLDER.findall(value)):
        return value
    for name in sorted(set(names) - set(values)):
        raise KeyProblem(path, f"{{{name}}} is not a variable of `scan`")
    used.update(names)
    return None if (text := fill_in(value, values)).lower() in ("none", "null") else text


def keys_at(data: dict[str, Any], values: dict[str, str]) -> tuple[dict[str, Any], set[str]]:
    """With the variables that went into them."""
    keys = {key: value for key, value in data.items() if key not in vars(Variation())}
    used = set()
    if molecules := data.get("molecules"):
        used.add(NAMED)
        for section, own in _own_sections(values[NAMED], molecules[values[NAMED]]).items():
            shared = keys.get(section, {})
            keys[section] = shared | own if isinstance(shared, dict) else shared
    for section in set(_SECTIONS) & set(keys):
        keys[section] = _filled(keys[section], (section,), values, used)
    return keys, used


def with_molecules(variation: Variation) -> dict[str, list[str]]:
    """The scan, which runs over all named molecules unless it chooses some."""
    if not variation.molecules:
        return variation.scan
    scan = {NAMED: list(variation.molecules)} | variation.scan
    for name in scan[NAMED]:
        if name not in variation.molecules:
            raise KeyProblem(("scan", NAMED), f"{name[:40]!r} is not one of `molecules`")
    return scan
