"""The functions that `dlmp` exports."""

from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from dlmp.market.clearing import Clearing
from dlmp.market.errors import InputError
from dlmp.streamer.config import Config, files
from dlmp.streamer.replay import Replay

StrPath: TypeAlias = str | PathLike[str]


def load_config(path: StrPath) -> Config:
    """Read and check a configuration file."""
    return files.load_config(Path(path))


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
