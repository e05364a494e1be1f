"""Reading and writing the configuration as TOML."""

import tomllib
from pathlib import Path

import tomli_w

from dlmp.streamer.config.root import Config


def load_config(path: Path) -> Config:
    """Read a configuration. The paths in it come back relative to the working directory."""
    data = tomllib.loads(path.read_text())
    for table, key in (("market", "forecast_file"), ("substation", "price_file")):
        if key in data[table]:
            data[table][key] = path.parent / data[table][key]
    return Config.model_validate(data)


def write_config(config: Config, path: Path) -> None:
    """Write a configuration, with its paths as they stand."""
    data = config.model_dump(mode="json", exclude_defaults=True)
    path.write_text(tomli_w.dumps({"version": config.version, **data}))
