"""Forecast files in the shapes that people have them in, and the checks that prices share."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from dlmp.common.arrays import Complexes, Integers
from dlmp.common.channel_names import UNITS, Meaning, meaning_of, split_unit
from dlmp.common.errors import InputError
from dlmp.common.text import folded, listed, quoted
from dlmp.files.tables.quality import bad_quality_rows, quality_columns
from dlmp.files.tables.rows import Rows

_ENDING = re.compile(r"(?i)(?<![a-z])(?:(?:hour|period|interval)?end(?:ing|time)?|he)(?![a-z])")
ENDING_TITLE = re.compile(
    r"(?i)(?:(?:hour|period|interval)[ _-]end(?:ing)?|hour[ _-]ended"
    r"|\bend of (?:the |each |their )?(?:hour|interval)s?|\bend of each period)\b(?!\W*\d)"
)


def said_to_end(name: str) -> bool:
    """Whether a column's name says that its times end their periods."""
    return bool(_ENDING.search(name))


def require_sound(rows: Rows) -> None:
    """Refuse rows that are marked as bad."""
    for place in quality_columns(rows.sheet.header):
        if (doubted := bad_quality_rows(rows, [place], by_contrast=False)) is not None:
            rows.refuse(doubted, place, "marks the row as unsound: mend or remove the row")


def forecast_rows(
    rows: Rows, active_only: Callable[[str], bool] = lambda name: False
) -> Iterator[tuple[list[str], Integers, Complexes]]:
    """Names, the rows that they are in, and their MW + j MVAr, from a long or a wide table."""
    header = rows.sheet.header
    times = [header.names[place] for place in rows.sheet.time_columns]
    if any(map(said_to_end, times)) or ENDING_TITLE.search(header.title):
        raise InputError(
            f"{header.where}: the times in {listed(times)} are said to end their periods, and "
            "are read as starts: give each period's start, in a column 'time'"
        )
    require_sound(rows)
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
        names, codes = [name], np.zeros(len(rows), np.int64)
        if not wide and "p" in own:
            labels, codes = rows.names(header.require("name", "bus"))
            names = list(labels)
        needs_q = ~np.array(list(map(active_only, names)), bool)[codes]
        for quantity, column in (("p", "p_mw"), ("q", "q_mvar")):
            if quantity not in own and (quantity == "p" or needs_q.any()):
                raise InputError(
                    f"{header.where}: there is no column {f'{name} {column}'.strip()!r} among "
                    f"{listed(header.names)}: give time,name,p_mw,q_mvar"
                )
        p, q = rows.numbers(own["p"][0], gaps=wide) * own["p"][1], np.full(len(rows), np.nan)
        if "q" in own:
            q = rows.numbers(own["q"][0], gaps=wide or not needs_q.all()) * own["q"][1]
        given = ~(np.isnan(p) & np.isnan(q))
        for key, lacking in (("p", np.isnan(p)), ("q", np.isnan(q) & needs_q)):
            if (lacking & given).any():
                rows.take(np.flatnonzero(lacking & given)).numbers(own[key][0])
        kept = np.flatnonzero(given)
        yield [names[k] for k in codes[kept].tolist()], kept, (p + 1j * np.nan_to_num(q))[kept]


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
