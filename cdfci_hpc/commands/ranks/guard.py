"""Hides a rank's death from a launcher that would kill all others, until they have saved.

The process that the launcher started only stands guard, and its child is the rank.
"""

import contextlib
import os
import signal
import sys
import time
from pathlib import Path

from cdfci_hpc.commands import failures, signals

_AFTER_A_DEATH = 70
"""The exit status by which a rank tells its guard that others may still be saving."""
_PATIENCE = 1800.0
"""Seconds: five minutes for another node to notice, and the rest for its save."""
_LAST_WORDS = 2.0
"""Seconds, for an idle rank to say which one has died."""
_is_guarded = False


def status_after_a_death() -> int:
    return _AFTER_A_DEATH if _is_guarded else failures.FAILED


def _wait_for_saves(folder: Path) -> None:
    from cdfci_hpc.store.lock import is_locked

    give_up = time.monotonic() + _PATIENCE
    time.sleep(_LAST_WORDS)
    for point in folder.glob("*=*"):
        while is_locked(point) and time.monotonic() < give_up:
            time.sleep(0.2)


def stand_in(folder: Path) -> None:
    """Returns in the child alone. It must be called before there are threads."""
    global _is_guarded
    _is_guarded = True
    if not (rank := os.fork()):
        return

    def pass_on(number: int, _: object) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(rank, number)

    for number in signals.WARNINGS:
        signal.signal(number, pass_on)
    status = os.waitstatus_to_exitcode(os.waitpid(rank, 0)[1])
    for number in signals.WARNINGS:
        signal.signal(number, signal.SIG_IGN)
    if status < 0 or status == _AFTER_A_DEATH:
        _wait_for_saves(folder)
        status = failures.FAILED
    sys.exit(status)
