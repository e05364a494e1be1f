"""The files that a user means by a list of files and folders."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from dlmp.common.errors import InputError

_PACKED = r"(\.(gz|bz2|xz|zst|zip))"
_DATA = re.compile(rf"(?i)(\.(csv|tsv|parquet|pq|pcap|pcapng|cap){_PACKED}?|{_PACKED})$")
_ANY = re.compile(rf"(?i)(\.(csv|tsv|txt|dat|parquet|pq))?{_PACKED}?$")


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
                and file.resolve() not in skipped
            ]
        if not found:
            raise InputError(
                f"{path}: the folder holds no .csv, .tsv, .parquet or .pcap file: name the files"
            )
        for file in found:
            files.setdefault(file.resolve(), file)
    return list(files.values())


def stem(path: Path) -> str:
    return _ANY.sub("", path.name, count=1)
