"""DataFrames in the place of users' files. They pass through the same readers and checks."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dlmp.common.errors import InputError
from dlmp.common.text import quoted, unguard_cell
from dlmp.common.text_files import writing

Table: TypeAlias = "str | PathLike[str] | pd.DataFrame | pd.Series[float]"
_TEXTS = ("kind", "account", "source", "other_source", "quality", "gap")


class FrameFiles:
    """Keeps each DataFrame as a Parquet file, at most for as long as it lives itself."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._remove: Callable[[], object] = lambda: None

    def path(self, table: Table, name: str, column: str = "") -> Path:
        """`name` is the argument's, for messages. `column` is what a Series holds, if one may."""
        if isinstance(table, str | PathLike):
            return Path(table)
        if isinstance(table, pd.Series) and column:
            table = table.to_frame(column)
        if not isinstance(table, pd.DataFrame):
            raise InputError(f"{name} is a {type(table).__name__}: give a path or a DataFrame")
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="dlmp-"))
            self._remove = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        with writing(path := self._folder / name):
            pq.write_table(_arrow(table, name), path)
        return path

    @contextmanager
    def using(self, last: bool = True) -> Iterator[None]:
        """An error names the argument, and not its file. The files go after the `last` use."""
        try:
            yield
        except InputError as error:
            if self._folder is None:
                raise
            raise InputError(str(error).replace(f"{self._folder}{os.sep}", "")) from None
        finally:
            if last:
                self._remove()


def _arrow(frame: pd.DataFrame, name: str) -> pa.Table:
    """An index counts as columns where it has names, or is of times."""
    if frame.empty:
        raise InputError(f"{name}: there are no rows: give some, or leave it out")
    index, columns = frame.index, [(str(key), column) for key, column in frame.items()]
    for level, key in enumerate(index.names):
        values = index.get_level_values(level)
        key = key or ("time" if isinstance(values, pd.DatetimeIndex) else None)
        if key is not None and key not in frame.columns:
            columns.insert(0, (str(key), values.to_series()))
    arrays = {}
    for key, column in columns:
        if key in arrays:
            raise InputError(f"{name}: two columns are named {quoted(key)}: drop one")
        try:
            arrays[key] = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            # Cells of several types, as a spreadsheet gives, are read as its text would be.
            arrays[key] = pa.array(column.map(str, na_action="ignore"), from_pandas=True)
    return pa.table(arrays)


def read_result(path: Path) -> pd.DataFrame:
    """One of a settlement's tables, with names as text even if they look like numbers."""
    table = pd.read_csv(path, converters=dict.fromkeys(_TEXTS, unguard_cell))
    if "period_start" in table:
        table["period_start"] = pd.to_datetime(table["period_start"], utc=True)
    return table
