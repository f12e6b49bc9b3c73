"""One run to a folder, seen from any node.

A record lock holds across the nodes of GPFS and NFS, and the system drops it when its holder dies.
Some mounts keep every lock to one node, or have none. So the holder also names itself in the file,
and touches it while it lives.
"""

import contextlib
import errno
import fcntl
import os
import struct
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from cdfci_hpc.errors import InputError

_HEARTBEAT = ".heartbeat"
_FLOCKED = ".lock"
"""All that release 0.1 looks at."""
_HELD = (errno.EAGAIN, errno.EACCES)
_F_OFD_GETLK, _F_OFD_SETLK = 36, 37
"""Linux's, on every architecture. A Python that was built on an old system lacks the names."""
BEAT_SECONDS = 10.0
_MISSED_BEATS = 9
"""NFS may show a file's time a minute late."""
_TRIES = 10
"""`status` takes the flock for an instant to see whether it is free."""


def _record_lock(file: IO[bytes], command: int) -> int:
    """On the whole file, and owned by this opening of it, not by the process. Returns its type."""
    request = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
    return int(struct.unpack_from("h", fcntl.fcntl(file, command, request))[0])


def _holder(folder: Path) -> tuple[str, float]:
    """Who last named itself, and when it last beat."""
    try:
        with (folder / _HEARTBEAT).open("rb") as file:  # opening makes NFS ask the server
            return file.read(200).decode(errors="replace").strip(), os.fstat(file.fileno()).st_mtime
    except OSError:
        return "", 0.0


def _may_live(holder: str, beat: float, now: float, locks_work: bool) -> bool:
    """For a holder whose lock, if it has one, cannot be seen from here."""
    words = holder.split()
    if len(words) != 4 or now - beat > _MISSED_BEATS * BEAT_SECONDS:
        return False
    if words[3] != os.uname().nodename:
        return True
    return not locks_work and Path("/proc", words[1]).exists()


def _in_use(folder: Path) -> InputError:
    holder = _holder(folder)[0] or "of an earlier release"
    return InputError(f"{folder}: in use by another run ({holder}); give another --output")


def _take_locks(folder: Path, flocked: IO[bytes], heartbeat: IO[bytes]) -> bool:
    """False if the file system has none."""
    for _ in range(_TRIES):
        try:
            _record_lock(heartbeat, _F_OFD_SETLK)
            fcntl.flock(flocked, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except OSError as error:
            if error.errno not in _HELD:
                return False
            time.sleep(0.1)
    raise _in_use(folder)


def _outwait_holder(folder: Path, locks_work: bool) -> None:
    """Returns once a holder on another node has missed its beats."""
    before, began = _holder(folder), time.monotonic()
    now = time.time()
    with contextlib.suppress(OSError):  # the file server's clock, which need not be ours
        (folder / _FLOCKED).touch()
        now = (folder / _FLOCKED).stat().st_mtime
    while _may_live(*before, max(now, before[1]) + time.monotonic() - began, locks_work):
        time.sleep(BEAT_SECONDS / 20)
        if not (latest := _holder(folder))[0]:
            return
        if latest != before:
            raise _in_use(folder)


@contextlib.contextmanager
def _beating(file: IO[bytes]) -> Iterator[None]:
    ended = threading.Event()

    def beat() -> None:
        while not ended.wait(BEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(file.fileno())

    with contextlib.suppress(OSError):  # a full disk must not keep a run from starting
        file.truncate(0)
        file.write(f"process {os.getpid()} on {os.uname().nodename}\n".encode())
        os.fsync(file.fileno())
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with contextlib.suppress(OSError):
            file.truncate(0)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    with contextlib.ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            flocked, heartbeat = (
                held.enter_context((folder / name).open("ab+", buffering=0))
                for name in (_FLOCKED, _HEARTBEAT)
            )
        except OSError as error:
            raise InputError(f"{folder}: cannot be the output folder: {error.strerror}") from None
        _outwait_holder(folder, _take_locks(folder, flocked, heartbeat))
        with _beating(heartbeat):
            yield


def is_locked(folder: Path) -> bool:
    locks_work = True
    try:
        with contextlib.suppress(FileNotFoundError), (folder / _HEARTBEAT).open("rb") as file:
            if _record_lock(file, _F_OFD_GETLK) != fcntl.F_UNLCK:
                return True
        with contextlib.suppress(FileNotFoundError), (folder / _FLOCKED).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno == errno.EAGAIN:
            return True
        locks_work = False
    return _may_live(*_holder(folder), time.time(), locks_work)
