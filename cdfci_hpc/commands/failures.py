"""How a failure is told, and the exit status that goes with it."""

import os
import re
import sys
import traceback

from cdfci_hpc.errors import REFUSED_MEMORY, CalculationError, InputError
from cdfci_hpc.report.words import say

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 75
_UNMAPPED = re.compile("failed to map segment|cannot map zero-fill|can't start new thread")
"""How a limit on the address space shows, beside MemoryError."""


def sentence(error: BaseException) -> str | None:
    """None for a fault of the program's own."""
    if isinstance(error, InputError | CalculationError):
        return str(error)
    is_unmapped = _UNMAPPED.search(str(error))
    if is_unmapped or isinstance(error, MemoryError):
        return REFUSED_MEMORY
    if isinstance(error, OSError):
        return ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
    return None


def report(error: BaseException) -> None:
    told = sentence(error)
    say(f"error: {told}" if told else "".join(traceback.format_exception(error)), sys.stderr)


def exit_status(error: BaseException) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def after_interruption(has_gained: bool) -> int:
    """Under Slurm, 75 asks for a requeue, which would go on for ever if nothing is gained."""
    if has_gained or "SLURM_JOB_ID" not in os.environ:
        return INTERRUPTED
    return FAILED


def tell_interruption(status: int) -> None:
    if status == INTERRUPTED:
        say("Interrupted; the same command carries on.")
    else:
        say(
            "error: this allocation ended before the run had taken up its work again, so it gained "
            "nothing and is not requeued; give it more time or more cores",
            sys.stderr,
        )
