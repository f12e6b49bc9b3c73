"""Ends the other ranks when one has died, which srun does not do by default."""

import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cdfci_hpc.commands import signals
from cdfci_hpc.commands.ranks import guard
from cdfci_hpc.report import words

_BEAT_SECONDS = 0.5
_MISSED_BEATS = 600
"""Counted in this rank's own beats, so that a suspended job does not look dead when it goes on."""
_PULSE, _LOSS = 1, 2


def _is_dead(pid: int) -> bool:
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] in "ZX"
    except (FileNotFoundError, ProcessLookupError):
        return True


class Watchdog:
    """Each rank watches the processes of its node, and the pulse of the rank before it."""

    def __init__(self, comm: Any, node: Any, may_send: bool, can_save: Callable[[], bool]) -> None:
        """`may_send`: MPI may be called from this thread too. `can_save`: there is work in flight
        that a signal would save without the other ranks."""
        self._rank, self._size, self._can_save = comm.rank, comm.size, can_save
        self._comm = comm.Dup() if may_send else None
        self._pids: dict[int, int]
        space = Path("/proc/self/ns/pid").stat().st_ino  # containers number processes apart
        neighbours = node.allgather((comm.rank, os.getpid(), space))
        self._pids = {rank: pid for rank, pid, other in neighbours if other == space}
        self._silence = 0
        self._sending: list[Any] = []
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._ended.set()
        self._thread.join()

    def _lost_rank(self) -> int | None:
        for rank, pid in self._pids.items():
            if _is_dead(pid):
                return rank
        if (comm := self._comm) is None:
            return None
        self._sending = [request for request in self._sending if not request.Test()]
        if (after := (self._rank + 1) % self._size) not in self._pids and not self._sending:
            self._sending.append(comm.isend(None, after, _PULSE))
        before = (self._rank - 1) % self._size
        self._silence += before not in self._pids
        while (pulse := comm.improbe(tag=_PULSE)) is not None:
            pulse.recv()
            self._silence = 0
        if (news := comm.improbe(tag=_LOSS)) is not None:
            return int(news.recv())
        return int(before) if self._silence > _MISSED_BEATS else None

    def _watch(self) -> None:
        lost = None
        while lost is None:
            if self._ended.wait(_BEAT_SECONDS):
                return
            lost = self._lost_rank()
        if self._rank == (lost + 1) % self._size:
            words.say(f"error: rank {lost} has died; the same command carries on", sys.stderr)
        if self._comm is not None:
            others = set(range(self._size)) - set(self._pids) - {lost}
            self._sending += [self._comm.isend(lost, rank, _LOSS) for rank in others]
        signals.request_from_thread()
        time.sleep(2 * _BEAT_SECONDS)
        while self._can_save():
            time.sleep(_BEAT_SECONDS)
        os._exit(guard.status_after_a_death())
