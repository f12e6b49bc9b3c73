"""The failures that are told to the user in a sentence, without a traceback."""

REFUSED_MEMORY = "the system refused more memory; set resources.memory to what is really free"


class InputError(ValueError):
    """Something that the user gave cannot be used. The message says where, and why."""


class CalculationError(RuntimeError):
    """The input was sound, but the calculation could not be done."""


class Interruption(BaseException):
    """By a signal. It is no Exception, so that no library on the way takes it for its own."""
