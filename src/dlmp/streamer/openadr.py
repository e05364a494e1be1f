"""The released path of what is now in `dlmp.daemon.openadr`."""

from dlmp.daemon.openadr import OpenAdr

__all__ = ["OpenAdr"]
