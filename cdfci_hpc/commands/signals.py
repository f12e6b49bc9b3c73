"""Ctrl-C, a closed terminal and a scheduler's warning of its limit ask a run to save and end."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from cdfci_hpc.errors import Interruption

WARNINGS = (
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGXCPU,
    signal.SIGINT,
    signal.SIGHUP,
)
began = time.monotonic()
_requested = False
_is_abrupt = False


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
    for number in WARNINGS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # under nohup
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


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """For a caller's process: a signal lets the run save, and then does what it would have done."""
    global _requested
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received, _requested = list[int](), False

    def note(number: int, _: object) -> None:
        received.append(number)
        request()

    earlier = {n: signal.getsignal(n) for n in WARNINGS}
    earlier = {
        n: handler for n, handler in earlier.items() if handler not in (None, signal.SIG_IGN)
    }
    for number in earlier:
        signal.signal(number, note)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        _requested = False
        for arrived in received[:1]:
            signal.raise_signal(arrived)
