"""The functions that `dlmp` exports."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from dlmp.common.errors import InputError, ModelError
from dlmp.config import Config, files
from dlmp.daemon.replay import is_state
from dlmp.daemon.replay.run import StateReplay
from dlmp.daemon.replay.what_if import WhatIf
from dlmp.daemon.store.ledger import Ledger
from dlmp.engine.hierarchy.study import Hierarchy
from dlmp.engine.replay import Replay
from dlmp.engine.study import Study
from dlmp.grid import multiphase_flow
from dlmp.grid import power_flow as flow
from dlmp.grid.multiphase import MultiphaseNetwork
from dlmp.market.clearing import Clearing

StrPath: TypeAlias = str | PathLike[str]


def load_config(path: StrPath) -> Config:
    """Read and check a configuration file."""
    return files.load_config(Path(path))


def clear(source: StrPath, *, model: str | None = None, policy: str | None = None) -> Clearing:
    """Clear a known network once, from a network file or a TOML file of a market.

    `price_table()`, `dispatch_table()` and `limit_table()` of the result are pandas tables.
    Raises `InputError` for a fault in a file, and `ClearingError` if there are no prices.
    """
    study = Study.load(Path(source), model=model, policy=policy)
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
    recording: StrPath | Iterable[StrPath],
    config: StrPath | Config | None = None,
    *,
    model: str | None = None,
    policy: str | None = None,
    start: datetime | None = None,
    end: datetime | None = None,
) -> Iterator[Clearing]:
    """Clear a recording, of one file or several, and yield each clearing as it is made.

    Files are streamed, so `InputError` for a fault in them can come after some clearings.

    A daemon's state folder is replayed from `start` to `end`, with its own configurations and
    messages. A clearing that is not what was published is flagged. With a `config`, `model` or
    `policy` it is a what-if.
    """
    names = [recording] if isinstance(recording, str | PathLike) else list(recording)
    if not names:
        raise InputError("no recording was given: name at least one file")
    if isinstance(config, str | PathLike):
        config = load_config(config)
    if len(names) == 1 and is_state(Path(names[0])):
        if any(time and time.utcoffset() is None for time in (start, end)):
            raise InputError("start and end must have a time zone: give each a tzinfo")
        what_if = WhatIf(config, model, policy) if config or model or policy else None
        return _replay_state(Path(names[0]), start, end, what_if)
    if config is None or start or end:
        raise InputError(f"{names[0]}: this is no state folder: give a config, and no start or end")
    run = Replay(config.overridden(model=model, policy=policy), [Path(name) for name in names])
    return (result.clearing for result in run.results())


def _replay_state(
    folder: Path, start: datetime | None, end: datetime | None, what_if: WhatIf | None
) -> Iterator[Clearing]:
    with Ledger(folder) as ledger:
        for each in StateReplay(ledger, start, end, what_if).results():
            yield each.result.clearing
