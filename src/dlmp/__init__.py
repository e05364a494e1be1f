"""Distribution locational marginal prices from synchrophasor streams."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dlmp.api import load_config, replay
    from dlmp.market.clearing import Clearing
    from dlmp.market.errors import InputError

__all__ = ["Clearing", "InputError", "load_config", "replay"]

# Imported on first use, so that the command line starts without the numerics.
_HOMES = {
    "Clearing": "dlmp.market.clearing",
    "InputError": "dlmp.market.errors",
    "load_config": "dlmp.api",
    "replay": "dlmp.api",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'dlmp' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
