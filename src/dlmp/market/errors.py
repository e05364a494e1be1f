"""The released path of what is now in `dlmp.common.errors`."""

from dlmp.common.errors import ClearingError, InfeasibleError, InputError

__all__ = ["ClearingError", "InfeasibleError", "InputError"]
