"""Price and forecast files, in the units and shapes that people have them in."""

import re
from collections.abc import Iterator

import numpy as np

from dlmp.estimators.arrays import Complexes, Integers, Reals
from dlmp.market.errors import InputError
from dlmp.streamer.channels.names import Meaning, meaning_of, split_unit, words
from dlmp.streamer.channels.wiring import UNITS
from dlmp.streamer.tables.rows import Rows
from dlmp.streamer.text import folded, listed, quoted

_PRICE = re.compile(r"(?:spot |wholesale |day ahead )?(?:price|lmp)( .*wh)?")
_PER_ENERGY = re.compile(r"(?:(.*?) ?(?:per)? ?)([mk])wh")
_CENTS = (
    "c",
    "ct",
    "cent",
    "cents",
    "p",
    "pence",
    "øre",
    "öre",
    "ore",
    "eurct",
    "usc",
    "eurocent",
    "centimes",
    "rp",
    "gbx",
)


def price_column(rows: Rows) -> Reals:
    """Prices per MWh, whatever unit the header names."""
    header = rows.sheet.header
    found = {k: m for k, name in enumerate(header.names) if (m := _PRICE.fullmatch(words(name)))}
    if len(found) > 1:
        names = listed(header.names[k] for k in found)
        raise InputError(f"{header.where}: several columns hold a price ({names}): keep one")
    place = next(iter(found)) if found else header.require("price", "value")
    stated = (found[place][1] or "" if found else "") + split_unit(header.names[place])[1]
    if not stated and (column := header.find("unit", "units")) is not None:
        units, codes = rows.names(column)
        factors: Reals = np.array([_to_mwh(header.where, unit) for unit in units])[codes]
        return rows.numbers(place) * factors
    if not stated and "kwh" in folded(header.title):
        raise InputError(
            f"{header.where}: the title speaks of kWh, and prices are read per MWh: state the "
            "unit in the column's name, as in price (EUR/kWh)"
        )
    return rows.numbers(place) * _to_mwh(header.where, stated)


def _to_mwh(where: str, stated: str) -> float:
    unit = words(stated.replace("¢", " ct ")) if stated.strip("-") else "mwh"
    if not (per := _PER_ENERGY.fullmatch(unit)):
        raise InputError(
            f"{where}: the price's unit {quoted(stated)} is not known: write it as "
            "price (EUR/MWh), price (USD/kWh) or price (ct/kWh)"
        )
    cents = set(per[1].split()) & set(_CENTS)
    return (1000 if per[2] == "k" else 1) / (100 if cents else 1)


def forecast_rows(rows: Rows) -> Iterator[tuple[list[str], Integers, Complexes]]:
    """Names, the rows that they are in, and their MW + j MVAr, from a long or a wide table."""
    header = rows.sheet.header
    columns: dict[str, dict[str, tuple[int, float]]] = {}
    for place, label in enumerate(header.names):
        if found := _power(label):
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
