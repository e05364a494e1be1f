"""Participants that a policy's own settings bring to a market."""

from dlmp.market.errors import InputError
from dlmp.market.participants import Storage
from dlmp.streamer.config import Config
from dlmp.streamer.config.checks import validate
from dlmp.streamer.config.study import StudyConfig
from dlmp.streamer.plugins import load_plugin, make_policy

# The policies' tables that bring participants, each with the key that lists them.
_UNIT_KEYS = {"ev-tariff": "fleet"}


def require_planned(config: Config | StudyConfig) -> None:
    """Refuse participants that only another policy knows: their load would be left out."""
    name, given = config.market.policy, config.policy.model_extra or {}
    for owner, key in _UNIT_KEYS.items():
        listed = isinstance(table := given.get(owner), dict) and table.get(key)
        if listed and getattr(load_plugin("policy", name), "table", name) != owner:
            raise InputError(
                f"policy {name!r} would leave out the load of [[policy.{owner}.{key}]]: give "
                f'[market] policy = "{owner}", or remove those tables'
            )


def enrolled(config: Config) -> Config:
    """The configuration with its policy's `units` among the storage.

    Their energy is then carried, reported, published and settled like any battery's.
    """
    if not config.policy.model_extra:
        return config
    require_planned(config)
    units: tuple[Storage, ...] = getattr(make_policy(config), "units", ())
    if not (new := tuple(unit for unit in units if unit not in config.storage)):
        return config
    tables = dict(config) | {"storage": (*config.storage, *new)}
    return validate(Config, tables, f"[policy.{config.market.policy}]")
