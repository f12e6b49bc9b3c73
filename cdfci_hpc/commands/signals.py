"""Ctrl-C, and the signals by which schedulers warn of a limit, ask a run to save and end."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

began = time.monotonic()
_requested = False
_is_abrupt = False


class Interruption(BaseException):
    """Not an Exception, so that no library on the way takes it for its own."""


def request(*_: object) -> None:
    global _requested, _is_abrupt
    _requested = True
    if _is_abrupt:
        _is_abrupt = False
        raise Interruption


def request_from_thread() -> None:
    """Only the main thread can break off abruptly."""
    signal.raise_signal(signal.SIGTERM)


def _raise_again(unraisable: Any) -> None:
    """Python drops an exception that a signal raises within a finaliser."""
    global _is_abrupt
    if unraisable.exc_type is Interruption:
        _is_abrupt = True
        threading.Timer(0.01, request_from_thread).start()
    else:
        sys.__unraisablehook__(unraisable)


def install() -> None:
    sys.unraisablehook = _raise_again
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGINT):
        signal.signal(number, request)


def requested() -> bool:
    return _requested


@contextlib.contextmanager
def abruptly() -> Iterator[None]:
    """For work that never looks for a signal and has nothing to save, such as an SCF."""
    global _is_abrupt
    if _requested:
        raise Interruption
    _is_abrupt = True
    try:
        yield
    finally:
        _is_abrupt = False
