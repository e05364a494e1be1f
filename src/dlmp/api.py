"""The functions that `dlmp` exports."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from dlmp.common.errors import InputError, ModelError
from dlmp.config import Config, files
from dlmp.config.study import StudyConfig
from dlmp.daemon.replay import is_state
from dlmp.daemon.replay.run import StateReplay
from dlmp.daemon.replay.what_if import WhatIf
from dlmp.daemon.store.accounts import settle_ledger
from dlmp.daemon.store.ledger import Ledger
from dlmp.daemon.store.revenue_files import MeterFiles
from dlmp.engine.hierarchy.study import Hierarchy
from dlmp.engine.learnt import LearntModel
from dlmp.engine.replay import Replay
from dlmp.engine.study import Study
from dlmp.files.frames import FrameFiles, Table, read_result
from dlmp.grid import multiphase_flow
from dlmp.grid import power_flow as flow
from dlmp.grid.multiphase import MultiphaseNetwork
from dlmp.market.clearing import Clearing

StrPath: TypeAlias = str | PathLike[str]
Recording: TypeAlias = StrPath | pd.DataFrame | Iterable[StrPath | pd.DataFrame]
AnyConfig = TypeVar("AnyConfig", Config, StudyConfig)


def load_config(path: StrPath) -> Config:
    """Read and check a configuration file."""
    return files.load_config(Path(path))


def clear(
    source: StrPath,
    *,
    model: str | None = None,
    policy: str | None = None,
    prices: "Table | None" = None,
    forecast: "Table | None" = None,
) -> Clearing:
    """Clear a known network once, from a network file or a TOML file of a market.

    `prices` and `forecast` take the place of `price_file` and `forecast_file`.
    `price_table()`, `dispatch_table()` and `limit_table()` of the result are pandas tables.
    Raises `InputError` for a fault in a file, and `ClearingError` if there are no prices.
    """
    frames = FrameFiles()
    with frames.using():
        amend = partial(_with_tables, frames=frames, prices=prices, forecast=forecast)
        study = Study.load(Path(source), model=model, policy=policy, amend=amend)
        if study.config.child:
            return Hierarchy.of(study).clear().clearings[study.config.market.name]
        return study.clear()


def power_flow(source: StrPath) -> pd.DataFrame:
    """Each bus's voltage and load in a network file, at the file's own setpoints.

    An OpenDSS network has a row for each phase, and one for each load between phases.
    The loss in the branches is the table's `attrs["loss_mw"]`.
    """
    network = Study.load(Path(source)).grid.network
    try:
        if isinstance(network, MultiphaseNetwork):
            return multiphase_flow.power_flow(network)
        solved = flow.power_flow(network)
    except ModelError as error:
        raise InputError(f"{source}: {error}: lighten the load, or check its units") from None
    load = np.array([bus.load for bus in network.buses if bus.priced], complex)
    table = pd.DataFrame(
        {
            "bus": solved.buses,
            "v_pu": abs(solved.voltage_pu),
            "angle_degrees": np.angle(solved.voltage_pu, deg=True),
            "load_mw": load.real,
            "load_mvar": load.imag,
        }
    )
    table.attrs["loss_mw"] = solved.loss_mw
    return table


def replay(
    recording: Recording,
    config: StrPath | Config | None = None,
    *,
    model: str | None = None,
    policy: str | None = None,
    start: datetime | None = None,
    end: datetime | None = None,
    prices: "Table | None" = None,
    forecast: "Table | None" = None,
    meters: "Table | None" = None,
) -> Iterator[Clearing]:
    """Clear a recording, of files or DataFrames, and yield each clearing as it is made.

    Files are streamed, so `InputError` for a fault in them can come after some clearings.
    `prices`, `forecast` and `meters` take the place of the configuration's files of those.

    A daemon's state folder is replayed from `start` to `end`, with its own configurations and
    messages. A clearing that is not what was published is flagged. With a `config`, `model` or
    `policy` it is a what-if.
    """
    frames = FrameFiles()
    with frames.using(last=False):
        paths = _recording_paths(recording, frames)
        if isinstance(config, str | PathLike):
            config = load_config(config)
        if len(paths) == 1 and is_state(paths[0]):
            _require_zones(start, end)
            if any(table is not None for table in (prices, forecast, meters)):
                raise InputError(
                    f"{paths[0]}: a state folder has its own prices, forecast and meters: leave "
                    "them out, or replay its recordings with a config"
                )
            what_if = WhatIf(config, model, policy) if config or model or policy else None
            return _replay_state(paths[0], start, end, what_if)
        if config is None or start or end:
            raise InputError(
                f"{paths[0]}: this is no state folder: give a config, and no start or end"
            )
        config = config.overridden(model=model, policy=policy)
        return _clearings(
            Replay(_with_tables(config, frames, prices, forecast, meters), paths), frames
        )


def learn(
    recording: Recording,
    config: StrPath | Config,
    *,
    model: str | None = None,
    meters: "Table | None" = None,
) -> LearntModel:
    """The grid model at the end of a recording. Nothing is cleared.

    `impedance_table()` and `sensitivity_table()` of the result are pandas tables.
    """
    frames = FrameFiles()
    with frames.using():
        own = load_config(config) if isinstance(config, str | PathLike) else config
        own = _with_tables(own.overridden(model=model), frames, meters=meters)
        return LearntModel(own, _recording_paths(recording, frames))


@dataclass(frozen=True, eq=False, kw_only=True)
class Settlement:
    """A draft. The tables are those of the files that `dlmp settle` writes."""

    statements: pd.DataFrame
    lines: pd.DataFrame
    gaps: pd.DataFrame
    disagreements: pd.DataFrame
    notes: tuple[str, ...]
    """What the revenue meters gave, and what speaks against them."""


def settle(
    state: StrPath,
    *,
    start: datetime | None = None,
    end: datetime | None = None,
    deviation_price: float | None = None,
    meters: "Table | None" = None,
) -> Settlement:
    """Each account, from a daemon's ledger and any revenue `meters`. Nothing is recorded."""
    _require_zones(start, end)
    if not 0 <= (deviation_price or 0) <= 1e7:
        raise InputError("deviation_price must lie between 0 and 10,000,000 per MWh")
    frames = FrameFiles()
    with frames.using(), Ledger(Path(state)) as ledger, TemporaryDirectory() as out:
        given = MeterFiles([] if meters is None else [frames.path(meters, "meters")])
        settled = settle_ledger(ledger, start, end, deviation_price, Path(out), meters=given)
        names = ("statements", "lines", "gaps", "disagreements")
        tables = {name: read_result(Path(out, f"{name}.csv")) for name in names}
    return Settlement(**tables, notes=tuple(settled.notes))


