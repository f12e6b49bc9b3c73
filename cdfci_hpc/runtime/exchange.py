"""Sends each row of an array to a rank, and answers back the same way."""

from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.kernel.rows import counts_by_rank, dealt
from cdfci_hpc.runtime.runtime import Runtime

_LEAST_ROWS, _MOST_PIECES = 1 << 16, 16
"""Rows are sorted and sent a piece at a time, which bounds the memory for that."""


def parted(rows: Array, counts: Array) -> list[Array]:
    ends = np.cumsum(counts).tolist()
    return [rows[first:end] for first, end in zip([0, *ends], ends, strict=False)]


class Exchange:
    """Rows arrive by sender, and from one sender in their order. Every rank makes each call."""

    def __init__(self, runtime: Runtime, ranks: Array) -> None:
        """`ranks` has the receiver of each row, as uint16."""
        self._runtime, self._comm, self._ranks = runtime, runtime.comm, ranks
        comm, most = self._comm, int(self._comm.allreduce_max(len(ranks))[0])
        count = min(1 + most // _LEAST_ROWS, _MOST_PIECES)
        self._pieces = [
            slice(n * len(ranks) // count, (n + 1) * len(ranks) // count) for n in range(count)
        ]
        self._sent = np.array(
            [runtime.briefly(counts_by_rank, ranks[piece], comm.size) for piece in self._pieces]
        )
        self._received = comm.alltoall_counts(self._sent.T.copy())
        """By sender and piece."""
        self.arrivals = int(self._received.sum())

    def _dealt(self, rows: Array, piece: slice, is_back: bool) -> Array:
        given = (rows, self._ranks[piece], self._comm.size)
        return self._runtime.briefly(dealt, *given, is_back)

    def forward(self, rows: Array) -> Array:
        arrived = np.empty((self.arrivals, *rows.shape[1:]), rows.dtype)
        places = parted(arrived, self._received.ravel())
        for n, piece in enumerate(self._pieces):
            outgoing = parted(self._dealt(rows[piece], piece, False), self._sent[n])
            self._comm.alltoall(outgoing, places[n :: len(self._pieces)])
        return arrived

    def back(self, answers: Array) -> Iterator[tuple[slice, Array]]:
        """From an answer to each arrival: pieces of this rank's rows, with their answers."""
        places = parted(answers, self._received.ravel())
        for n, piece in enumerate(self._pieces):
            rows = np.empty((piece.stop - piece.start, *answers.shape[1:]), answers.dtype)
            self._comm.alltoall(places[n :: len(self._pieces)], parted(rows, self._sent[n]))
            yield piece, self._dealt(rows, piece, True)
