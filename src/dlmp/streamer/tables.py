"""CSV tables, streamed in blocks whose cells know the lines that they came from."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dlmp.estimators.arrays import Integers, Mask, Reals
from dlmp.market.errors import InputError
from dlmp.streamer.text import Progress, quoted, read_blocks, unguard_cell

_SEPARATORS = ",;\t|"
_MISSING = ["", "NA", "N/A", "#N/A", "NULL", "null"]


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a file, as trimmed text."""

    path: Path
    lines: Integers
    cells: dict[str, pa.Array]

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {message}")

    def refuse(self, bad: Mask, column: str, why: str) -> None:
        """Raise for the first bad row, if there is one."""
        if bad.any():
            raise self._cell_error(int(bad.argmax()), column, why)

    def names(self, column: str) -> tuple[tuple[str, ...], Integers]:
        """The names in a column, and each row's index into them."""
        coded = self.cells[column].dictionary_encode()
        names = tuple(unguard_cell(name) for name in coded.dictionary.to_pylist())
        codes: Integers = coded.indices.to_numpy().astype(np.int64)
        if "" in names:
            self.refuse(codes == names.index(""), column, "is empty: fill it in")
        return names, codes

    def numbers(self, column: str, *, gaps: bool = False) -> Reals:
        """A column of numbers. With `gaps`, one that is missing is NaN and not an error."""
        cells = self.cells[column]
        cells = pc.if_else(pc.is_in(cells, pa.array(_MISSING)), "nan", cells)
        why = "is not a number: write it as 1234.5, with a decimal point and no unit"
        values: Reals = self._cast(cells, pa.float64(), column, why).to_numpy()
        if not gaps:
            self.refuse(~np.isfinite(values), column, "is not a finite number: give one")
        return values

    def times_ns(self, column: str) -> Integers:
        why = "is not an ISO 8601 time with a zone: write it as 2026-06-01T12:00:00Z"
        times = self._cast(self.cells[column], pa.timestamp("ns", "UTC"), column, why)
        values: Integers = times.cast(pa.int64()).to_numpy()
        return values

    def _cast(self, cells: pa.Array, kind: pa.DataType, column: str, why: str) -> pa.Array:
        try:
            return cells.cast(kind)
        except pa.ArrowInvalid:
            low, high = 0, len(cells)
        # Arrow does not say which cell failed, so halve the range until one is left.
        while high - low > 1:
            middle = (low + high) // 2
            try:
                cells[low:middle].cast(kind)
                low = middle
            except pa.ArrowInvalid:
                high = middle
        raise self._cell_error(low, column, why)

    def _cell_error(self, row: int, column: str, why: str) -> InputError:
        return self.error(row, f"{column} {quoted(self.cells[column][row].as_py())} {why}")


@dataclass(frozen=True)
class _Header:
    separator: str
    width: int
    places: dict[str, int]


def read_table(
    path: Path, columns: Sequence[str], progress: Progress | None = None
) -> Iterator[Rows]:
    """The named columns of a CSV file. Other columns and blank rows are passed over."""
    header, empty = None, True
    for line, block in read_blocks(path, progress):
        while header is None and block:
            first, _, block = block.partition("\n")
            if not _blank(first):
                header = _read_header(f"{path}, line {line}", first, columns)
            line += 1
        if header and block:
            rows = _split(path, line, block, header)
            if len(rows.lines):
                empty = False
                yield rows
    if empty:
        raise InputError(f"{path}: there are no rows: give a table of {','.join(columns)}")


def _blank(line: str) -> bool:
    return not line.strip(_SEPARATORS + ' "\x1a')


def _read_header(where: str, line: str, columns: Sequence[str]) -> _Header:
    separator = max(_SEPARATORS, key=line.count)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = []
    names = [cell.strip().casefold() for cell in cells]
    for column in columns:
        if column not in names:
            raise InputError(
                f"{where}: the header {quoted(line)} has no column {column!r}: "
                f"start the file with the line {','.join(columns)}"
            )
        if names.count(column) > 1:
            raise InputError(f"{where}: two columns are named {column!r}: remove one")
    return _Header(separator, len(names), {column: names.index(column) for column in columns})


def _split(path: Path, line: int, block: str, header: _Header) -> Rows:
    uneven: list[Any] = []

    def note(row: Any) -> str:
        uneven.append(row)
        return "skip" if _blank(row.text) else "error"

    data = (block if block.endswith("\n") else block + "\n").encode()
    names = [str(place) for place in range(header.width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data), column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=header.separator, ignore_empty_lines=False, invalid_row_handler=note
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        table = None
    lines = np.arange(line, line + data.count(b"\n"), dtype=np.int64)
    if table is None or table.num_rows + len(uneven) != len(lines):
        raise _shape_error(path, line, block, header)
    lines = np.delete(lines, [row.number - 1 for row in uneven])
    cells = {
        column: pc.utf8_trim_whitespace(table.column(place).combine_chunks())
        for column, place in header.places.items()
    }
    filled = np.any([pc.binary_length(text).to_numpy() > 0 for text in cells.values()], axis=0)
    if not filled.all():
        lines, cells = lines[filled], {name: text.filter(filled) for name, text in cells.items()}
    return Rows(path, lines, cells)


def _shape_error(path: Path, first: int, block: str, header: _Header) -> InputError:
    for line, text in enumerate(block.split("\n"), first):
        where = f"{path}, line {line}: {quoted(text)}"
        try:
            cells = next(csv.reader([text], delimiter=header.separator, strict=True), [])
        except csv.Error:
            return InputError(f"{where} has a stray quote: close it on this line, or remove it")
        if len(cells) != header.width and not _blank(text):
            return InputError(
                f"{where} has {len(cells)} cells, and the header {header.width}: "
                "mend or remove the row, and write numbers with a decimal point"
            )
    return InputError(f"{path}: the rows from line {first} on are not CSV: export the file again")