def _require_zones(*times: datetime | None) -> None:
    if any(time and time.utcoffset() is None for time in times):
        raise InputError("start and end must have a time zone: give each a tzinfo")


def _recording_paths(recording: Recording, frames: FrameFiles) -> list[Path]:
    if isinstance(recording, str | PathLike | pd.DataFrame):
        return [frames.path(recording, "recording")]
    paths = [frames.path(each, f"recording[{k}]") for k, each in enumerate(recording)]
    if not paths:
        raise InputError("no recording was given: name at least one file")
    return paths


def _with_tables(
    config: AnyConfig,
    frames: FrameFiles,
    prices: "Table | None" = None,
    forecast: "Table | None" = None,
    meters: "Table | None" = None,
) -> AnyConfig:
    head, market = dict[str, object](), dict[str, object]()
    if prices is not None:
        head = {"price": None, "price_file": frames.path(prices, "prices", column="price")}
    if forecast is not None:
        market["forecast_file"] = frames.path(forecast, "forecast")
    if meters is not None:
        if not getattr(config, "whole_network", False):
            raise InputError("meters need a network file's model: choose calibrated, or omit them")
        market["meter_file"] = frames.path(meters, "meters")
    tables = {"substation": head, "market": market}
    new = {
        name: getattr(config, name).model_copy(update=own) for name, own in tables.items() if own
    }
    return config.model_copy(update=new)


def _clearings(run: Replay, frames: FrameFiles) -> Iterator[Clearing]:
    with frames.using():
        yield from (result.clearing for result in run.results())


def _replay_state(
    folder: Path, start: datetime | None, end: datetime | None, what_if: WhatIf | None
) -> Iterator[Clearing]:
    with Ledger(folder) as ledger:
        for each in StateReplay(ledger, start, end, what_if).results():
            yield each.result.clearing
