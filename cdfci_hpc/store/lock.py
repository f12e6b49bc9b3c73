"""One run to a folder. The system drops the lock when its holder dies, however that happens."""

import contextlib
import errno
import fcntl
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from cdfci_hpc.errors import InputError

_NAME = ".lock"
_HELD = (errno.EAGAIN, errno.EACCES)
_TRIES = 10
"""`status` takes the lock for an instant to see whether it is free."""


@contextlib.contextmanager
def locked(folder: Path, warn: Callable[[str], None]) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / _NAME).open("a+")
    except OSError as error:
        raise InputError(f"{folder}: cannot be the output folder: {error.strerror}") from None
    with file:
        for _ in range(_TRIES):
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except OSError as error:
                if error.errno not in _HELD:
                    warn(f"{folder}: no locks on this file system; a second run would go unnoticed")
                    break
                time.sleep(0.1)
        else:
            file.seek(0)
            raise InputError(
                f"{folder}: in use by another run ({file.read(200).strip()}); give another --output"
            )
        with contextlib.suppress(OSError):  # a full disk must not keep a run from starting
            file.truncate(0)
            os.write(file.fileno(), f"process {os.getpid()} on {os.uname().nodename}\n".encode())
        yield


def is_locked(folder: Path) -> bool:
    try:
        with (folder / _NAME).open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False
