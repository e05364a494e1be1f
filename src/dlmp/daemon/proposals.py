"""A new configuration for a running daemon: read, checked and built, away from the worker."""

import logging
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import TypeAlias

from dlmp.common.errors import InputError
from dlmp.common.text_files import read_text
from dlmp.config import Config, load_config
from dlmp.config.files import anchored
from dlmp.daemon.config_checks import require_servable
from dlmp.daemon.openadr import OpenAdr
from dlmp.daemon.setups import named_files, setup_of
from dlmp.daemon.store.changes import Setup
from dlmp.engine.pipeline import Pipeline
from dlmp.engine.remetering import Remetering

log = logging.getLogger(__name__)

Source: TypeAlias = Callable[[], Config]
END = "# end"
_HEADER = re.compile(r"^[ \t]*\[", re.MULTILINE)
# A file that was written to more lately than this may not be whole yet.
QUIET_SECONDS = 0.5
_NEW_LEDGER = {
    "market.name": "[market] name",
    "market.period_minutes": "[market] period_minutes",
    "substation.bus": "[substation] bus",
}
_RESTART = {
    "market.sample_seconds": "[market] sample_seconds",
    "by_phase": "whether prices are by phase",
    "whole_network": "whether a whole network is priced",
    "store.folder": "[store] folder",
    **{table: f"[{table}]" for table in ("mqtt", "metrics", "parent", "hierarchy")},
    "child": "[[child]]",
}


@dataclass(frozen=True, eq=False)
class Proposal:
    """All that a new configuration needs to take over."""

    pipeline: Pipeline
    openadr: OpenAdr
    setup: Setup


class Unfit(InputError):
    """`kind` is what participants may be told: it names no path and nobody's terms."""

    def __init__(self, message: str, kind: str) -> None:
        super().__init__(message)
        self.kind = kind


def propose(source: Source, running: Config) -> Proposal | Unfit:
    """It checks all that a start does. No fault of the file's gets any further."""
    try:
        config = source().overridden()
        _require_changeable(running, config)
        require_servable(config)
        paths = named_files(config).values()
        stamps = _settled(paths)
        pipeline = Pipeline(config)
        proposal = Proposal(pipeline, OpenAdr(config, pipeline.nodes), setup_of(pipeline))
        _require_still(stamps)
    except Unfit as unfit:
        return unfit
    except InputError as error:
        return Unfit(str(error), "the configuration, or a file that it names, is not valid")
    except Exception as error:
        log.exception("A new configuration could not be checked")
        return Unfit(f"it could not be checked: {error!r}", "it could not be checked")
    return proposal


def cut_table(running: Setup, new: Setup) -> Unfit | None:
    """A table that stops in the middle of a number would give a price that looks right."""
    for key, ended in new.ends_line.items():
        if not ended and running.ends_line.get(key):
            return Unfit(
                f"{named_files(new.config)[key]}: it may be cut short, since it stops in the "
                "middle of a line. If it is whole, end its last line",
                "a file may be cut short",
            )
    return None


def _require_changeable(old: Config, new: Config) -> None:
    old, new = (anchored(config, Path.cwd()) for config in (old, new))
    for keys, mend in ((_NEW_LEDGER, "start on a new state folder"), (_RESTART, "restart")):
        names = [name for key, name in keys.items() if attrgetter(key)(old) != attrgetter(key)(new)]
        if keys is _RESTART and not names and not Remetering.of(old, new).possible:
            names = ["the substation's device"]
        if names:
            why = f"{' and '.join(names)} cannot change while the daemon runs"
            raise Unfit(f"{why}: change that back, or {mend}", why)


class ConfigFile:
    """A `Source`. TOML that is cut short is often valid, and would remove what is missing."""

    def __init__(self, path: Path, override: Callable[[Config], Config] = lambda c: c) -> None:
        """`override` applies the command's options."""
        self._path, self._override = path, override
        self._text = ""

    def first(self) -> Config:
        config = self._override(load_config(self._path))
        # A pipe cannot be read twice.
        self._text = read_text(self._path) if self._path.is_file() else ""
        return config

    def accepted(self) -> None:
        """Later files are held against the one that was last read."""
        self._text = self._read

    def __call__(self) -> Config:
        if self._path.exists() and not self._path.is_file():
            raise InputError(f"{self._path}: only a plain file can be read again: restart")
        stamps = _settled([self._path])
        text = read_text(self._path)
        config = self._override(load_config(self._path))
        _require_still(stamps)
        if text != self._text and (sign := _cut_short(self._text, text)):
            raise Unfit(
                f"{self._path}: it may be cut short, since {sign}. If it is whole, "
                f"make its last line {END!r}",
                "the file may be cut short",
            )
        self._read = text
        return config


def _cut_short(old: str, new: str) -> str:
    """A cut takes the end off, so a file is whole if it still has the end that the old one had."""
    if _is_ended(new):
        return ""
    if _is_ended(old):
        return f"the running one ends in {END!r} and it does not"
    last = old[max((header.start() for header in _HEADER.finditer(old)), default=0) :].strip()
    same_end = new.rstrip().endswith(last) and old.count(last) == new.count(last)
    return "" if same_end else "it does not end in the running one's last table, unchanged"


def _is_ended(text: str) -> bool:
    return text.rstrip().rpartition("\n")[2].strip().lower() == END


def _stamps(paths: Iterable[Path]) -> dict[Path, tuple[int, int]]:
    found = {path: path.stat() for path in paths if path.is_file()}
    return {path: (each.st_mtime_ns, each.st_size) for path, each in found.items()}


def _settled(paths: Iterable[Path]) -> dict[Path, tuple[int, int]]:
    """The files' stamps, once a writer has had time to go on."""
    stamps = _stamps(paths)
    age = time.time() - max((ns for ns, _ in stamps.values()), default=0) / 1e9
    time.sleep(min(max(QUIET_SECONDS - age, 0), QUIET_SECONDS))
    _require_still(stamps)
    return stamps


def _require_still(stamps: dict[Path, tuple[int, int]]) -> None:
    now = _stamps(stamps)
    if moved := [path for path in stamps if now.get(path) != stamps[path]]:
        why = "is still being written"
        raise Unfit(f"{moved[0]} {why}: reload again once it is whole", f"a file {why}")
