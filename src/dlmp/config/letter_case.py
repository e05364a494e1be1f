"""A configuration's bus names in lower case, which is how OpenDSS has them."""

from dataclasses import replace
from typing import Any, TypeVar

from pydantic import BaseModel

from dlmp.grid.participants import KINDS

T = TypeVar("T", bound=BaseModel)


def in_lower_case(config: T) -> T:
    """The configuration of a market or a study, with every name of a bus in lower case."""
    own: Any = config
    tables = {
        kind.table: tuple(replace(u, bus=u.bus.lower()) for u in getattr(own, kind.table))
        for kind in KINDS
    }
    return config.model_copy(
        update={
            **tables,
            "substation": _lowered(own.substation, "bus"),
            "bus": tuple(_lowered(bus, "id") for bus in own.bus),
            "line": tuple(_lowered(line, "from_bus") for line in own.line),
            "policy": own.policy.model_copy(update=_in_settings(own.policy.model_extra or {})),
        }
    )


def _lowered(table: T, key: str) -> T:
    name = getattr(table, key)
    return table.model_copy(update={key: name.lower()}) if name else table


def _in_settings(value: Any, key: str = "") -> Any:
    """Policies name buses by `bus` and `buses`, and as the keys of `sigma_mw`."""
    if isinstance(value, dict):
        return {k.lower() if key == "sigma_mw" else k: _in_settings(v, k) for k, v in value.items()}
    if isinstance(value, list):
        return [_in_settings(item, key) for item in value]
    return value.lower() if isinstance(value, str) and key in ("bus", "buses") else value
