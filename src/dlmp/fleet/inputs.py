"""What a job's results depend on, besides its options."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import entry_points, version
from pathlib import Path
from typing import NamedTuple

from dlmp.common.errors import InputError
from dlmp.config import Config
from dlmp.config.plugins import GROUPS
from dlmp.config.study import load_study
from dlmp.files.networks.opendss import opendss_files
from dlmp.files.networks.read import network_format


class Digest(NamedTuple):
    """A file's SHA-256."""

    path: Path
    sha256: str


class FileStamp(NamedTuple):
    """A file's size and times, for recordings, which are too large to hash on every rerun."""

    path: Path
    size: int
    modified_ns: int
    changed_ns: int
    """A copy can keep the time of modification, but not this."""


@cache
def releases(model: str, policy: str) -> str:
    """The versions of dlmp, and of the packages that supply the model and the policy."""
    found = {"dlmp": version("dlmp")}
    for kind, name in (("model", model), ("policy", policy)):
        for point in entry_points(group=GROUPS[kind], name=name):
            if point.dist:
                found[point.dist.name] = point.dist.version
    return " and ".join(f"{name} {number}" for name, number in found.items())


def named_files(config: Config) -> list[Path]:
    """A configuration's forecasts, prices and network, and any file that a policy names."""
    named = [value for _, value in (*config.market, *config.substation) if isinstance(value, Path)]
    for settings in (config.policy.model_extra or {}).values():
        values = settings.values() if isinstance(settings, dict) else ()
        for path in (config.policy.folder / value for value in values if isinstance(value, str)):
            with suppress(OSError):
                named += [path] if path.is_file() else []
    return named + network_files(config.network.file if config.network else None)


def network_files(path: Path | None) -> list[Path]:
    """A network's file, and those that it amends or, as an OpenDSS script, reads."""
    files: dict[str, Path] = {}
    with suppress(InputError, OSError, ValueError, RuntimeError):
        while path and str(path.resolve()) not in files:
            files[str(path.resolve())] = path
            if network_format(path) == "opendss":
                files = {str(file.resolve()): file for file in opendss_files(path)} | files
            path = load_study(path).network.file if network_format(path) == "toml" else None
    return list(files.values())


def digests(paths: Iterable[Path]) -> list[Digest]:
    found = []
    for file in _files(paths):
        with suppress(OSError), file.open("rb") as data:
            found.append(Digest(file, hashlib.file_digest(data, "sha256").hexdigest()))
    return found


def stamps(paths: Iterable[Path]) -> list[FileStamp]:
    found = []
    for file in _files(paths):
        with suppress(OSError):
            facts = file.stat()
            found.append(FileStamp(file, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns))
    return found


def require_same(files: Iterable[Digest], recorded: Iterable[FileStamp]) -> None:
    """Refuse a worker's older copy of a file. A recording may have grown, as today's does."""
    changed = [file.path for file in files if digests([file.path]) != [file]]
    changed += [
        file.path for file in recorded if sum(s.size for s in stamps([file.path])) < file.size
    ]
    if changed:
        raise InputError(
            f"{changed[0]} is not as the command found it: give every worker the same files, "
            "and run the command again"
        )


def require_text(path: Path) -> Path:
    try:
        str(path).encode()
    except UnicodeEncodeError:
        raise InputError(f"the name of {str(path)!a} is not UTF-8: rename it") from None
    return path


def _files(paths: Iterable[Path]) -> Iterator[Path]:
    """The files at these paths. What cannot be read is left for the job to report."""
    for path in paths:
        try:
            within = sorted(path.rglob("*")) if path.is_dir() else [path]
            files = [file for file in within if file.is_file()]
        except (OSError, ValueError):
            continue
        yield from map(require_text, files)
