"""The world over mpi4py. This is the only module that starts MPI."""

import atexit
import contextlib
import os
import time
from collections.abc import Iterator
from typing import Any

import mpi4py

from cdfci_hpc.commands import failures
from cdfci_hpc.commands.ranks import launcher
from cdfci_hpc.commands.ranks.mpi_communicator import MPI, MpiCommunicator, wait_asleep
from cdfci_hpc.commands.ranks.shares import Seat, own_seat
from cdfci_hpc.commands.ranks.watchdog import Watchdog
from cdfci_hpc.commands.ranks.world import TO_DISPATCHER, World
from cdfci_hpc.errors import InputError
from cdfci_hpc.runtime.communicator import Communicator

_NAP = 0.02
_FAILURE_PATIENCE = 2.0


def _start_mpi() -> None:
    announced, version = launcher.announcement(), MPI.Get_library_version()
    # Without PMIx, another library would abort under Open MPI's launcher before we could speak.
    is_foreign = "Open MPI" not in version and "pmix" not in version.lower()
    if not (announced and announced[2] == launcher.OPEN_MPI and is_foreign):
        MPI.Init_thread(getattr(MPI, f"THREAD_{mpi4py.rc.thread_level.upper()}"))
        if not announced or MPI.COMM_WORLD.size > 1:
            return
    if announced[0]:
        time.sleep(_FAILURE_PATIENCE)  # or the launcher ends the first rank before it speaks
    library = " ".join(version.replace(",", "\n").split("\n")[0].split()).strip("\0")
    raise InputError(
        f"{announced[2]} started {announced[1]} ranks, but each believes that it is alone: "
        f"mpi4py uses another MPI ({library}). Use the mpirun of that library, or set "
        "MPI4PY_LIBMPI to the launcher's libmpi; with srun, try --mpi=pmix or --mpi=pmi2"
    )


class MpiWorld(World):
    def __init__(self) -> None:
        super().__init__()
        _start_mpi()
        self._mpi = MPI.COMM_WORLD
        self.comm: MpiCommunicator = MpiCommunicator(self._mpi)
        self._mail = self._mpi.Dup()
        self._sending: list[MPI.Request] = []
        # While the dispatcher's thread is in MPI, the first rank's own point makes no calls.
        self.takes_threads = MPI.Query_thread() >= MPI.THREAD_SERIALIZED or self._mpi.size == 1
        is_multiple = MPI.Query_thread() == MPI.THREAD_MULTIPLE
        self._watchdog = Watchdog(
            self._mpi, self.comm.node, is_multiple, lambda: self.is_working_alone
        )
        atexit.register(self._watchdog.stop)

    def seats(self, budget: int | None) -> list[Seat]:
        return list(self._mpi.allgather(own_seat(self.comm.node.bcast(self._mpi.rank), budget)))

    def group(self, size: int) -> Communicator:
        if size == 1:
            return Communicator()
        if MPI.Query_thread() < MPI.THREAD_MULTIPLE:
            raise InputError(
                "resources.ranks_per_point needs an MPI library with MPI_THREAD_MULTIPLE"
            )
        return MpiCommunicator(self._mpi.Split(self._mpi.rank // size))

    def send(self, rank: int, tag: int, message: Any) -> None:
        if rank == self._mpi.rank:
            super().send(rank, tag, message)
        else:
            # Never waits for the receiver, which may be in the middle of an SCF.
            self._sending = [request for request in self._sending if not request.Test()]
            self._sending.append(self._mail.isend(message, rank, tag))

    def flush(self) -> None:
        for request in self._sending:
            wait_asleep(request, _FAILURE_PATIENCE)
        wait_asleep(self._mpi.Ibarrier())
        self._watchdog.stop()

    def receive(self, tag: int, patience: float) -> Any:
        # The first rank's worker has the dispatcher beside it, which alone talks to other ranks.
        listens = (self._mpi.rank == 0) == (tag == TO_DISPATCHER)
        give_up = time.monotonic() + patience
        while True:
            # A probe may only start the transfer that the next one finds.
            for _ in range(2 * listens):
                if (found := self._mail.improbe(tag=tag)) is not None:
                    return found.recv()
            left = give_up - time.monotonic()
            if (message := super().receive(tag, max(0, min(_NAP, left)))) is not None or left <= 0:
                return message

    @contextlib.contextmanager
    def failing_together(self, comm: Communicator) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # Lower ranks give up sooner, so that only one of several reports.
            patience = _FAILURE_PATIENCE + min(0.2 * comm.rank, 5)
            if isinstance(comm, MpiCommunicator) and not wait_asleep(
                comm.failures.Ibarrier(), patience
            ):
                self.abort(error)
            raise

    def abort(self, error: BaseException) -> None:
        failures.report(error)
        time.sleep(0.2)  # for the launcher to pass the message on
        self._mpi.Abort(failures.exit_status(error))
        os._exit(failures.exit_status(error))
