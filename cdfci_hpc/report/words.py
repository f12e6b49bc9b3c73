"""Short forms of numbers, and lines for the terminal."""

import contextlib
import math
import re
import sys
from typing import TYPE_CHECKING, TextIO

from cdfci_hpc import figures

if TYPE_CHECKING:  # the command line imports this before numpy
    from cdfci_hpc.runtime.task import Activity


def error(value: float | None) -> str:
    """Never below the rounding of an energy."""
    return "unknown" if value is None or not math.isfinite(value) else f"{max(value, 1e-12):.1e}"


def limit(energy: float, uncertainty: float | None) -> str:
    return f"limit {energy:.9f} +- {error(uncertainty)}"


def activity(now: "Activity | None") -> str:
    if now is None:
        return ""
    left = "" if now.seconds_left is None else f", {figures.duration(now.seconds_left)} left"
    return f"{now.name} {100 * now.fraction:.0f} %{left}"


def casscf(energy: float | None, seconds: float) -> str:
    reached = "" if energy is None else f"E = {energy:.9f}  "
    return f"CASSCF  {reached}after {figures.duration(seconds)}"


def gist(warning: str) -> str:
    """What the warnings of one kind share, whatever their figures."""
    return re.split(r"\d", warning)[0]


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str, stream: TextIO | None = None) -> None:
    """A log that cannot be written, as on a full disk, is no reason to end a run."""
    with contextlib.suppress(OSError):
        print(printable(text), file=stream or sys.stdout, flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}", sys.stderr)
