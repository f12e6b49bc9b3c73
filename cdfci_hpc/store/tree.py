"""A tree of metadata and arrays, which is what a file holds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.runtime.communicator import Communicator


@dataclass(frozen=True)
class Column:
    """An array that is not in memory, and comes a piece at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Callable[[], Iterator[Array]]
    read: Callable[[], Array] | None = None
    """A faster way to all of it."""
    between: Callable[[int, int], Array] | None = None
    """The way to some of its rows. The ranks ask together, for all rows in turn."""

    def whole(self) -> Array:
        if self.read is not None:
            return self.read()
        whole, filled = np.empty(self.shape, self.dtype), 0
        for piece in self.pieces():
            whole[filled : filled + len(piece)] = piece
            filled += len(piece)
        return whole


@dataclass(frozen=True)
class Shard(Column):
    """This rank's rows. A file has those of all ranks, one after the other."""

    @staticmethod
    def of(rows: Array) -> "Shard":
        return Shard(rows.shape, rows.dtype, lambda: iter([rows]))


@dataclass(frozen=True)
class PartialSum(Column):
    """This rank's part of a sum, in one piece. A file has the sum."""

    @staticmethod
    def of(part: Array) -> "PartialSum":
        return PartialSum(part.shape, part.dtype, lambda: iter([part]))

    def reduce_to_rank_zero(self, comm: Communicator) -> None:
        """The others go on from zero."""
        part = comm.allreduce_sum(next(self.pieces()))
        if comm.rank:
            part[...] = 0


@dataclass(frozen=True)
class Tree:
    metadata: dict[str, Any] = field(default_factory=dict)
    """Plain JSON."""
    arrays: dict[str, Array | Column] = field(default_factory=dict)
    """Not copies: they must be written before the calculation moves on."""
    parts: dict[str, "Tree"] = field(default_factory=dict)

    def shape(self, name: str) -> tuple[int, ...]:
        return self.arrays[name].shape

    def array(self, name: str) -> Array:
        """The caller's own."""
        held = self.arrays[name]
        return held.whole() if isinstance(held, Column) else held.copy()

    def rows(self, name: str, first: int, end: int) -> Array:
        held = self.arrays[name]
        if isinstance(held, Column) and held.between is not None:
            return held.between(first, end)
        return self.array(name)[first:end]

    def partial_sum(self, name: str, comm: Communicator) -> Array:
        """Rank 0 carries a sum on, and the others add to nothing."""
        shape, dtype = self.arrays[name].shape, self.arrays[name].dtype
        total = self.rows(name, *((shape[0],) * 2 if comm.rank else (0, shape[0])))
        return np.zeros(shape, dtype) if comm.rank else total

    def pieces(self, name: str) -> Iterator[Array]:
        held = self.arrays[name]
        return held.pieces() if isinstance(held, Column) else iter([held])

    def in_memory(self) -> "Tree":
        parts = {name: part.in_memory() for name, part in self.parts.items()}
        return Tree(self.metadata, {name: self.array(name) for name in self.arrays}, parts)

    def with_parts(self, **parts: "Tree | None") -> "Tree":
        present = {name: part for name, part in parts.items() if part is not None}
        return Tree(self.metadata, self.arrays, self.parts | present)

    @property
    def bytes(self) -> int:
        own = sum(int(np.prod(a.shape)) * a.dtype.itemsize for a in self.arrays.values())
        return own + sum(part.bytes for part in self.parts.values())
