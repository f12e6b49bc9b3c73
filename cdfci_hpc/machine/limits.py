"""What cgroups and the scheduler say."""

import contextlib
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup, and each one above it."""
    with contextlib.suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from (CGROUPS / controllers / folder for folder in (group, *group.parents))


def fields(group: Path, *names: str) -> list[str]:
    """The words in those of these files that the cgroup has."""
    words = []
    for name in names:
        with contextlib.suppress(OSError):
            words += (group / name).read_text().split()
    return words


def whole_number(variable: str) -> int:
    text = os.environ.get(variable, "").split(",")[0]
    return int(text) if text.isdecimal() else 0


def end_of_allocation() -> float:
    """In `time.monotonic`. A time that has passed is left over from before the limit was raised."""
    left = whole_number("SLURM_JOB_END_TIME") - time.time()
    return time.monotonic() + left if left > 0 else math.inf
