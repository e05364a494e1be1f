"""Grid models and policies, found by name through package entry points."""

from importlib.metadata import entry_points
from typing import Any

from dlmp.estimators.model import Estimator
from dlmp.market.errors import InputError
from dlmp.market.policy import Policy
from dlmp.streamer.config import Config
from dlmp.streamer.text import suggestion

GROUPS = {"model": "dlmp.models", "policy": "dlmp.policies"}


def load_plugin(kind: str, name: str) -> Any:
    """The class registered for a `model` or a `policy`."""
    found = entry_points(group=GROUPS[kind])
    if name not in found.names:
        names = sorted(found.names)
        hint = suggestion(name, names, f"choose one of {', '.join(names)}.")
        raise InputError(f"no {kind} is named {name!r}: {hint}")
    return found[name].load()


def make_estimator(config: Config) -> Estimator:
    estimator: Estimator = load_plugin("model", config.market.model)()
    return estimator


def make_policy(config: Config) -> Policy:
    policy: Policy = load_plugin("policy", config.market.policy)()
    return policy
