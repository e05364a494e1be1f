"""The functions that `dlmp` exports."""

from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from dlmp.common.errors import InputError, ModelError
from dlmp.config import Config, files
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
    config: StrPath | Config,
    *,
    model: str | None = None,
    policy: str | None = None,
) -> Iterator[Clearing]:
    """Clear a recording, of one file or several, and yield each clearing as it is made.

    Files are streamed, so `InputError` for a fault in them can come after some clearings.
    """
    names = [recording] if isinstance(recording, str | PathLike) else list(recording)
    if not names:
        raise InputError("no recording was given: name at least one file")
    if not isinstance(config, Config):
        config = load_config(config)
    run = Replay(config.overridden(model=model, policy=policy), [Path(name) for name in names])
    return (result.clearing for result in run.results())
