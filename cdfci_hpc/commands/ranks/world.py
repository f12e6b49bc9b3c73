"""All the ranks of a command. This class is the world of one; `mpi.py` has the other."""

import contextlib
import queue
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from cdfci_hpc.commands.ranks.shares import Seat, own_seat
from cdfci_hpc.commands.signals import Interruption
from cdfci_hpc.solver.runtime.team import Team

T = TypeVar("T")
TO_DISPATCHER, TO_WORKER = 1, 2


class World:
    def __init__(self) -> None:
        self.team = Team()
        self.takes_threads = True
        """Whether a second thread may send and receive."""
        self.is_working_alone = False
        """On a point of its own, which this rank can save whatever becomes of the others."""
        # A SimpleQueue waits for ever if its timeout passes while it is interrupted by a signal.
        self._boxes = {tag: queue.Queue[Any]() for tag in (TO_DISPATCHER, TO_WORKER)}

    def seats(self, budget: int | None) -> list[Seat]:
        return [own_seat(0, budget)]

    def group(self, size: int) -> Team:
        """This rank's team, when each `size` ranks in a row make one."""
        return self.team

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
    def failing_together(self, team: Team) -> Iterator[None]:
        """An exception leaves the block on all of the team's ranks, or ends the whole world."""
        yield

    def abort(self, error: BaseException) -> None:
        """Ends every rank, where others would otherwise wait for this one."""


def by_leader(team: Team, work: Callable[[], T]) -> T:
    """Does the work on the first rank, and gives all its value or its exception."""
    value: Any = None
    failure: BaseException | None = None
    if team.rank == 0:
        try:
            value = work()
        except (Exception, Interruption) as error:
            failure = error
    value, told = team.tell((value, failure))
    if failure := failure or told:
        raise failure
    return value  # type: ignore[no-any-return]
