"""Participants that a policy's own settings bring to a market."""

from dlmp.market.participants import Storage
from dlmp.streamer.config import Config
from dlmp.streamer.config.checks import validate
from dlmp.streamer.plugins import make_policy


def enrolled(config: Config) -> Config:
    """The configuration with its policy's `units` among the storage.

    Their energy is then carried, reported, published and settled like any battery's.
    """
    if not config.policy.model_extra:
        return config
    units: tuple[Storage, ...] = getattr(make_policy(config), "units", ())
    if not (new := tuple(unit for unit in units if unit not in config.storage)):
        return config
    tables = dict(config) | {"storage": (*config.storage, *new)}
    return validate(Config, tables, f"[policy.{config.market.policy}]")
