"""Recordings: files of frames, read and written in bounded memory."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from dlmp.estimators.arrays import Integers
from dlmp.streamer.frames import Frames
from dlmp.streamer.tables import read_table
from dlmp.streamer.text import Progress, guard_cell, write_whole

VALUES = ("v_mag", "v_ang", "i_mag", "i_ang")
COLUMNS = ("time", "device", *VALUES)


def read_recording(
    paths: Path | Sequence[Path], progress: Progress | None = None
) -> Iterator[Frames]:
    """The frames of one or more files, merged by time. Each batch is in time order.

    A missing value comes through as NaN, for the pipeline to drop and count.
    """
    paths = [paths] if isinstance(paths, Path) else list(paths)
    # A file stays closed until its time comes, so a long chain of them holds few in memory.
    waiting = sorted((_start_ns(path) if len(paths) > 1 else 0, path) for path in paths)
    heads: dict[Iterator[Frames], Frames] = {}
    ended: list[Frames] = []
    while waiting or heads:
        slowest = min(heads, key=lambda file: _reach_ns(heads[file]), default=None)
        if slowest is None or (waiting and waiting[0][0] <= _reach_ns(heads[slowest])):
            file = _read_file(waiting.pop(0)[1], progress)
            heads[file] = next(file)
            continue
        until_ns = _reach_ns(heads[slowest])
        due = []
        for file, head in heads.items():
            early, heads[file] = _split(head, until_ns)
            due.append(early)
        parts = [_split(tail, until_ns) for tail in ended]
        ended = [late for _, late in parts if len(late)]
        if len(batch := Frames.join([early for early, _ in parts] + due)):
            yield _in_order(batch)
        for file, head in list(heads.items()):
            if file is slowest or not len(head):
                if (block := next(file, None)) is None:
                    ended.append(heads.pop(file))
                else:
                    heads[file] = _in_order(Frames.join([head, block]))
    if ended and len(batch := Frames.join(ended)):
        yield _in_order(batch)


def write_recording(path: Path, batches: Iterable[Frames]) -> None:
    """Write frames with every digit, compressed if the name ends in `.gz`."""
    with write_whole(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for frames in batches:
            names = np.array([guard_cell(name) for name in frames.devices], object)
            columns = chain(
                [iso_times(frames.time_ns), names[frames.device]], frames.values.T.tolist()
            )
            writer.writerows(zip(*columns, strict=True))


def iso_times(time_ns: Integers) -> list[str]:
    """Instants as ISO 8601, with only the decimals that they need."""
    instants, index = np.unique(time_ns, return_inverse=True)
    texts = np.datetime_as_string(instants.astype("datetime64[ns]")).tolist()
    short = [text.rstrip("0").removesuffix(".") + "Z" for text in texts]
    return [short[place] for place in index.tolist()]


def _read_file(path: Path, progress: Progress | None) -> Iterator[Frames]:
    for rows in read_table(path, COLUMNS, progress):
        time_ns = rows.times_ns("time")
        devices, device = rows.names("device")
        values = np.column_stack([rows.numbers(column, gaps=True) for column in VALUES])
        yield _in_order(Frames(devices, device, time_ns, values))


def _start_ns(path: Path) -> int:
    return int(next(_read_file(path, None)).time_ns[0])


def _in_order(frames: Frames) -> Frames:
    return frames.rows(np.argsort(frames.time_ns, kind="stable"))


def _reach_ns(frames: Frames) -> int:
    """How far a file has been read. Its last 1 % is left out, so a wild stamp cannot lead."""
    return int(frames.time_ns[-1 - len(frames) // 100])


def _split(frames: Frames, until_ns: int) -> tuple[Frames, Frames]:
    cut = int(np.searchsorted(frames.time_ns, until_ns, "right"))
    return frames.rows(slice(cut)), frames.rows(slice(cut, None))
