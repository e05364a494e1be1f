"""Price and forecast files, in the units and shapes that people have them in."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.channel_names import UNITS, Meaning, meaning_of, split_unit, words
from dlmp.common.errors import InputError
from dlmp.common.text import folded, listed, quoted
from dlmp.common.times import SECOND_NS
from dlmp.files.tables.cells import BadCell, is_text
from dlmp.files.tables.price_units import PriceUnit, price_unit
from dlmp.files.tables.quality import bad_quality_rows, quality_columns
from dlmp.files.tables.rows import Rows

_PRICE = re.compile(r"(?:spot |wholesale |day ahead )?(?:price|lmp)( .*wh)?")
_UNIT_COLUMN = re.compile(
    r"(?:price |lmp |value )?(?:units?|uom|units? of measure(?:ment)?|currency(?: code| unit)?)"
)
_CENTS = re.compile(r"(?i)¢|\b(?:(?:euro)?cents?|cts?|pence|[øö]re|rappen|paise)\b")
_LIKE_A_UNIT = re.compile(r"(?i).{0,24}(?<![a-z])[kmg]?wh")
_ENDING = re.compile(r"(?i)(?<![a-z])(?:(?:hour|period|interval)?end(?:ing|time)?|he)(?![a-z])")
_ENDING_TITLE = re.compile(r"(?i)(?:hour|period|interval)[ _-]end(?:ing)?\b(?!\W*\d)")
_UNKNOWN = "is not known: write it as EUR/MWh, USD/kWh or ct/kWh"


def price_column(rows: Rows) -> Reals:
    """Prices per MWh, whatever unit the header or a column names."""
    header = rows.sheet.header
    found = [k for k, name in enumerate(header.names) if _PRICE.fullmatch(words(name))]
    if len(found) > 1:
        names = listed(header.names[k] for k in found)
        raise InputError(f"{header.where}: several columns hold a price ({names}): keep one")
    place = found[0] if found else header.require("price", "value")
    _require_sound(rows)
    _refuse_early_ends(rows)
    stated = np.tile(np.array(_header_unit(rows, place), float), (len(rows), 1))
    others = [k for k in range(len(header.names)) if k not in (place, *rows.sheet.time_columns)]
    named = [k for k in others if _UNIT_COLUMN.fullmatch(words(header.names[k]))]
    for column in named:
        cells, codes = rows.names(column, blanks=not np.isnan(stated[:, 1]).any())
        units = [price_unit(cell) for cell in cells]
        rows.refuse(np.array([unit is None for unit in units])[codes], column, _UNKNOWN)
        own = np.array([unit or (None, None) for unit in units], float)[codes]
        rows.refuse((abs(own - stated) > 0).any(axis=1), column, "is not the unit stated before it")
        stated = np.where(np.isnan(own), stated, own)
    no_money, no_energy = np.isnan(stated).any(axis=0)
    small = "kwh" in folded(header.title) or (stated[:, 0] < 1).any()
    if (no_energy and small) or (no_money and _CENTS.search(header.title)):
        speaker = "title" if header.title.strip() else "file"
        raise InputError(
            f"{header.where}: the {speaker} speaks of kWh or cents, and prices are read per MWh: "
            "state the unit in the column's name, as in price (EUR/kWh) or price (ct/kWh)"
        )
    stated = np.nan_to_num(stated, nan=1.0)
    for column in others:
        if column not in named and is_text(rows.columns[column]):
            _refuse_other_unit(rows, column, stated)
    return np.asarray(rows.numbers(place) * (stated[:, 0] / stated[:, 1]))


def _header_unit(rows: Rows, place: int) -> PriceUnit:
    header = rows.sheet.header
    name, bracketed = split_unit(unicodedata.normalize("NFKC", header.names[place]))
    # As it is written: GBp is not GBP.
    stated = re.split(r"(?i)price|lmp|value", name, maxsplit=1)[-1].strip(" *") + bracketed
    unit = price_unit(stated)
    if unit is None or (unit.money and not unit.mwh and bracketed):
        raise InputError(f"{header.where}: the price's unit {quoted(stated)} {_UNKNOWN}")
    return unit


def _refuse_other_unit(rows: Rows, column: int, stated: Reals) -> None:
    """Refuse another unit in an unnamed column: it may or may not be the price's."""
    cells, codes = rows.names(column, blanks=True)
    units = np.full((len(cells), 2), np.nan)
    for code, cell in enumerate(cells):
        if _LIKE_A_UNIT.fullmatch(cell) or (_CENTS.fullmatch(cell) and not cell.isupper()):
            units[code] = np.array(price_unit(cell) or (0, 0), float)
    rows.refuse(
        (abs(units[codes] - stated) > 0).any(axis=1),
        column,
        "is another unit than the price is read in: name the column 'unit' if it is the price's, "
        "or else remove it",
    )


