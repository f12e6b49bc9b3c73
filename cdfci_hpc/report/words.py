"""Short forms of numbers, and lines for the terminal."""

import contextlib
import math
import re
import sys
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:  # the command line imports this before numpy
    from cdfci_hpc.runtime.task import Activity


def duration(seconds: float) -> str:
    for limit, unit, name in ((120, 1, "s"), (7200, 60, "min"), (172800, 3600, "h")):
        if seconds < limit:
            return f"{seconds / unit:.1f} {name}"
    return f"{seconds / 86400:.1f} days"


def size(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.1f} GB"


def error(value: float | None) -> str:
    """Never below the rounding of an energy."""
    return "unknown" if value is None or not math.isfinite(value) else f"{max(value, 1e-12):.1e}"


def limit(energy: float, uncertainty: float | None) -> str:
    return f"limit {energy:.9f} +- {error(uncertainty)}"


def activity(now: "Activity | None") -> str:
    if now is None:
        return ""
    left = "" if now.seconds_left is None else f", {duration(now.seconds_left)} left"
    return f"{now.name} {100 * now.fraction:.0f} %{left}"


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str, stream: TextIO | None = None) -> None:
    """A log that cannot be written, as on a full disk, is no reason to end a run."""
    with contextlib.suppress(OSError):
        print(printable(text), file=stream or sys.stdout, flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}", sys.stderr)
