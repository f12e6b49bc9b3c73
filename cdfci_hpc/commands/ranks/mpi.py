"""The world and its teams over mpi4py. This is the only module that starts MPI."""

import atexit
import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import mpi4py
import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.commands import failures
from cdfci_hpc.commands.ranks import launcher
from cdfci_hpc.commands.ranks.shares import Seat, own_seat
from cdfci_hpc.commands.ranks.watchdog import Watchdog
from cdfci_hpc.commands.ranks.world import TO_DISPATCHER, World
from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.runtime.team import Team

# MPI starts only once the launcher is known to suit it, and we explain a mismatch ourselves.
mpi4py.rc(initialize=False, finalize=True)
try:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        from mpi4py import MPI
        from mpi4py.util import pkl5
except (ImportError, RuntimeError) as missing:
    raise InputError(
        "several ranks need an MPI library, and none could be loaded: load the cluster's MPI "
        f"module, or `pip install mpich` ({str(missing).splitlines()[0]})"
    ) from None

T = TypeVar("T")
MESSAGE_BYTES = 1 << 20
"""Larger arrays go in pieces: that is safe past 2 GiB, and bounds MPI's own buffers."""
_ROWS_AT_ONCE = 1 << 15
_NAP = 0.02
_FAILURE_PATIENCE = 2.0


def _wait_asleep(request: MPI.Request, patience: float = np.inf) -> bool:
    """MPI's own waits keep a core busy."""
    began = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - began
        if waited > patience:
            return False
        time.sleep(min(_NAP, waited / 4))
    return True


def _pieces(array: Array) -> Iterator[Array]:
    assert array.flags.c_contiguous
    flat, step = array.reshape(-1), MESSAGE_BYTES // array.itemsize
    return (flat[first : first + step] for first in range(0, len(flat), step))