def _refuse_early_ends(rows: Rows) -> None:
    """Refuse a period that ends before the next row, until which its price would hold."""
    sheet = rows.sheet
    place = sheet.header.find("end", "end_time", "time_end", "period_end", "interval_end", "to")
    if place is None or place in sheet.time_columns:
        return
    zones = None if sheet.zone_column is None else rows.columns[sheet.zone_column]
    try:
        ends = sheet.stamps.read(rows.columns[place], zones)
    except BadCell:
        return
    times = rows.times_ns()
    starts = np.unique(times)
    following = starts[np.minimum(starts.searchsorted(times, "right"), len(starts) - 1)]
    # An end may be written as its period's last minute.
    early = ends < following - 60 * SECOND_NS
    rows.refuse(early, place, "comes before the next row's start: add a price for the gap")


def _require_sound(rows: Rows) -> None:
    """Refuse times that end their periods, and rows that are marked as bad."""
    header = rows.sheet.header
    names = [header.names[place] for place in rows.sheet.time_columns]
    if any(map(_ENDING.search, names)) or _ENDING_TITLE.search(header.title):
        raise InputError(
            f"{header.where}: the times in {listed(names)} are said to end their periods, and "
            "are read as starts: give each period's start, in a column 'time'"
        )
    for place in quality_columns(header):
        if (doubted := bad_quality_rows(rows, [place])) is not None:
            rows.refuse(doubted, place, "marks the row as unsound: mend or remove the row")


def forecast_rows(rows: Rows) -> Iterator[tuple[list[str], Integers, Complexes]]:
    """Names, the rows that they are in, and their MW + j MVAr, from a long or a wide table."""
    header = rows.sheet.header
    _require_sound(rows)
    marks = quality_columns(header)
    columns: dict[str, dict[str, tuple[int, float]]] = {}
    for place, label in enumerate(header.names):
        if place not in marks and (found := _power(label)):
            name, meaning = found
            if meaning.quantity in columns.setdefault(name, {}):
                raise InputError(f"{header.where}: two columns hold {quoted(label)}: remove one")
            columns[name][meaning.quantity] = place, _to_mega(header.where, label, meaning)
    wide = bool(columns) and "" not in columns and header.find("name") is None
    for name, own in columns.items() if wide else [("", columns.get("", {}))]:
        for quantity, column in (("p", "p_mw"), ("q", "q_mvar")):
            if quantity not in own:
                raise InputError(
                    f"{header.where}: there is no column {f'{name} {column}'.strip()!r} among "
                    f"{listed(header.names)}: give time,name,p_mw,q_mvar"
                )
        p, q = (rows.numbers(own[key][0], gaps=wide) * own[key][1] for key in "pq")
        if wide:
            kept = np.flatnonzero(~(np.isnan(p) & np.isnan(q)))
            for key in "pq":
                rows.take(kept).numbers(own[key][0])
            yield [name] * len(kept), kept, p[kept] + 1j * q[kept]
        else:
            names, codes = rows.names(header.require("name", "bus"))
            yield [names[code] for code in codes.tolist()], np.arange(len(rows)), p + 1j * q


def _power(label: str) -> tuple[str, Meaning] | None:
    """`7.p_kw` as bus 7's active power."""
    text = split_unit(label)[0]
    joints = [(m.start(), m.end()) for m in re.finditer(r"[\s_.:/]+", text[:400])]
    for end, start in [(0, 0), *joints]:
        meaning = meaning_of(text[start:])
        if meaning and meaning.quantity in "pq" and not meaning.phase:
            return text[:end], meaning
    return None


def _to_mega(where: str, label: str, meaning: Meaning) -> float:
    table = UNITS[meaning.quantity]
    units = {meaning.unit, folded(split_unit(label)[1])} - {"", "-"}
    if len(units) != 1 or (unit := units.pop()) not in table:
        raise InputError(
            f"{where}: the unit of {quoted(label)} is not clear: name the columns p_mw and "
            "q_mvar, or p_kw and q_kvar"
        )
    return table[unit] / 1e6
