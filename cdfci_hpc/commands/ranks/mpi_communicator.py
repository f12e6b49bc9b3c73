"""A communicator over mpi4py's buffer communication."""

import contextlib
import os
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import mpi4py
import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.errors import InputError
from cdfci_hpc.runtime.communicator import Communicator
from cdfci_hpc.runtime.exchange import parted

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

__all__ = ["MPI", "MpiCommunicator", "wait_asleep"]

T = TypeVar("T")
_SUMMED_BYTES, _SENT_BYTES = 1 << 20, 1 << 30
"""Larger arrays go in pieces: that is safe past 2 GiB, and bounds MPI's own buffers."""
_EAGER, _LONGEST_NAP = 1e-3, 0.02
"""Seconds. A rank waits without sleeping at first, and then oversleeps by a small share."""


def wait_asleep(request: MPI.Request, patience: float = np.inf) -> bool:
    """MPI's own waits keep a core busy, which another rank may need."""
    began = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - began) > patience:
            return False
        if waited < _EAGER:
            os.sched_yield()
        else:
            time.sleep(min(_LONGEST_NAP, waited / 32))
    return True


def _pieces(array: Array, size: int) -> Iterator[Array]:
    assert array.flags.c_contiguous
    flat, step = array.reshape(-1), size // array.itemsize
    return (flat[first : first + step] for first in range(0, len(flat), step))


class MpiCommunicator(Communicator):
    def __init__(self, comm: Any) -> None:
        self.mpi, self.rank, self.size = comm, comm.rank, comm.size
        self.node: Any = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.failures = comm.Dup()
        self.traffic: dict[str, float] = {"collectives": 0, "bytes": 0, "cpu_seconds": 0.0}
        self._objects = pkl5.Intracomm(comm)
        self._windows: list[MPI.Win] = []
        self._transfers: list[MPI.Request] = []
        """Each holds on to its array."""
        self._shares: bool = self.node.size > 1

    @contextlib.contextmanager
    def _counted(self, size: int) -> Iterator[None]:
        began = time.thread_time()
        yield
        self.traffic["collectives"] += 1
        self.traffic["bytes"] += size
        self.traffic["cpu_seconds"] += time.thread_time() - began

    def _reduce(self, array: Array, operation: MPI.Op) -> Array:
        with self._counted(array.nbytes):
            for piece in _pieces(array, _SUMMED_BYTES):
                wait_asleep(self.mpi.Iallreduce(MPI.IN_PLACE, piece, operation))
        return array

    def allreduce_sum(self, array: Array) -> Array:
        """MPI does not promise every rank the same rounding."""
        self._reduce(array, MPI.SUM)
        return self.bcast_array(array) if array.dtype.kind == "f" else array

    def bcast_array(self, array: Array) -> Array:
        array = np.ascontiguousarray(array)
        with self._counted(array.nbytes):
            for piece in _pieces(array, _SUMMED_BYTES):
                wait_asleep(self.mpi.Ibcast(piece, 0))
        return array

    def allreduce_and(self, flags: Array) -> None:
        self._reduce(flags, MPI.BAND)

    def allreduce_max(self, *values: float) -> list[float]:
        return list(self._reduce(np.array(values, float), MPI.MAX).tolist())

    def alltoall_counts(self, counts: Array) -> Array:
        received = np.empty_like(counts)
        with self._counted(counts.nbytes):
            wait_asleep(self.mpi.Ialltoall(counts, received))
        return received

    def start_alltoall(self, outgoing: Sequence[Array], incoming: Sequence[Array]) -> None:
        others = [(self.rank + step) % self.size for step in range(1, self.size)]
        with self._counted(sum(incoming[other].nbytes for other in others)):
            self._transfers += [
                start([piece, MPI.BYTE], other)
                for start, arrays in ((self.mpi.Irecv, incoming), (self.mpi.Isend, outgoing))
                for other in others
                for piece in _pieces(arrays[other], _SENT_BYTES)
            ]
            super().start_alltoall(outgoing, incoming)

    def move_transfers(self) -> bool:
        if self._transfers and MPI.Request.Testall(self._transfers):
            self._transfers = []
        return bool(self._transfers)

    def finish_transfers(self) -> None:
        with self._counted(0):
            while self.move_transfers():
                os.sched_yield()

    def allgather_rows(self, rows: Array) -> Array:
        counts = self.allreduce_sum(len(rows) * (np.arange(self.size) == self.rank))
        whole = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
        self.alltoall([np.ascontiguousarray(rows)] * self.size, parted(whole, counts))
        return whole

    def allgather(self, message: T) -> list[T]:
        with self._counted(0):
            wait_asleep(self.mpi.Ibarrier())
            return list(self.mpi.allgather(message))

    def gather_in_turn(self, messages: Iterable[T]) -> Iterator[T]:
        if self.rank:
            for message in messages:
                self._objects.ssend([message], 0)
            self._objects.ssend([], 0)
            return
        yield from messages
        for sender in range(1, self.size):
            while received := self._objects.recv(source=sender):
                yield from received

    def bcast(self, message: T) -> T:
        with self._counted(0):
            wait_asleep(self.mpi.Ibarrier())
            told: T = self._objects.bcast(message if self.rank == 0 else None)
        return message if self.rank == 0 else told

    def _shared_bytes(self, size: int) -> Array | None:
        """None unless the whole node gets them. UCX, for one, has no shared windows."""
        whole = None
        with contextlib.suppress(MPI.Exception):
            window = MPI.Win.Allocate_shared(size * (self.node.rank == 0), 1, comm=self.node)
            self._windows.append(window)
            whole = np.asarray(window.Shared_query(0)[0]).view(np.uint8)
        self._shares = all(self.node.allgather(whole is not None and len(whole) >= size))
        return whole if self._shares else None

    def node_buffer(self, size: int) -> tuple[Array, bool]:
        if not self._shares or (whole := self._shared_bytes(size + 64)) is None:
            return super().node_buffer(size)
        fills = self.node.rank == 0
        buffer = whole[-whole.ctypes.data % 64 :][:size]
        if fills:
            buffer[:] = 0
        return buffer, fills

    def wait_for_node(self) -> None:
        wait_asleep(self.node.Ibarrier())

    def shared_copy(self, array: Array | None) -> Array:
        shape = self.bcast(None if array is None else array.shape)
        assert shape is not None
        buffer, fills = self.node_buffer(8 * int(np.prod(shape)))
        shared = buffer.view(np.float64).reshape(shape)
        if array is not None:
            shared[...] = array
        fillers = self.mpi.Split(0 if fills else MPI.UNDEFINED, self.rank)
        if fills:
            for piece in _pieces(shared, _SUMMED_BYTES):
                fillers.Bcast(piece, 0)
            fillers.Free()
        self.wait_for_node()
        return shared

    def release_buffers(self) -> None:
        while self._windows:
            self._windows.pop().Free()
