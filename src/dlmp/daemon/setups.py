"""A configuration with the files that it names, and how one differs from another."""

import hashlib
import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dlmp.config import Config
from dlmp.config.files import anchored, read_toml
from dlmp.config.plugins import needs_network
from dlmp.daemon.store.changes import Setup
from dlmp.daemon.store.codec import encode
from dlmp.engine.pipeline import Pipeline
from dlmp.estimators.calibrated import Calibrator
from dlmp.files.networks.read import network_format, read_network

NETWORK = "network.file"
_MOST_COPIED_BYTES = 100e6
_SCHEDULES = ("substation.price_file", "market.forecast_file", "market.meter_file")


def named_files(config: Config) -> dict[str, Path]:
    """The files that the market's prices depend on, by key."""
    keys = [*_SCHEDULES, *[NETWORK] * needs_network(config.market.model)]
    paths = {key: getattr(getattr(config, t), k, None) for key in keys for t, k in [key.split(".")]}
    return {key: path for key, path in paths.items() if path}


def setup_of(pipeline: Pipeline, copies: bool = True) -> Setup:
    config, estimator, files, kept, ends = pipeline.config, pipeline.estimator, {}, {}, {}
    for key, path in named_files(config).items():
        if key == NETWORK and calls_others(path):
            # What it built is what counts.
            built: object
            if config.on_opendss and isinstance(estimator, Calibrator):
                built = estimator.sites.feeder.network
            else:
                built = read_network(path)
            files[key] = hashlib.sha256(encode(built)).hexdigest()
        elif copies and (content := _content(path)) is not None:
            files[key] = hashlib.sha256(content).hexdigest()
            kept[files[key]] = zlib.compress(content, 1)
            if path.suffix.lower() in (".csv", ".tsv", ".txt"):
                ends[key] = content.rstrip(b"\0").endswith((b"\n", b"\r"))
        else:
            files[key] = file_digest(path)
    return Setup(anchored(config, Path.cwd()), files, kept, ends)


def calls_others(network: Path) -> bool:
    """Whether a network's file may name further files, so that a copy of it is not enough."""
    if not network.is_file() or (kind := network_format(network)) not in ("opendss", "toml"):
        return False
    return kind == "opendss" or "file" in read_toml(network).get("network", {})


def model_inputs(config: Config) -> object:
    """What a model is made of, besides samples. A network's has the limits in it."""
    own = (config.network, config.bus, config.line) if needs_network(config.market.model) else ()
    return config.market.model, *own


def _content(path: Path) -> bytes | None:
    with suppress(OSError):
        if path.is_file() and path.stat().st_size <= _MOST_COPIED_BYTES:
            return path.read_bytes()
    return None


def file_digest(path: Path) -> str:
    """Empty if the file cannot be read, or not twice."""
    if not path.is_file():
        return ""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def differences(old: Setup, new: Setup) -> tuple[str, ...]:
    """A line for each key, table or file that differs."""
    before, after = (json.loads(each.config.model_dump_json()) for each in (old, new))
    for tables in (before, after):
        # It is only where the paths in a policy's own tables start.
        if len(tables["policy"]) == 1:
            tables["policy"] = {}
    lines = [line for name in after for line in _of_table(name, before[name], after[name])]
    for key, digest in new.files.items():
        if old.files.get(key, digest) != digest:
            lines.append("[{}] {}: the file's content has changed".format(*key.split(".")))
    return tuple(lines)


def _of_table(name: str, old: Any, new: Any) -> Iterator[str]:
    if not isinstance(new, list):
        if old != new:
            yield from _of_keys(f"[{name}]", old or {}, new or {})
        return
    before, after = (
        {row.get("id", row.get("name")): row for row in rows or ()} for rows in (old, new)
    )
    for id in {**before, **after}:
        place = f"[[{name}]] {id!r}"
        if id not in after:
            yield f"{place} is removed"
        elif id not in before:
            given = {k: v for k, v in after[id].items() if k != "id" and v not in (None, [], 0)}
            yield f"{place} is added: " + ", ".join(f"{k} = {_shown(v)}" for k, v in given.items())
        else:
            yield from _of_keys(place, before[id], after[id])
    if [id for id in before if id in after] != [id for id in after if id in before]:
        yield f"[[{name}]]: the tables are in another order"


def _of_keys(place: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for key in {**old, **new}:
        was, now = old.get(key), new.get(key)
        if isinstance(was, dict) and isinstance(now, dict):
            yield from _of_keys(f"{place} {key}", was, now)
        elif was != now:
            yield f"{place} {key}: from {_shown(was)} to {_shown(now)}"


def _shown(value: object) -> str:
    return "none" if value is None else json.dumps(value, ensure_ascii=False)
