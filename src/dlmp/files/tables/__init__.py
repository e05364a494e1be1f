"""Users' tables, CSV or Parquet, streamed in blocks whose cells know where they came from."""

import io
from collections.abc import Iterator
from pathlib import Path

from dlmp.common.errors import InputError
from dlmp.common.text_files import open_bytes
from dlmp.files.tables.delimited import read_delimited
from dlmp.files.tables.header import Options
from dlmp.files.tables.parquet import is_parquet, read_parquet
from dlmp.files.tables.rows import Rows

__all__ = ["Rows", "read_stream", "read_table"]


def read_table(path: Path, options: Options) -> Iterator[Rows]:
    """The rows of a table that has a column of times. There is at least one."""
    with open_bytes(path) as stream:
        empty = True
        for rows in read_stream(path, stream, options):
            empty = False
            yield rows
    if empty:
        raise InputError(f"{path}: there are no rows: give a header and rows below it")


def read_stream(path: Path, stream: io.BufferedReader, options: Options) -> Iterator[Rows]:
    """The rows of a table that is already open. There may be none."""
    if is_parquet(stream):
        return read_parquet(path, options)
    return read_delimited(path, stream, options)