class MpiTeam(Team):
    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self.node: Any = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.failures = comm.Dup()
        self.traffic: dict[str, int] = {"collectives": 0, "bytes": 0}
        self._windows: list[MPI.Win] = []

    def _count(self, size: int) -> None:
        self.traffic["collectives"] += 1
        self.traffic["bytes"] += size

    def add(self, array: Array) -> Array:
        self._count(array.nbytes)
        for piece in _pieces(array):
            self.comm.Allreduce(MPI.IN_PLACE, piece)
        return array

    def _broadcast(self, array: Array, root: int) -> Array:
        self._count(array.nbytes)
        for piece in _pieces(array):
            self.comm.Bcast(piece, root)
        return array

    def agree(self, array: Array) -> Array:
        return self._broadcast(np.ascontiguousarray(array), 0)

    def keep_common_bits(self, flags: Array) -> None:
        self._count(flags.nbytes)
        for piece in _pieces(flags):
            self.comm.Allreduce(MPI.IN_PLACE, piece, MPI.BAND)

    def rows_of_leader(self, rows: Array) -> Array:
        count = int(self.agree(np.array([len(rows)]))[0])
        return self.agree(np.empty((count, *rows.shape[1:]), rows.dtype) if self.rank else rows)

    def send_to_leader(self, arrays: Sequence[Array], take: Callable[..., None]) -> None:
        counts = self.add(len(arrays[0]) * (np.arange(self.size) == self.rank))
        for sender in [self.rank] if self.rank else range(1, self.size):
            for first in range(0, counts[sender], _ROWS_AT_ONCE):
                rows = min(_ROWS_AT_ONCE, counts[sender] - first)
                if self.rank:
                    for array in arrays:
                        self.comm.Send(array[first : first + rows], 0)
                    continue
                pieces = [np.empty((rows, *array.shape[1:]), array.dtype) for array in arrays]
                for piece in pieces:
                    self.comm.Recv(piece, sender)
                    self._count(piece.nbytes)
                take(*pieces)

    def tell(self, message: T) -> T:
        _wait_asleep(self.comm.Ibarrier())
        told: T = pkl5.Intracomm(self.comm).bcast(message if self.rank == 0 else None)
        return message if self.rank == 0 else told

    def highest(self, *values: float) -> list[float]:
        array = np.array(values, float)
        self._count(array.nbytes)
        self.comm.Allreduce(MPI.IN_PLACE, array, MPI.MAX)
        return list(array.tolist())

    def node_buffer(self, size: int) -> tuple[Array, bool]:
        if self.node.size == 1:
            return super().node_buffer(size)
        fills = self.node.rank == 0
        window = MPI.Win.Allocate_shared(size + 64 if fills else 0, 1, comm=self.node)
        self._windows.append(window)
        whole = np.asarray(window.Shared_query(0)[0]).view(np.uint8)
        buffer = whole[-whole.ctypes.data % 64 :][:size]
        if fills:
            buffer[:] = 0
        return buffer, fills

    def wait_for_node(self) -> None:
        self.node.Barrier()

    def shared_copy(self, array: Array | None) -> Array:
        shape = self.tell(None if array is None else array.shape)
        assert shape is not None
        buffer, fills = self.node_buffer(8 * int(np.prod(shape)))
        shared = buffer.view(np.float64).reshape(shape)
        if array is not None:
            shared[...] = array
        fillers = self.comm.Split(0 if fills else MPI.UNDEFINED, self.rank)
        if fills:
            for piece in _pieces(shared):
                fillers.Bcast(piece, 0)
            fillers.Free()
        self.wait_for_node()
        return shared

    def release_buffers(self) -> None:
        while self._windows:
            self._windows.pop().Free()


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
        self.comm = MPI.COMM_WORLD
        self.team: MpiTeam = MpiTeam(self.comm)
        self._mail = self.comm.Dup()
        self._sending: list[MPI.Request] = []
        # While the dispatcher's thread is in MPI, the first rank's own point makes no calls.
        self.takes_threads = MPI.Query_thread() >= MPI.THREAD_SERIALIZED or self.comm.size == 1
        is_multiple = MPI.Query_thread() == MPI.THREAD_MULTIPLE
        self._watchdog = Watchdog(
            self.comm, self.team.node, is_multiple, lambda: self.is_working_alone
        )
        atexit.register(self._watchdog.stop)

    def seats(self) -> list[Seat]:
        return list(self.comm.allgather(own_seat(node=self.team.node.bcast(self.comm.rank))))

    def group(self, size: int) -> Team:
        if size == 1:
            return Team()
        if MPI.Query_thread() < MPI.THREAD_MULTIPLE:
            raise InputError(
                "resources.ranks_per_point needs an MPI library with MPI_THREAD_MULTIPLE"
            )
        return MpiTeam(self.comm.Split(self.comm.rank // size))

    def send(self, rank: int, tag: int, message: Any) -> None:
        if rank == self.comm.rank:
            super().send(rank, tag, message)
        else:
            # Never waits for the receiver, which may be in the middle of an SCF.
            self._sending = [request for request in self._sending if not request.Test()]
            self._sending.append(self._mail.isend(message, rank, tag))

    def flush(self) -> None:
        for request in self._sending:
            _wait_asleep(request, _FAILURE_PATIENCE)
        _wait_asleep(self.comm.Ibarrier())
        self._watchdog.stop()

    def receive(self, tag: int, patience: float) -> Any:
        # The first rank's worker has the dispatcher beside it, which alone talks to other ranks.
        listens = (self.comm.rank == 0) == (tag == TO_DISPATCHER)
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
    def failing_together(self, team: Team) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # Lower ranks give up sooner, so that only one of several reports.
            patience = _FAILURE_PATIENCE + min(0.2 * team.rank, 5)
            if isinstance(team, MpiTeam) and not _wait_asleep(team.failures.Ibarrier(), patience):
                self.abort(error)
            raise

    def abort(self, error: BaseException) -> None:
        failures.report(error)
        time.sleep(0.2)  # for the launcher to pass the message on
        self.comm.Abort(failures.exit_status(error))
        os._exit(failures.exit_status(error))
