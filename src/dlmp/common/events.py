"""Things that happened, which an operator should hear of."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True)
class Event:
    time: datetime
    kind: str
    """A short name for programs to match, such as `device_lost`."""
    message: str
    """What happened, in the operator's words. Of a device, it starts with `device_prefix`."""


def device_prefix(device: str, place: str) -> str:
    """How the ledger and `run.json` say which device an event is about."""
    return f"{device} at {place}: "
