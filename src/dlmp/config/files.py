"""Reading and writing the configuration as TOML."""

import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from dlmp.common.errors import InputError
from dlmp.common.text import quoted
from dlmp.common.text_files import read_blocks, write_whole
from dlmp.config.checks import validate
from dlmp.config.field_checks import check_targets, device_tables
from dlmp.config.root import Config

VERSION = 1


def load_config(path: Path) -> Config:
    """Read a configuration. The paths in it come back relative to the working directory."""
    data = read_toml(path)
    version = data.get("version", VERSION)
    if type(version) is not int or version != VERSION:
        newer = type(version) is int and version > VERSION
        mend = "upgrade dlmp" if newer else f"write version = {VERSION}"
        raise InputError(
            f"{path}: version is {quoted(version)}, and this dlmp reads version {VERSION}: {mend}"
        )
    config = validate(Config, data, str(path))
    try:
        device_tables(config)
        check_targets(config)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return anchored(config, path.parent)


def write_config(config: Config, path: Path) -> None:
    """Write a configuration, with its paths as they stand."""
    data = config.model_dump(mode="json", exclude_defaults=True)
    with write_whole(path) as file:
        file.write(tomli_w.dumps({"version": config.version, **data}))


def read_toml(path: Path) -> dict[str, Any]:
    text = "".join(block for _, block in read_blocks(path))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not TOML: {error}. "
            'Write each line as key = 1.5, key = "text", [table] or [[table]]'
        ) from None


def anchored(config: Config, folder: Path) -> Config:
    """The configuration with every path in its tables taken from `folder`."""
    tables = {}
    for name, table in config:
        if hasattr(table, "model_copy"):
            paths = {key: folder / value for key, value in table if isinstance(value, Path)}
            tables[name] = table.model_copy(update=paths)
    return config.model_copy(update=tables)
