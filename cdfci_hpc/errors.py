"""The failures that are told to the user in a sentence, without a traceback."""


class InputError(ValueError):
    """Something that the user gave cannot be used. The message says where, and why."""


class CalculationError(RuntimeError):
    """The input was sound, but the calculation could not be done."""
