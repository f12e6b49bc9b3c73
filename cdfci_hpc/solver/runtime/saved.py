"""All that some part of a calculation needs to carry on, as a tree that a file can hold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array


@dataclass(frozen=True)
class Column:
    """An array that is not in memory, and comes a piece at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Callable[[], Iterator[Array]]
    read: Callable[[], Array] | None = None
    """A faster way to all of it."""

    def whole(self) -> Array:
        if self.read is not None:
            return self.read()
        whole, filled = np.empty(self.shape, self.dtype), 0
        for piece in self.pieces():
            whole[filled : filled + len(piece)] = piece
            filled += len(piece)
        return whole


@dataclass(frozen=True)
class Saved:
    facts: dict[str, Any] = field(default_factory=dict)
    """Plain JSON."""
    arrays: dict[str, Array | Column] = field(default_factory=dict)
    """Not copies: they must be written before the calculation moves on."""
    parts: dict[str, "Saved"] = field(default_factory=dict)

    def array(self, name: str) -> Array:
        """The caller's own."""
        held = self.arrays[name]
        return held.whole() if isinstance(held, Column) else held.copy()

    def pieces(self, name: str) -> Iterator[Array]:
        held = self.arrays[name]
        return held.pieces() if isinstance(held, Column) else iter([held])

    def with_parts(self, **parts: "Saved | None") -> "Saved":
        present = {name: part for name, part in parts.items() if part is not None}
        return Saved(self.facts, self.arrays, self.parts | present)

    @property
    def bytes(self) -> int:
        own = sum(int(np.prod(a.shape)) * a.dtype.itemsize for a in self.arrays.values())
        return own + sum(part.bytes for part in self.parts.values())
