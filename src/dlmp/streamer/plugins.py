"""Grid models and policies, found by name through package entry points."""

from dataclasses import fields
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from dlmp.estimators.model import Estimator
from dlmp.market.errors import InputError
from dlmp.market.network.models import NetworkModel
from dlmp.market.network.network import Network
from dlmp.market.policy import Policy
from dlmp.streamer.config import Config
from dlmp.streamer.config.checks import validate
from dlmp.streamer.config.network import NetworkTable
from dlmp.streamer.text import suggestion

if TYPE_CHECKING:
    from dlmp.streamer.config.study import StudyConfig

GROUPS = {"model": "dlmp.models", "policy": "dlmp.policies"}


def load_plugin(kind: str, name: str) -> Any:
    """The class registered for a `model` or a `policy`."""
    return _entry_point(kind, name).load()


def make_estimator(config: Config) -> Estimator:
    kind = load_plugin("model", config.market.model)
    if not _needs_network(kind):
        options = [config.estimator.pls_regression] if config.market.model == "pls" else []
        estimator: Estimator = kind(*options)
        return estimator
    from dlmp.streamer.networks.known import KnownNetwork
    from dlmp.streamer.networks.read import read_network

    table = config.network
    if table is None or table.file is None:
        raise InputError(
            f"model {config.market.model!r} needs a known network: give [network] a file"
        )
    model = network_model(config.market.model, read_network(table.file), table)
    try:
        return KnownNetwork(model, config, table)
    except InputError as error:
        raise InputError(f"{table.file}: {error}") from None


def network_model(name: str, network: Network, table: NetworkTable) -> NetworkModel:
    """A model of every bus and line, with those of the table's options that it has."""
    kind = load_plugin("model", name)
    if not _needs_network(kind):
        raise InputError(
            f"model {name!r} is fitted to measurements, and there are none here: "
            "choose ac, socp or lindistflow"
        )
    own = {field.name for field in fields(kind)} - {field.name for field in fields(NetworkModel)}
    model: NetworkModel = kind(
        network=network,
        buses=network.priced,
        lines=tuple(branch.id for branch in network.closed),
        **{key: value for key, value in table if key in own},
    )
    return model


def make_policy(config: "Config | StudyConfig") -> Policy:
    """The policy with its settings. Raises `InputError` if it cannot run on the grid model."""
    name, model = config.market.policy, config.market.model
    kind = load_plugin("policy", name)
    if hasattr(kind, "refuses") and (why := kind.refuses(load_plugin("model", model))):
        raise InputError(f"policy {name!r} cannot run on model {model!r}: {why}")
    tables = config.policy
    given = tables.model_extra or {}
    for key, table in given.items():
        _entry_point("policy", key)
        if not isinstance(table, dict):
            raise InputError(f"policy.{key} is one table: head it with [policy.{key}]")
    key = getattr(kind, "table", name)
    if name in given and (key != name or not hasattr(kind, "Settings")):
        mend = "remove it" if key == name else f"move them to [policy.{key}]"
        raise InputError(f"[policy.{name}]: this policy has no settings of its own: {mend}")
    if hasattr(kind, "Settings"):
        settings = validate(kind.Settings, given.get(key, {}), f"[policy.{key}]")
        paths = {key: tables.folder / value for key, value in settings if isinstance(value, Path)}
        policy = kind(settings.model_copy(update=paths))
    else:
        policy = kind()
    # A study's buses come with its network, so it does this check itself.
    if isinstance(config, Config) and hasattr(policy, "check"):
        policy.check([bus.id for bus in config.bus], config.participants)
    return cast(Policy, policy)


@cache
def _entry_point(kind: str, name: str) -> Any:
    found = entry_points(group=GROUPS[kind])
    if name not in found.names:
        names = sorted(found.names)
        hint = suggestion(name, names, f"choose one of {', '.join(names)}.")
        raise InputError(f"no {kind} is named {name!r}: {hint}")
    return found[name]


def _needs_network(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, NetworkModel)
