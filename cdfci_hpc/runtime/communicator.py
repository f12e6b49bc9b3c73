"""The MPI ranks that work on one calculation. This class stands for a single process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.errors import Interruption

T = TypeVar("T")


class Communicator:
    """Every method but `move_transfers` is collective: all ranks call them in the same order."""

    rank = 0
    size = 1
    traffic: dict[str, float] | None = None
    """The collective calls so far, the bytes that they brought this rank, and its time in them."""

    def allreduce_sum(self, array: Array) -> Array:
        """In place, and with the same rounding on every rank."""
        return array

    def allreduce_max(self, *values: float) -> list[float]:
        return list(values)

    def allreduce_and(self, flags: Array) -> None:
        """Bitwise, and in place."""

    def any(self, condition: object) -> bool:
        """Whether the condition holds on some rank."""
        return bool(self.allreduce_max(bool(condition))[0])

    def bcast(self, message: T) -> T:
        """Rank 0's object. The others wait for it without using a core."""
        return message

    def bcast_array(self, array: Array) -> Array:
        """Rank 0's values, so that different CPUs cannot round their way apart."""
        return array

    def allgather(self, message: T) -> list[T]:
        return [message]

    def allgather_rows(self, rows: Array) -> Array:
        """All ranks' rows, in the order of the ranks."""
        return rows

    def alltoall_counts(self, counts: Array) -> Array:
        """From each rank, its row for this one."""
        return counts

    def alltoall(self, outgoing: Sequence[Array], incoming: Sequence[Array]) -> None:
        """Sends an array to each rank, and fills one from each."""
        self.start_alltoall(outgoing, incoming)
        self.finish_transfers()

    def start_alltoall(self, outgoing: Sequence[Array], incoming: Sequence[Array]) -> None:
        """The arrays are in use until `finish_transfers`."""
        if outgoing[self.rank] is not incoming[self.rank]:
            incoming[self.rank][...] = outgoing[self.rank]

    def move_transfers(self) -> bool:
        """Whether some are unfinished. They move only while this is called."""
        return False

    def finish_transfers(self) -> None:
        """Returns once all that this rank has started have left and arrived."""

    def gather_in_turn(self, messages: Iterable[T]) -> Iterator[T]:
        """Gives rank 0 everyone's, one at a time. All must iterate to the end."""
        yield from messages

    def on_every_rank(self, work: Callable[[], T]) -> T:
        """Each rank does its own work. If any fails, all raise the first exception."""
        value: Any = None
        failure: BaseException | None = None
        try:
            value = work()
        except (Exception, Interruption) as error:
            failure = error
        for rank, other in enumerate(self.allgather(failure)):
            if other is not None:
                raise failure if rank == self.rank and failure else other
        return value  # type: ignore[no-any-return]

    def on_rank_zero(self, work: Callable[[], T]) -> T:
        """Rank 0 does the work, and all get its value or its exception."""
        value: Any = self.bcast(self.on_every_rank(lambda: None if self.rank else work()))
        return value  # type: ignore[no-any-return]

    def node_buffer(self, size: int) -> tuple[Array, bool]:
        """Zeroed bytes that the ranks on one node share, and whether this one fills them."""
        return np.zeros(size, np.uint8), True

    def wait_for_node(self) -> None:
        """Returns once what was written to a node's buffer can be read."""

    def shared_copy(self, array: Array | None) -> Array:
        """Rank 0's floats, held once on each node. The others give None."""
        assert array is not None
        return array

    def release_buffers(self) -> None:
        """Frees all that the nodes share. Nothing may refer to it any more."""
