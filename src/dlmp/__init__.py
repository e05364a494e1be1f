"""Distribution locational marginal prices from synchrophasor streams."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dlmp.api import clear, learn, load_config, power_flow, replay, settle
    from dlmp.common.errors import ClearingError, InputError
    from dlmp.market.clearing import Clearing
    from dlmp.web.benefit import benefit

__all__ = [
    "Clearing",
    "ClearingError",
    "InputError",
    "benefit",
    "clear",
    "learn",
    "load_config",
    "power_flow",
    "replay",
    "settle",
]

# Imported on first use, so that the command line starts without the numerics.
_HOMES = {
    "Clearing": "dlmp.market.clearing",
    "ClearingError": "dlmp.common.errors",
    "InputError": "dlmp.common.errors",
    "benefit": "dlmp.web.benefit",
    "clear": "dlmp.api",
    "learn": "dlmp.api",
    "load_config": "dlmp.api",
    "power_flow": "dlmp.api",
    "replay": "dlmp.api",
    "settle": "dlmp.api",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'dlmp' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
