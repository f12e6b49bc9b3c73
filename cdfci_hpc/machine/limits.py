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


def _slots_by_host() -> list[tuple[str, str]]:
    """LSF's and Grid Engine's."""
    words = os.environ.get("LSB_MCPU_HOSTS", "").split()
    pairs = list(zip(words[::2], words[1::2], strict=False))
    with contextlib.suppress(KeyError, OSError, UnicodeError):
        lines = map(str.split, Path(os.environ["PE_HOSTFILE"]).read_text().splitlines())
        pairs += [(line[0], line[1]) for line in lines if len(line) > 1]
    return pairs


def slots_on_node() -> int:
    """The cores that a scheduler has given this job here, or 0."""
    here, hosts = os.uname().nodename.partition(".")[0], _slots_by_host()
    own = [slots for host, slots in hosts if host.partition(".")[0] == here and slots.isdecimal()]
    is_one_node = len({host for host, _ in hosts}) <= 1 and whole_number("NHOSTS") <= 1
    in_all = whole_number("LSB_DJOB_NUMPROC") or whole_number("NSLOTS")
    return (
        whole_number("SLURM_CPUS_ON_NODE")
        or whole_number("PBS_NUM_PPN")
        or sum(map(int, own))
        or in_all * is_one_node
    )


def end_of_allocation() -> float:
    """In `time.monotonic`. A time that has passed is left over from before the limit was raised."""
    left = whole_number("SLURM_JOB_END_TIME") - time.time()
    return time.monotonic() + left if left > 0 else math.inf
