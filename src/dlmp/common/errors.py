"""The errors that callers are meant to catch."""


class InputError(ValueError):
    """Bad input. The message names the file, the line or field, and the mend."""


class ClearingError(Exception):
    """No trustworthy solution was found. The message says why."""


class InfeasibleError(ClearingError):
    """No point meets every row of a problem."""


class ModelError(Exception):
    """The data supports no model, or the model has no solution. The message says why."""
