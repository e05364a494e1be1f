"""Grid models and policies, found by name through package entry points."""

from collections.abc import Collection, Sequence
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, cast

from dlmp.common.errors import InputError
from dlmp.common.text import suggestion
from dlmp.config.checks import validate
from dlmp.config.network import PolicyTables
from dlmp.grid.participants import Participant
from dlmp.market.policy import Policy

GROUPS = {"model": "dlmp.models", "policy": "dlmp.policies"}
# The policies' tables that bring participants, each with the key that lists them.
_UNIT_KEYS = {"ev-tariff": "fleet"}


def load_plugin(kind: str, name: str) -> Any:
    """The class registered for a `model` or a `policy`."""
    return _entry_point(kind, name).load()


def needs_network(model: str) -> bool:
    """Whether the model of this name is made from a network file, and not from samples."""
    return bool(getattr(load_plugin("model", model), "needs_network", False))


def make_policy(name: str, model: str, tables: PolicyTables) -> Policy:
    """The policy with its settings. Raises `InputError` if it cannot run on the grid model."""
    kind = load_plugin("policy", name)
    if hasattr(kind, "refuses") and (why := kind.refuses(load_plugin("model", model))):
        raise InputError(f"policy {name!r} cannot run on model {model!r}: {why}")
    given = tables.model_extra or {}
    for key, table in given.items():
        _entry_point("policy", key)
        if not isinstance(table, dict):
            raise InputError(f"policy.{key} is one table: head it with [policy.{key}]")
    key = getattr(kind, "table", name)
    if name in given and (key != name or not hasattr(kind, "Settings")):
        mend = "remove it" if key == name else f"move them to [policy.{key}]"
        raise InputError(f"[policy.{name}]: this policy has no settings of its own: {mend}")
    if not hasattr(kind, "Settings"):
        return cast(Policy, kind())
    settings = validate(kind.Settings, given.get(key, {}), f"[policy.{key}]")
    paths = {key: tables.folder / value for key, value in settings if isinstance(value, Path)}
    return cast(Policy, kind(settings.model_copy(update=paths)))


def check_policy(policy: Policy, buses: Collection[str], units: Sequence[Participant]) -> None:
    """Raise `InputError` if the policy's settings name what the market lacks."""
    if hasattr(policy, "check"):
        policy.check(buses, units)


def require_planned(name: str, tables: PolicyTables) -> None:
    """Refuse participants that only another policy knows: their load would be left out."""
    for owner, key in _UNIT_KEYS.items():
        listed = isinstance(table := (tables.model_extra or {}).get(owner), dict) and table.get(key)
        if listed and getattr(load_plugin("policy", name), "table", name) != owner:
            raise InputError(
                f"policy {name!r} would leave out the load of [[policy.{owner}.{key}]]: give "
                f'[market] policy = "{owner}", or remove those tables'
            )


@cache
def _entry_point(kind: str, name: str) -> Any:
    found = entry_points(group=GROUPS[kind])
    if name not in found.names:
        names = sorted(found.names)
        hint = suggestion(name, names, f"choose one of {', '.join(names)}.")
        raise InputError(f"no {kind} is named {name!r}: {hint}")
    return found[name]
