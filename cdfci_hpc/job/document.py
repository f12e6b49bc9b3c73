"""YAML as plain text values, with the line of each key.

Values stay text until the schema knows what they are for. So `NO` is a molecule, `1d-6` a number,
`12:00:00` a time, and no tag is ever acted on.
"""

import re
from dataclasses import dataclass, field
from typing import Any

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.sections import KeyPath

_MOST_NODES = 100_000
_MOST_CHARACTERS = 1 << 22
"""With every alias written out."""
_DEEPEST = 8
_VARIED = "molecule", "state", "molecules"


def _keeps_case(parent: KeyPath) -> bool:
    """Where the keys are the user's own names."""
    if len(parent) < 2:
        return parent in (("scan",), ("molecules",), ("sums",))
    depth = {"molecule": 2, "molecules": 3}.get(parent[0])
    return len(parent) == depth and parent[-1] in ("basis", "ecp", "occupations")


def _bare_variable(node: Any) -> str | None:
    """To YAML, `{name}` without quotes is a table with one key and no value."""
    if not node.flow_style or len(node.value) != 1:
        return None
    key, value = node.value[0]
    is_bare = value.value == "" and value.start_mark.index >= node.end_mark.index - 1
    is_name = key.id == "scalar" and re.fullmatch(r"[A-Za-z_]\w*", key.value)
    return f"{{{key.value}}}" if is_bare and is_name and not value.style else None


@dataclass
class Document:
    name: str
    data: dict[str, Any] = field(default_factory=dict)
    places: dict[KeyPath, str] = field(default_factory=dict)
    _nodes: int = 0
    _characters: int = 0

    def place(self, path: KeyPath) -> str:
        """Where a key, or the nearest section above it, was given."""
        while path and path not in self.places:
            path = path[:-1]
        return self.places.get(path, self.name)

    def _key(self, parent: KeyPath, text: str) -> str:
        return text if _keeps_case(parent) else re.sub(r"[- ]", "_", text.strip().lower())

    def _convert(self, node: Any, path: KeyPath, place: str | None, depth: int = 0) -> Any:
        def here(at: Any) -> str:
            return place or f"{self.name}, line {at.start_mark.line + 1}"

        self._nodes += 1
        self._characters += len(node.value) if node.id == "scalar" else 0
        if self._nodes > _MOST_NODES or self._characters > _MOST_CHARACTERS or depth > _DEEPEST:
            raise InputError(f"{here(node)}: nested or repeated too deeply to be a job")
        if node.id == "scalar":
            is_null = node.style is None and node.value.lower() in ("", "~", "null", "none")
            return None if is_null else node.value
        if node.id == "sequence":
            return [self._convert(item, path, place, depth + 1) for item in node.value]
        if len(path) > 1 and path[0] in _VARIED and (variable := _bare_variable(node)):
            return variable
        mapping: dict[str, Any] = {}
        for key_node, value_node in node.value:
            if key_node.id != "scalar":
                raise InputError(f"{here(key_node)}: a value that begins with {{ needs quotes")
            self._characters += len(key_node.value)
            key = self._key(path, key_node.value)
            if key in mapping:
                raise InputError(f"{here(key_node)}: {'.'.join((*path, key))} is given twice")
            self.places[(*path, key)] = here(key_node)
            mapping[key] = self._convert(value_node, (*path, key), place, depth + 1)
        return {key: value for key, value in mapping.items() if value is not None}

    def _parse(self, text: str, path: KeyPath, place: str | None) -> Any:
        from ruamel.yaml import YAML
        from ruamel.yaml.error import YAMLError

        try:
            node = YAML(typ="safe", pure=True).compose(text)
        except (YAMLError, RecursionError) as error:
            mark = getattr(error, "problem_mark", None)
            line = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
            cause = getattr(error, "problem", None) or getattr(error, "reason", "nested too deeply")
            if re.search(r":\s+\{\w+\}[^\s,}]", "".join(text.split("\n")[line : line + 1])):
                cause = "a value that begins with { needs quotes"
            raise InputError(
                f"{place or f'{self.name}, line {line + 1}'}: not valid YAML: {cause}"
            ) from None
        return None if node is None else self._convert(node, path, place)

    def read(self, text: str) -> None:
        if re.search(r"(?m)^ *\t", text):
            self.name += " (indented with tabs, which are read as 8 spaces)"
        data = self._parse(text.expandtabs(8), (), None)
        if not isinstance(data, dict):
            raise InputError(
                f"{self.name}, line 1: neither a FCIDUMP nor a job with `key: value` lines"
            )
        self.data = data

    def override(self, assignment: str) -> None:
        """Applies one `--set section.key=value`."""
        dotted, equals, text = assignment.partition("=")
        place = f"--set {assignment[:60]}"
        if not equals or not dotted:
            raise InputError(f"{place}: expected section.key=value")
        path: KeyPath = ()
        for part in dotted.split("."):
            path = (*path, self._key(path, part))
        section = self.data
        for depth, key in enumerate(path[:-1], 1):
            if not isinstance(section.get(key), dict):
                section[key] = {}
                self.places[path[:depth]] = place
            section = section[key]
        self.places[path] = place
        is_plain = re.fullmatch(r"[\w.+-]+( [\w.]+)?", text) and text.lower() not in (
            "null",
            "none",
        )
        value = text if is_plain else self._parse(text, path, place)
        section[path[-1]] = value
        if value is None:
            del section[path[-1]]
