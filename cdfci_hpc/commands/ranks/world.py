"""All the ranks of a command. This class is the world of one; `mpi.py` has the other."""

import contextlib
import queue
from collections.abc import Iterator
from typing import Any

from cdfci_hpc.commands.ranks.shares import Seat, own_seat
from cdfci_hpc.runtime.communicator import Communicator

TO_DISPATCHER, TO_WORKER = 1, 2


class World:
    def __init__(self) -> None:
        self.comm = Communicator()
        self.takes_threads = True
        """Whether a second thread may send and receive."""
        self.is_working_alone = False
        """On a point of its own, which this rank can save whatever becomes of the others."""
        # A SimpleQueue waits for ever if its timeout passes while it is interrupted by a signal.
        self._boxes = {tag: queue.Queue[Any]() for tag in (TO_DISPATCHER, TO_WORKER)}

    def seats(self, budget: int | None) -> list[Seat]:
        return [own_seat(0, budget)]

    def group(self, size: int) -> Communicator:
        """This rank's communicator, when each `size` ranks in a row make one."""
        return self.comm

    def send(self, rank: int, tag: int, message: Any) -> None:
        self._boxes[tag].put(message)

    def flush(self) -> None:
        """Returns when all ranks have come here, and their messages are on their way."""

    def receive(self, tag: int, patience: float) -> Any:
        """None if nothing comes within these seconds. Waiting uses no core."""
        try:
            return self._boxes[tag].get(timeout=patience)
        except queue.Empty:
            return None

    @contextlib.contextmanager
    def failing_together(self, comm: Communicator) -> Iterator[None]:
        """An exception leaves the block on all of these ranks, or ends the whole world."""
        yield

    def abort(self, error: BaseException) -> None:
        """Ends every rank, where others would otherwise wait for this one."""
