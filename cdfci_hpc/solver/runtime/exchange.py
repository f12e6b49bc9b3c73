"""Sends each row of an array to a member of the team, and answers back the same way."""

from collections.abc import Iterator

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.kernel.rows import counts_by_member, dealt
from cdfci_hpc.solver.runtime.engine import Engine

_LEAST_ROWS, _MOST_PIECES = 1 << 16, 16
"""Rows are sorted and sent a piece at a time, which bounds the memory for that."""


def parted(rows: Array, counts: Array) -> list[Array]:
    ends = np.cumsum(counts).tolist()
    return [rows[first:end] for first, end in zip([0, *ends], ends, strict=False)]


class Exchange:
    """Rows arrive by sender, and from one sender in their order. Every member makes each call."""

    def __init__(self, engine: Engine, members: Array) -> None:
        """`members` has the receiver of each row, as uint16."""
        self._engine, self._team, self._members = engine, engine.team, members
        team, most = self._team, int(self._team.highest(len(members))[0])
        count = min(1 + most // _LEAST_ROWS, _MOST_PIECES)
        self._pieces = [
            slice(n * len(members) // count, (n + 1) * len(members) // count) for n in range(count)
        ]
        self._sent = engine.briefly(
            lambda control: np.array(
                [counts_by_member(members[piece], team.size, control) for piece in self._pieces]
            )
        )
        self._received = team.counts_for_me(self._sent.T.copy())
        """By sender and piece."""
        self.arrivals = int(self._received.sum())

    def _dealt(self, rows: Array, piece: slice, is_back: bool) -> Array:
        given = (rows, self._members[piece], self._team.size)
        return self._engine.briefly(lambda control: dealt(*given, control, is_back))

    def forward(self, rows: Array) -> Array:
        arrived = np.empty((self.arrivals, *rows.shape[1:]), rows.dtype)
        places = parted(arrived, self._received.ravel())
        for n, piece in enumerate(self._pieces):
            outgoing = parted(self._dealt(rows[piece], piece, False), self._sent[n])
            self._team.swap(outgoing, places[n :: len(self._pieces)])
        return arrived

    def back(self, answers: Array) -> Iterator[tuple[slice, Array]]:
        """From an answer to each arrival: pieces of this member's rows, with their answers."""
        places = parted(answers, self._received.ravel())
        for n, piece in enumerate(self._pieces):
            rows = np.empty((piece.stop - piece.start, *answers.shape[1:]), answers.dtype)
            self._team.swap(places[n :: len(self._pieces)], parted(rows, self._sent[n]))
            yield piece, self._dealt(rows, piece, True)
