"""Measurements as they arrived, in rotating Parquet files.

A Parquet file cannot be read until it is closed. So frames go first to a spool, an Arrow stream
that is whole up to its last batch whenever the process dies, and each spool becomes one file.

A file is named for its middle frame, but within the market's time while it was written: the names
decide what is deleted and what is read again, and a device's clock must not.
"""

import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dlmp.common.text_files import make_folder, rename_synced, sync_folder
from dlmp.common.times import SECOND_NS, from_ns, to_ns
from dlmp.config.service import StoreTable
from dlmp.streamer.frames import Frames
from dlmp.streamer.recording.writer import KEYS, VALUES, from_arrow, parquet_schema, to_arrow

log = logging.getLogger(__name__)

_NAME = re.compile(r"(\d{9})-(\d{8}T\d{6})Z\.parquet")
_STAMP = "%Y%m%dT%H%M%S"
_GROUP_ROWS = 1 << 17
_SPOOL_BYTES = 1 << 28
_BEGAN = b"dlmp.spool.began_ns"
_DAY_NS = 86_400 * SECOND_NS


class Recorder:
    """Never raises for want of space: it pauses, and `fault` says why."""

    def __init__(self, folder: Path, table: StoreTable, *, by_phase: bool = False) -> None:
        self.folder = folder / "recordings"
        self.fault = ""
        self._spool = folder / "recording.spool"
        self._by_phase = by_phase
        self.configure(table)
        self._sink: Any = None
        self._writer: Any = None
        self._slot: int | None = None
        self._now_ns: int | None = None

    def configure(self, table: StoreTable) -> None:
        self._table = table
        self._span_ns = max(round(table.recording_minutes * 60 * SECOND_NS), 1)

    def add(self, frames: Frames, now_ns: int | None, needed_ns: int = 0) -> None:
        """Put a batch on disk. `now_ns` is the market's time. A restart reads from `needed_ns`."""
        slot = None if now_ns is None else now_ns // self._span_ns
        turned = slot != self._slot and self._slot is not None
        self._slot, self._now_ns = slot, now_ns
        try:
            if self._writer is None or turned or self._sink.tell() > _SPOOL_BYTES:
                if now_ns is not None and turned:
                    self._prune(now_ns, needed_ns)
                self._rotate()
            self._require_room()
            if self._writer is None:
                self._sink = self._spool.open("wb")
                schema = parquet_schema(self._by_phase)
                # With the market's time, for the process that finds the spool after a crash.
                schema = schema.with_metadata(schema.metadata | {_BEGAN: str(now_ns or 0)})
                self._writer = pa.ipc.new_stream(self._sink, schema)
                sync_folder(self._spool.parent)
            self._writer.write_table(to_arrow(frames, self._by_phase))
            # The broker is told next, and forgets them.
            self._sink.flush()
            os.fsync(self._sink.fileno())
            self.fault = ""
        except OSError as error:
            self._pause(error)

    def close(self) -> None:
        """Turn the spool into a file, also one that an earlier process left."""
        try:
            self._rotate()
        except OSError as error:
            self._pause(error)

    def since(self, time_ns: int) -> Iterator[Frames]:
        """The frames stamped from an instant on, in the order in which they came."""
        files = self._files()
        first = max((k for k, (_, start_ns) in enumerate(files) if start_ns < time_ns), default=0)
        # A file is named for its middle frame, so the one before may reach the instant too.
        for path, _ in files[max(first - 1, 0) :]:
            try:
                with pq.ParquetFile(path) as file:
                    for batch in file.iter_batches(_GROUP_ROWS):
                        frames = from_arrow(batch)
                        if len(frames := frames.rows(frames.time_ns >= time_ns)):
                            yield frames
            except (OSError, pa.ArrowException) as error:
                log.warning("%s cannot be read, and is passed over (%s)", path, error)

    def _prune(self, now_ns: int, needed_ns: int) -> None:
        """Delete the oldest files past the limits, but none with frames after `needed_ns`."""
        files, later_ns = self._files(), now_ns
        # A name from the future says nothing, but its file is no newer than the next.
        for k, (path, time_ns) in reversed(list(enumerate(files))):
            later_ns = time_ns if time_ns <= now_ns else later_ns
            files[k] = path, later_ns
        with suppress(OSError):
            size = sum(path.stat().st_size for path, _ in files)
            for (path, _), (_, next_ns) in pairwise(files):
                old = next_ns < now_ns - self._table.recording_days * _DAY_NS
                if next_ns >= needed_ns or not (old or size > self._table.recording_mb * 1e6):
                    break
                size -= path.stat().st_size
                path.unlink()

    def _files(self) -> list[tuple[Path, int]]:
        """Our files, oldest first, each with the time in its name."""
        found = [(path, _NAME.fullmatch(path.name)) for path in sorted(self.folder.glob("*"))]
        return [
            (path, to_ns(datetime.strptime(name[2], _STAMP).replace(tzinfo=UTC)))
            for path, name in found
            if name
        ]

    def _require_room(self, extra_bytes: int = 0) -> None:
        free = shutil.disk_usage(self._spool.parent).free
        if free - extra_bytes < self._table.reserve_mb * 1e6:
            raise OSError(f"{free / 1e6:,.0f} MB are free, and [store] reserve_mb is kept back")

    def _pause(self, error: OSError) -> None:
        if not self.fault:
            log.error("Measurements are not being recorded: %s", error)
        self.fault = str(error)
        self._drop_writer()

    def _drop_writer(self) -> None:
        for end in (self._writer, self._sink):
            if end is not None:
                with suppress(OSError, pa.ArrowException):
                    end.close()
        self._writer = self._sink = None

    def _rotate(self) -> None:
        self._drop_writer()
        if not self._spool.exists():
            return
        self._require_room(self._spool.stat().st_size)
        make_folder(self.folder)
        # Outside the folder, so that a replay of the folder never meets half a file.
        partial = self._spool.with_suffix(".partial")
        middles, began_ns, tables = [], 0, self._spooled()
        first = list(islice(tables, 1))
        try:
            with pq.ParquetWriter(
                partial,
                # The spool's own, since an earlier process may have had another configuration.
                parquet_schema(any("phase" in table.schema.names for table in first)),
                compression="zstd",
                use_dictionary=KEYS,
                use_byte_stream_split=list(VALUES),
            ) as writer:
                for table in chain(first, tables):
                    writer.write_table(table)
                    began_ns = int(table.schema.metadata.get(_BEGAN, 0))
                    middles.append(int(np.median(table["time"].cast(pa.int64()).to_numpy())))
            if middles:
                last = [int(path.name[:9]) for path, _ in self._files()[-1:]]
                middle_ns = sorted(middles)[len(middles) // 2]
                time = from_ns(max(min(middle_ns, self._now_ns or middle_ns), began_ns, 0))
                name = f"{sum(last) + 1:09d}-{time:{_STAMP}}Z.parquet"
                rename_synced(partial, self.folder / name)
        finally:
            partial.unlink(missing_ok=True)
        self._spool.unlink()
        sync_folder(self._spool.parent)

    def _spooled(self) -> Iterator[pa.Table]:
        batches, rows = [], 0
        with pa.OSFile(str(self._spool)) as source, suppress(OSError, pa.ArrowException):
            # The last batch is cut short if the process died while writing it.
            for batch in pa.ipc.open_stream(source):
                batch.validate(full=True)
                batches.append(batch)
                if (rows := rows + len(batch)) >= _GROUP_ROWS:
                    yield pa.Table.from_batches(batches)
                    batches, rows = [], 0
        if rows:
            yield pa.Table.from_batches(batches)
