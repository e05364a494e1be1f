"""Reading and writing the configuration as TOML."""

import re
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
from dlmp.grid.registration import require_operable

VERSION = 1
MAX_DEPTH = 32
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?+|'[^'\n]*+'?+)"""
# Comments and strings are matched too, so that the dots in them are passed over.
_TOKEN = re.compile(
    r"#.*+"
    r'|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    rf"|{_PART}(?P<deep>(?:[ \t]*+\.[ \t]*+{_PART}){{{MAX_DEPTH}}})?"
)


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
        for unit in config.participants:
            require_operable(unit)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return anchored(config, path.parent)


def write_config(config: Config, path: Path) -> None:
    """Write a configuration, with its paths as they stand."""
    data = config.model_dump(mode="json", exclude_defaults=True)
    with write_whole(path) as file:
        file.write(tomli_w.dumps({"version": config.version, **data}))


def read_toml(path: Path) -> dict[str, Any]:
    """Every TOML file is read here."""
    text = "".join(block for _, block in read_blocks(path))
    # The parser's time and memory grow with the square of a key's parts.
    if deep := next((token for token in _TOKEN.finditer(text) if token["deep"]), None):
        line = text.count("\n", 0, deep.start()) + 1
        raise InputError(f"{path}, line {line}: a key has over {MAX_DEPTH} dotted parts: mend it")
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not TOML: {error}. "
            'Write each line as key = 1.5, key = "text", [table] or [[table]]'
        ) from None
    level: list[Any] = [data]
    for _ in range(MAX_DEPTH):
        inner = (v for own in level for v in (own.values() if isinstance(own, dict) else own))
        level = [value for value in inner if isinstance(value, dict | list)]
    if level:
        raise InputError(f"{path}: tables and lists are nested over {MAX_DEPTH} deep: mend them")
    return data


def anchored(config: Config, folder: Path) -> Config:
    """The configuration with every path in its tables taken from `folder`."""
    tables = {}
    for name, table in config:
        if hasattr(table, "model_copy"):
            paths = {key: folder / value for key, value in table if isinstance(value, Path)}
            tables[name] = table.model_copy(update=paths)
    return config.model_copy(update=tables)
