"""How a failure is told, and the exit status that goes with it."""

import sys
import traceback

from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.report.words import say

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 75


def sentence(error: BaseException) -> str | None:
    """None for a fault of the program's own."""
    if isinstance(error, InputError | CalculationError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the system refused more memory; set resources.memory to what is really free"
    if isinstance(error, OSError):
        return ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
    return None


def report(error: BaseException) -> None:
    told = sentence(error)
    say(f"error: {told}" if told else "".join(traceback.format_exception(error)), sys.stderr)


def exit_status(error: BaseException) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED
