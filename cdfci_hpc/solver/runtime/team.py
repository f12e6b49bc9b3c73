"""The processes that work on one calculation. This class is the team of one."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from cdfci_hpc.arrays import Array

T = TypeVar("T")


class Team:
    """Every member calls these in the same order."""

    rank = 0
    size = 1
    traffic: dict[str, float] | None = None
    """Collective calls so far, the bytes that they brought this member, and its time in them."""

    def add(self, array: Array) -> Array:
        """Sums over the members, in place."""
        return array

    def agree(self, array: Array) -> Array:
        """The first member's values, so that different CPUs cannot round their way apart."""
        return array

    def keep_common_bits(self, flags: Array) -> None:
        """A bitwise AND over the members, in place."""

    def joined(self, rows: Array) -> Array:
        """All members' rows, in the order of the members."""
        return rows

    def counts_for_me(self, counts: Array) -> Array:
        """From each member, its row for this one."""
        return counts

    def swap(self, outgoing: Sequence[Array], incoming: Sequence[Array]) -> None:
        """Sends an array to each member, and fills one from each."""
        if outgoing[self.rank] is not incoming[self.rank]:
            incoming[self.rank][...] = outgoing[self.rank]

    def gathered(self, message: T) -> list[T]:
        """Each member's object."""
        return [message]

    def for_leader(self, messages: Iterable[T]) -> Iterator[T]:
        """Gives the first member everyone's, one at a time. All must go through to the end."""
        yield from messages

    def together(self, work: Callable[[], T]) -> T:
        """Each member does its own work. If any fails, all raise the first one's exception."""
        value: Any = None
        failure = None
        try:
            value = work()
        except Exception as error:
            failure = error
        for rank, other in enumerate(self.gathered(failure)):
            if other is not None:
                raise failure if rank == self.rank and failure else other
        return value  # type: ignore[no-any-return]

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
