"""A block of a table's rows, and its columns as times, names and numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.common.errors import InputError
from dlmp.common.text import quoted, unguard_cell
from dlmp.files.tables.cells import BadCell, as_text, is_text
from dlmp.files.tables.header import Header, Options, options_for
from dlmp.files.tables.numbers import NumberParser
from dlmp.files.tables.timestamps import TimestampParser


class Sheet:
    """What all rows of a file share: its header, and its parsers of times and numbers."""

    def __init__(
        self,
        path: Path,
        header: Header,
        options: Options,
        *,
        converted: bool = False,
        separator: str = ",",
    ) -> None:
        self.path, self.header = path, header
        options = options_for(header.names, options)
        self.converted = converted
        """True of frames that dlmp wrote, to which `[[device]]` has been applied."""
        self.time_columns = header.time_columns(options)
        self.zone_column = header.zone_column()
        names = [header.names[place] for place in reversed(self.time_columns)]
        self.stamps = TimestampParser(names, options, header.title)
        self.numbers = NumberParser(options.decimal, separator)


@dataclass(frozen=True, eq=False)
class Rows:
    """A block of rows, whose errors name the file, the line and the column."""

    sheet: Sheet
    lines: Integers | range
    """Each row's line in a text file, or its number in a Parquet file."""
    columns: Sequence[pa.Array]
    word: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Integers) -> "Rows":
        lines = self.lines
        own = rows + lines.start if isinstance(lines, range) else lines[rows]
        return Rows(self.sheet, own, [column.take(rows) for column in self.columns], self.word)

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.sheet.path}, {self.word} {self.lines[row]}: {message}")

    def refuse(self, bad: Mask, place: int, why: str) -> None:
        """Raise for the first bad row, if there is one."""
        if bad.any():
            raise self.cell_error(place, BadCell(int(bad.argmax()), why))

    def names(self, place: int, *, blanks: bool = False) -> tuple[tuple[str, ...], Integers]:
        """The names in a column, and each row's index into them. A name may repeat."""
        coded = self.columns[place]
        try:
            if not pa.types.is_dictionary(coded.type) or coded.null_count:
                coded = as_text(coded).dictionary_encode()
            names = tuple(unguard_cell(name) for name in as_text(coded.dictionary).to_pylist())
        except BadCell as bad:
            raise self.cell_error(place, bad) from None
        codes: Integers = coded.indices.to_numpy().astype(np.int64)
        if "" in names and not blanks:
            self.refuse(
                np.array([not name for name in names])[codes], place, "is empty: fill it in"
            )
        return names, codes

    def numbers(self, place: int, *, gaps: bool = False) -> Reals:
        """A column of numbers. With `gaps`, one that is missing is NaN and not an error."""
        try:
            values = self.sheet.numbers.read(self.columns[place], self.columns)
        except BadCell as bad:
            raise self.cell_error(place, bad) from None
        if not gaps:
            self.refuse(~np.isfinite(values), place, "is not a finite number: give one")
        return values

    def parts(self, place: int, tag: str = "") -> dict[str, Reals]:
        """Numbers with gaps: under `re` and `im`, or `mag` and `ang`, if they are complex."""
        try:
            return self.sheet.numbers.read_parts((place, tag), self.columns[place], self.columns)
        except BadCell as bad:
            raise self.cell_error(place, bad) from None

    @property
    def zones(self) -> pa.Array | None:
        return None if (place := self.sheet.zone_column) is None else self.columns[place]

    def dated(self, cells: pa.Array) -> pa.Array:
        """Times of day with their rows' dates, where the table has a column of those."""
        dates = self.sheet.time_columns[:-1]
        if not (dates and (is_text(cells) or pa.types.is_time(cells.type))):
            return cells
        text = as_text(cells)
        dated = pc.binary_join_element_wise(as_text(self.columns[dates[0]]), text, " ")
        return pc.if_else(pc.match_substring_regex(text, r"^\d\d?:"), dated, text)

    def times_ns(self) -> Integers:
        place = self.sheet.time_columns[-1]
        cells = self.columns[place]
        try:
            cells = self.dated(cells)
            return self.sheet.stamps.read(cells, self.zones)
        except BadCell as bad:
            raise self.cell_error(place, bad, cells) from None

    def cell_error(self, place: int, bad: BadCell, cells: pa.Array | None = None) -> InputError:
        cell = (self.columns[place] if cells is None else cells)[bad.row : bad.row + 1]
        try:
            shown = quoted(as_text(cell)[0].as_py())
        except BadCell:
            shown = "here"
        return self.error(bad.row, f"{self.sheet.header.names[place][:60]} {shown} {bad.why}")
