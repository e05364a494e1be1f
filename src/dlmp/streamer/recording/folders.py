"""The files that a user means by a list of files and folders."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from dlmp.common.channel_names import meaning_of, words
from dlmp.common.errors import InputError
from dlmp.streamer.recording.comtrade import record_of

_PACKED = r"(\.(gz|bz2|xz|zst|zip))"
_DATA = re.compile(rf"(?i)(\.(csv|tsv|parquet|pq|pcap|pcapng|cap){_PACKED}?|\.cf[gf]|{_PACKED})$")
_ANY = re.compile(rf"(?i)(\.(csv|tsv|txt|dat|cf[gf]|parquet|pq))?{_PACKED}?$")
_DATED = re.compile(r"[\s_.-]+(\d{4}|part[\s_.-]?\d)[\d\s_.:TZ-]*$")
# Stricter, since with no known names `pmu_1001` must stay whole.
_DAY = re.compile(r"[\s_.-]+((19|20)\d\d[_.-]?[01]\d|part[\s_.-]?\d)[\d\s_.:TZ-]*$")
_VAGUE = re.compile(
    r"((data|export|raw|csv|part|chunk|file|log|day|week|phasors|voltages|currents|amps|power"
    r"|measurements|readings|values|recording|lstate|freq|frequency) ?)+[\d tz]*"
    r"|(19|20)\d\d[\d tz]*"
)
_DEEPEST = 4


def recording_files(paths: Sequence[Path], others: Iterable[Path | None] = ()) -> list[Path]:
    """Each file once. A folder gives its data files at any depth, less the `others`."""
    skipped = {path.resolve() for path in others if path}
    files: dict[Path, Path] = {}
    for path in paths:
        found = [path]
        if path.is_dir():
            found = [
                file
                for file in sorted(path.rglob("*"))
                if _DATA.search(file.name)
                and not any(part.startswith((".", "_")) for part in file.relative_to(path).parts)
                and not file.is_dir()
                and (file.suffix.lower() != ".cfg" or record_of(file))
                and file.resolve() not in skipped
            ]
        if not found:
            raise InputError(
                f"{path}: the folder holds no .csv, .tsv, .parquet or .pcap file: name the files"
            )
        for file in found:
            # A COMTRADE record counts once, though both of its files are named.
            own = record_of(file) or file
            files.setdefault(own.resolve(), own)
    return list(files.values())


def likely_devices(files: Sequence[Path]) -> set[str]:
    """The folders that seem to be named for devices, since their files are not."""
    stems: dict[str, set[str]] = defaultdict(set)
    for file in files:
        own, folders = own_name(file), folder_names(file)
        in_year = any(re.fullmatch(r"(19|20)\d\d", name) for name in folders)
        folder = next((name for name in folders if _telling(name, in_year)), "")
        stems[folder] |= {own} if _telling(own, in_year) else set()
    owners = Counter(name for names in stems.values() for name in names)
    return {
        folder
        for folder, names in stems.items()
        if folder and len(stems) > 1 and len(names) < 2 and all(owners[n] > 1 for n in names)
    }


def folder_names(path: Path) -> list[str]:
    """The folders that a file is in, the nearest first. Of `device=pmu1`, the value."""
    return [part.rpartition("=")[2] for part in path.absolute().parts[-2:0:-1]][:_DEEPEST]


def own_name(path: Path) -> str:
    """A file's name less its day, which is its device's where nothing else tells."""
    return _DAY.sub("", stem(path))


def undated(name: str) -> str:
    return _DATED.sub("", name)


def _telling(name: str, in_year: bool) -> bool:
    """Whether a name says more than when its data is from, or what kind it is."""
    return not (_VAGUE.fullmatch(words(name)) or meaning_of(name) or (in_year and name.isdigit()))


def stem(path: Path) -> str:
    return _ANY.sub("", path.name, count=1)
