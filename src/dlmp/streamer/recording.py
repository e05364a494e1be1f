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
    if len(paths) == 1:
        yield from _read_file(paths[0], progress)
        return
    # A file stays closed until its time comes, so a long chain of them holds few in memory.
    waiting = sorted((_start_ns(path), path) for path in paths)
    heads: dict[Iterator[Frames], Frames] = {}
    while waiting or heads:
        until_ns = min((int(head.time_ns[-1]) for head in heads.values()), default=None)
        if until_ns is None or (waiting and waiting[0][0] <= until_ns):
            file = _read_file(waiting.pop(0)[1], progress)
            heads[file] = next(file)
            continue
        due = []
        for file, head in list(heads.items()):
            cut = int(np.searchsorted(head.time_ns, until_ns, "right"))
            due.append(head.rows(slice(cut)))
            rest = head.rows(slice(cut, None)) if cut < len(head) else next(file, None)
            if rest is None:
                del heads[file]
            else:
                heads[file] = rest
        yield _in_order(Frames.join(due))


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
