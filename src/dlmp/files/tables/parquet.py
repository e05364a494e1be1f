"""Parquet tables."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dlmp.common.errors import InputError
from dlmp.common.text import quoted
from dlmp.config.field import RecordingTable
from dlmp.files.tables.cells import is_text
from dlmp.files.tables.header import Header, Options
from dlmp.files.tables.rows import Rows, Sheet

VERSION_KEY = b"dlmp.recording.version"
VERSION = 1
_BATCH_CELLS = 6 << 16


def is_parquet(stream: io.BufferedReader) -> bool:
    return stream.peek(4).startswith(b"PAR1")


def read_parquet(path: Path, options: Options, *, only_times: bool = False) -> Iterator[Rows]:
    """The rows in blocks. `only_times` gives the same blocks, with other columns unread."""
    with _reading(path), pa.OSFile(str(path)) as disk:
        metadata = pq.read_metadata(disk)
        schema = metadata.schema.to_arrow_schema()
        converted = _check_version(path, (metadata.metadata or {}) | (schema.metadata or {}))
        if converted:
            options = RecordingTable(time_zone="UTC")
        empty = schema.empty_table().flatten()
        header = Header(str(path), tuple(empty.column_names))
        sheet = Sheet(path, header, options, converted=converted)
        places = (*sheet.time_columns, sheet.zone_column)
        times = [header.names[place] for place in places if place is not None]
        texts = [name for name in schema.names if is_text(schema.field(name)) and name not in times]
        file = pq.ParquetFile(disk, metadata=metadata, read_dictionary=texts, pre_buffer=False)
        size, row = max(_BATCH_CELLS // len(header.names), 256), 1
        for group in range(metadata.num_row_groups):
            wanted = times if only_times else None
            for batch in file.iter_batches(size, [group], wanted, use_threads=False):
                if only_times:
                    columns = [batch[name] if name in times else None for name in header.names]
                else:
                    columns = [leaf for column in batch.columns for leaf in _leaves(column)]
                for column in columns:
                    # A damaged dictionary would be indexed out of its bounds.
                    if column is not None and pa.types.is_dictionary(column.type):
                        column.validate(full=True)
                if len(batch):
                    yield Rows(sheet, range(row, row + len(batch)), columns, "row")
                row += len(batch)


def _leaves(column: pa.Array) -> list[pa.Array]:
    return list(column.flatten()) if pa.types.is_struct(column.type) else [column]


def _check_version(path: Path, metadata: dict[bytes, bytes]) -> bool:
    """Whether dlmp wrote the file."""
    version = metadata.get(VERSION_KEY)
    if version not in (None, str(VERSION).encode()):
        raise InputError(
            f"{path}: the recording's version is {quoted(version.decode(errors='replace'))}, and "
            f"this dlmp reads version {VERSION}: upgrade dlmp"
        )
    return version is not None


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError, KeyError) as error:
        raise InputError(
            f"{path}: this Parquet file is unfinished, damaged or packed ({quoted(str(error))}): "
            "give the whole file, unpacked, or leave it out"
        ) from None
