"""A folder of results, written as periods clear."""

import csv
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
import pandas as pd

from dlmp.common.text import guard_cell
from dlmp.common.text_files import make_folder, rename_synced, write_whole, writing
from dlmp.common.times import iso
from dlmp.files.run_record import RunRecord
from dlmp.market.clearing import DECIMALS, Clearing

FILES = ("prices.csv", "dispatch.csv", "limits.csv", "run.json")
INPUTS = "inputs.zip"
"""What each period was cleared on. It is written after the others, by those who can."""


class ClearingFiles:
    """The files grow as `*.partial`, and take their names only if the run ends well."""

    def __init__(self, folder: Path, record: RunRecord | None = None) -> None:
        """`record` are written at the end, as they stand then."""
        with writing(folder):
            make_folder(folder)
        *tables, self._record_path = (folder / name for name in FILES)
        self._prices, self._dispatch, self._limits = map(_GrowingTable, tables)
        self._record = record or RunRecord()
        self._ahead: pd.DataFrame | None = None
        """The limits in the last clearing's advisory periods. Earlier ones are not written."""

    def write(self, clearing: Clearing) -> None:
        self._prices.append(clearing.price_table())
        self._dispatch.append(clearing.dispatch_table())
        limits = clearing.limit_table()
        for side in ("lower", "upper"):
            limits[side] = limits[side].where(np.isfinite(limits[side]))
        binding = len(clearing.grid.limits) if clearing.grid else 0
        self._limits.append(limits[:binding])
        self._ahead = limits[binding:]
        self._record.period_minutes = clearing.period.total_seconds() / 60

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is None and self._ahead is not None:
            self._limits.append(self._ahead)
            # An earlier run's would pass for this one's.
            with writing(stale := self._record_path.with_name(INPUTS)):
                stale.unlink(missing_ok=True)
            with write_whole(self._record_path) as file:
                file.write(self._record.model_dump_json(indent=1) + "\n")
            self._limits.finish()
            self._dispatch.finish()
            self._prices.finish()


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Any other table, in the same form."""
    file = _GrowingTable(path)
    file.append(table)
    file.finish()


class _GrowingTable:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._partial = path.with_name(path.name + ".partial")
        self._columns: list[str] = []

    def append(self, table: pd.DataFrame) -> None:
        with writing(self._partial):
            if new := [name for name in table.columns if name not in self._columns]:
                self._widen(new)
            _as_text(table).reindex(columns=self._columns).to_csv(
                self._partial,
                mode="a",
                header=False,
                index=False,
                float_format=f"%.{DECIMALS}f",
                lineterminator="\n",
            )

    def finish(self) -> None:
        if self._columns:
            with writing(self._path):
                rename_synced(self._partial, self._path)

    def _widen(self, new: list[str]) -> None:
        """Add columns: a policy's own first appear after any fallback clearings before it."""
        with write_whole(self._partial) as wider:
            writer = csv.writer(wider, lineterminator="\n")
            writer.writerow(self._columns + new)
            if self._columns:
                with self._partial.open(encoding="utf-8", newline="") as narrow:
                    rows = csv.reader(narrow)
                    next(rows)
                    writer.writerows(row + [""] * len(new) for row in rows)
        self._columns += new


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    text = {}
    for name in table.columns:
        column = table[name]
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            text[name] = column.map({time: iso(time) for time in column.unique()})
        elif not pd.api.types.is_numeric_dtype(column):
            text[name] = column.map(
                {cell: guard_cell(str(cell)) for cell in column.dropna().unique()}
            )
    return table.assign(**text)
