"""The processes that work on one calculation. This class is the team of one."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from cdfci_hpc.arrays import Array

T = TypeVar("T")


class Team:
    """Every member calls these in the same order."""

    rank = 0
    size = 1
    traffic: dict[str, int] | None = None
    """Collective calls so far, and the bytes that they carried."""

    def add(self, array: Array) -> Array:
        """Sums over the members, in place."""
        return array

    def agree(self, array: Array) -> Array:
        """The first member's values, so that different CPUs cannot round their way apart."""
        return array

    def keep_common_bits(self, flags: Array) -> None:
        """A bitwise AND over the members, in place."""

    def rows_of_leader(self, rows: Array) -> Array:
        """The first member's, whatever their number."""
        return rows

    def send_to_leader(self, arrays: Sequence[Array], take: Callable[..., None]) -> None:
        """The first member takes the others' rows, a piece of each array at a time."""

    def tell(self, message: T) -> T:
        """The first member's object. The others wait for it without using a core."""
        return message

    def highest(self, *values: float) -> list[float]:
        return list(values)

    def node_buffer(self, size: int) -> tuple[Array, bool]:
        """Zeroed bytes that the members on one node share, and whether this one fills them."""
        return np.zeros(size, np.uint8), True

    def wait_for_node(self) -> None:
        """Returns once what was written to a node's buffer can be read."""

    def shared_copy(self, array: Array | None) -> Array:
        """The first member's floats, held once on each node. The others give None."""
        assert array is not None
        return array

    def release_buffers(self) -> None:
        """Frees all that the nodes share. Nothing may refer to it any more."""
