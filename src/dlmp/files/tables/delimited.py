"""Text tables: finds the header among title rows, and splits the rest."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dlmp.common.channel_names import meaning_of
from dlmp.common.errors import InputError
from dlmp.common.text import quoted
from dlmp.common.text_files import decode_blocks
from dlmp.files.tables.cells import matches
from dlmp.files.tables.header import Header, Options, options_for, time_places
from dlmp.files.tables.rows import Rows, Sheet

_SEPARATORS = "\t;|,"
_TITLE_ROWS = 200
_MAX_COLUMNS = 50_000
_COLUMNS_PER_BLOCK, _MOST_BLOCKS = 200, 15
# ENTSO-E names the area behind the last column, and AEMO closes a report with a line of its own.
_CAPTION = re.compile(r"(?i)[a-z]{3}\|.+")
_LAST_LINE = re.compile(r"(?i)```|\W*c\W+end of report")
_TIME_CELL = re.compile(r"\d[\d\-/.:, ]{6}|\d\d?:\d\d|\d\d?[- ][A-Za-z]{3}")


@dataclass(frozen=True)
class _Layout:
    sheet: Sheet
    separator: str
    text: str
    """The header's line, which recurs where files were joined end to end."""


def read_delimited(path: Path, stream: io.BufferedReader, options: Options) -> Iterator[Rows]:
    layout, mend = None, ", or give [recording] encoding"
    blocks = decode_blocks(path, stream, options_for((), options).encoding, mend)
    for line, block in blocks:
        if layout is None:
            lines = block.split("\n", _TITLE_ROWS)
            if all(_ignored(text) for text in lines):
                continue
            layout, skipped = _find_layout(path, line, lines[:_TITLE_ROWS], options)
            line, block = line + skipped, "\n".join(lines[skipped:])
        # Each column of a block has a cost of its own, so a wide table takes longer blocks.
        more = min(len(layout.sheet.header.names) // _COLUMNS_PER_BLOCK, _MOST_BLOCKS)
        block += "".join(text for _, text in islice(blocks, more))
        if block and len(rows := _split(layout, line, block)):
            yield rows


def _ignored(line: str) -> bool:
    return not line.strip(_SEPARATORS + ' "\x1a\xa0') or bool(_LAST_LINE.match(line))


def _cells(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _find_layout(path: Path, first: int, lines: list[str], options: Options) -> tuple[_Layout, int]:
    """The layout, and how many lines come before the rows.

    The header is the last line that names a time column before a row holds a time in it.
    """
    top, separator, places, body = -1, ",", [0], len(lines)
    filled = [k for k, line in enumerate(lines) if not _ignored(line)]
    for k in filled:
        cells = _cells(lines[k], separator)
        if top >= 0 and any(_TIME_CELL.match(cell) for p in places for cell in cells[p : p + 1]):
            body = k
            break
        for mark in sorted(_SEPARATORS, key=lambda mark: -lines[k].count(mark)):
            cells = _cells(lines[k], mark)
            if not 1 < len(cells) <= _MAX_COLUMNS:
                continue
            named = time_places(cells, options)
            units = top >= 0 and all(cells[p].upper() == "UTC" for p in named)
            if named and not units:
                top, separator, places = k, mark, named
                break
    if top < 0:
        return _without_time(path, first, lines, filled, options)
    below = next((k for k in filled if top < k < body < len(lines)), None)
    above = [_cells(line, separator) for line in lines[max(top - 2, 0) : top + 1]]
    under = [] if below is None else _cells(lines[below], separator)
    # A row that holds a number is no part of the header, whatever is wrong with its time.
    if below is None or any(re.match(r"[+-]?[.,]?\d", cell) for cell in under):
        below, under = top, []
    names, start = _names(above, under, places), below + 1
    title = lines[:top]
    if body < len(lines):
        # A separator may end the rows and not the header, or the other way round.
        cells = _cells(lines[body], separator)
        if len(cells) == len(names) + 1 and not cells[-1]:
            names.append("")
        elif len(cells) == len(names) - 1 and (not names[-1] or _CAPTION.fullmatch(names[-1])):
            title.append(names.pop())
    header = Header(f"{path}, line {first + top}", tuple(names), " ".join(title))
    sheet = Sheet(path, header, options, separator=separator)
    return _Layout(sheet, separator, lines[top]), start


def _names(above: list[list[str]], under: list[str], times: list[int]) -> list[str]:
    """One name for each column, from the rows down to the header's, and the one `under` it."""
    *earlier, names = above
    filled = [name for name in names if name]
    if any((meaning := meaning_of(cell)) and meaning.part for cell in under):
        return _grouped(names, under, names, times)
    if len(filled) == len(times) < len(names) and len(earlier) == 2:
        # pandas writes the name of the index below a header of two rows.
        return _grouped(earlier[0], earlier[1], names, times)
    if len(set(filled)) < len(filled) and earlier and sum(map(bool, earlier[-1])) > 1:
        names = _grouped(earlier[-1], names, names, times)
    pairs = zip_longest(names, under[: len(names)], fillvalue="")
    return [f"{name} ({unit.strip('()[]')})" if name and unit else name for name, unit in pairs]


def _grouped(groups: list[str], names: list[str], header: list[str], times: list[int]) -> list[str]:
    """Channels under their devices' names. A merged cell names only its first column."""
    if not len(groups) == len(names) == len(header):
        return header
    groups = ["" if place in times else group for place, group in enumerate(groups)]
    spread: Iterator[str] = accumulate(groups, lambda last, group: group or last)
    return [
        header[place] if place in times else name and f"{group} {name}".strip()
        for place, (group, name) in enumerate(zip(spread, names, strict=True))
    ]


def _without_time(
    path: Path, first: int, lines: list[str], filled: list[int], options: Options
) -> tuple[_Layout, int]:
    """A bare series of times and values, or a table whose first column has no name."""
    top = filled[0] if filled else 0
    where = f"{path}, line {first + top}"
    for mark in _SEPARATORS:
        cells = _cells(lines[top], mark)
        if len(cells) == 2 and _TIME_CELL.match(cells[0]):
            sheet = Sheet(path, Header(where, ("time", "value")), options, separator=mark)
            return _Layout(sheet, mark, ""), top
        if 1 < len(cells) <= _MAX_COLUMNS and not cells[0] and len(filled) > 1:
            header = Header(where, ("time", *cells[1:]))
            if _TIME_CELL.match(lines[filled[1]].lstrip('"')):
                sheet = Sheet(path, header, options, separator=mark)
                return _Layout(sheet, mark, lines[top]), top + 1
    raise InputError(
        f"{where}: neither {quoted(lines[top])} nor a line below is a header with a column 'time': "
        "add one, with commas, semicolons or tabs between names, or give [recording] time_column"
    )


def _split(layout: _Layout, line: int, block: str) -> Rows:
    uneven: list[Any] = []

    def note(row: Any) -> str:
        uneven.append(row)
        return "skip" if _ignored(row.text) or row.text.startswith("#") else "error"

    if layout.text and layout.text in block:
        block = re.sub(f"(?m)^\ufeff?{re.escape(layout.text)}$", "", block)
    data = (block if block.endswith("\n") else block + "\n").encode()
    names = layout.sheet.header.names
    keys = [str(place) for place in range(len(names))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data), column_names=keys),
            pyarrow.csv.ParseOptions(
                delimiter=layout.separator, ignore_empty_lines=True, invalid_row_handler=note
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
        )
    except pa.ArrowInvalid:
        table = None
    # Empty lines are left out at once: under a wide header, each would fill a row of cells.
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    lines = line + np.flatnonzero(np.diff(ends, prepend=-1) > 1)
    if table is None or table.num_rows + len(uneven) != len(lines):
        if not len(lines):
            return Rows(layout.sheet, lines, [])
        raise _shape_error(layout, line, block)
    lines = np.delete(lines, [row.number - 1 for row in uneven])
    columns = [column.combine_chunks() for column in table.columns]
    if (blank := matches(columns[layout.sheet.time_columns[-1]], r"^\s*$")).any():
        for column in columns:
            blank = blank & matches(column, r"^\s*$")
        lines, columns = lines[~blank], [pc.filter(column, ~blank) for column in columns]
    rows = Rows(layout.sheet, lines, columns)
    if not names[-1]:
        why = "is in a column with no name: name it, or write numbers with a decimal point"
        rows.refuse(matches(columns[-1], r"\S"), len(names) - 1, why)
    return rows


def _shape_error(layout: _Layout, first: int, block: str) -> InputError:
    path, width = layout.sheet.path, len(layout.sheet.header.names)
    for line, text in enumerate(block.split("\n"), first):
        where = f"{path}, line {line}: {quoted(text)}"
        try:
            cells = next(csv.reader([text], delimiter=layout.separator, strict=True), [])
        except csv.Error:
            return InputError(f"{where} has a stray quote: close it on this line, or remove it")
        if len(cells) != width and not _ignored(text) and not text.startswith("#"):
            return InputError(
                f"{where} has {len(cells)} cells, and the header {width}: "
                "mend or remove the row, and write numbers with a decimal point"
            )
    return InputError(f"{path}: the rows from line {first} on are not CSV: export the file again")
