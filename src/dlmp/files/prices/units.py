"""The units of prices. One that is not known is never taken for a whole currency."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.channel_names import split_unit, words
from dlmp.common.errors import InputError
from dlmp.common.text import folded, quoted
from dlmp.files.tables.cells import is_text
from dlmp.files.tables.rows import Rows

_CODES = (
    "aed|all|ars|aud|bam|bdt|bgn|brl|cad|chf|clp|cny|cop|czk|dkk|egp|eur|gbp|gel|ghs|hkd|hrk|huf|"
    "idr|ils|inr|isk|jpy|kes|krw|kzt|lkr|mad|mdl|mkd|mxn|myr|ngn|nok|nzd|pen|php|pkr|pln|qar|rmb|"
    "ron|rsd|rub|sar|sek|sgd|thb|try|twd|uah|usd|uyu|vnd|zar"
)
_NAMES = (
    "(?:euro|dollar|pound|franc|rupee|peso)s?|kr|kron(?:e|er|a|or)|yen|yuan|won|rand|rs|zł|kč|ft|"
    "lei|franken"
)
_WHOLE = rf"(?:{_CODES}|{_NAMES}|(?:us|au?|ca|nz|sg?|hk|r)?[$€£¥₹₩₺₽₴₪₱₦฿₫]|us)"
_CENTS = r"(?:¢|c|cts?|cents?|centimes?|centavos?|p|pence|øre|öre|ore|rappen|pais[ae]|snt|gbx)"
_MONEY = re.compile(rf"(?P<whole>{_WHOLE})|{_WHOLE}?{_CENTS}|{_CENTS}{_WHOLE}")
# C$ may be Canada's, P a peso, and some markets write hundredths as USd.
_TWO_WAYS = re.compile(rf"[Cc]\$|P|(?=[A-Z]{{2}}[a-z]$)(?i:{_CODES})")
_PER_ENERGY = re.compile(r"(?i)(.*?)(?:per)?/?([mk])whr?")
_UNIT_COLUMN = re.compile(
    r"(?:price |lmp |value )?(?:units?|uom|units? of measure(?:ment)?|currency(?: code| unit)?)"
)
_SAYS_CENTS = re.compile(r"(?i)¢|\b(?:(?:euro)?cents?|cts?|pence|[øö]re|rappen|paise)\b")
_LIKE_A_UNIT = re.compile(r"(?i).{0,24}(?<![a-z])[kmg]?wh")
_UNKNOWN = "is not known: write it as EUR/MWh, USD/kWh or ct/kWh"
_KEY = 'give [substation] price_unit, as in price_unit = "ct/kWh"'


class PriceUnit(NamedTuple):
    """A price's money and energy units. Each is None where the text does not say."""

    money: float | None
    """In whole units of the currency."""
    mwh: float | None


def price_unit(text: str) -> PriceUnit | None:
    """What `ct/kWh`, `EUR` or `per MWh` says. None if it is not known."""
    text = re.sub(r"(?i)^[\s_]*in[\s_]", "", unicodedata.normalize("NFKC", text[:100]))
    text, mwh = re.sub(r"[\s_.:,-]", "", text), None
    if per := _PER_ENERGY.fullmatch(text):
        text, mwh = per[1], 1e-3 if per[2] in "kK" else 1.0
    if not text:
        return PriceUnit(None, mwh)
    if text == "GBp":
        return PriceUnit(0.01, mwh)
    if _TWO_WAYS.fullmatch(text) or not (found := _MONEY.fullmatch(text.casefold())):
        return None
    return PriceUnit(1.0 if found["whole"] else 0.01, mwh)


def to_per_mwh(rows: Rows, place: int, setting: str | None, *, usual: bool) -> Reals:
    """Each row's factor to a price per MWh, by the setting, the header and columns of units.

    `usual` is true of an operator's files, where a currency alone is per MWh.
    """
    header = rows.sheet.header
    stated = np.tile(_stated_unit(rows, place, setting, usual), (len(rows), 1))
    others = [k for k in range(len(header.names)) if k not in (place, *rows.sheet.time_columns)]
    named = [k for k in others if _UNIT_COLUMN.fullmatch(words(header.names[k]))]
    for column in named:
        cells, codes = rows.names(column, blanks=usual or not np.isnan(stated[:, 1]).any())
        units = [price_unit(cell) for cell in cells]
        if not setting:
            rows.refuse(np.array([unit is None for unit in units])[codes], column, _UNKNOWN)
        own = np.array([unit or (None, None) for unit in units], float)[codes]
        rows.refuse((abs(own - stated) > 0).any(axis=1), column, "is not the unit stated before it")
        stated = np.where(np.isnan(own), stated, own)
    no_money, no_energy = (own.any() for own in np.isnan(stated).T)
    small = "kwh" in folded(header.title) or (stated[:, 0] < 1).any()
    if (no_energy and small) or (no_money and _SAYS_CENTS.search(header.title)):
        speaker = "title" if header.title.strip() else "file"
        raise InputError(
            f"{header.where}: the {speaker} speaks of kWh or cents, and prices are read per MWh: "
            f"state the unit in the column's name, as in price (EUR/kWh), or {_KEY}"
        )
    stated = np.nan_to_num(stated, nan=1.0)
    for column in others:
        if not setting and column not in named and is_text(rows.columns[column]):
            _refuse_other_unit(rows, column, stated)
    return np.asarray(stated[:, 0] / stated[:, 1])


def _stated_unit(rows: Rows, place: int, setting: str | None, usual: bool) -> Reals:
    """The money and the energy that the setting and the column's name agree on, or NaN."""
    header = rows.sheet.header
    label = unicodedata.normalize("NFKC", header.names[place])
    name, bracketed = split_unit(label)
    # As it is written: GBp is not GBP.
    suffix = re.split(r"(?i)price|lmp|value", name)[-1].strip(" *")
    if inner := re.search(r"[(\[]([^()\[\]]*(?i:wh)r?)[)\]]", name):
        suffix = inner[1]
    if not (
        price_unit(suffix) or re.search("(?i)[kmg]wh", suffix) or _SAYS_CENTS.search(words(suffix))
    ):
        suffix = ""
    unit = price_unit(suffix + bracketed)
    if setting is None:
        if unit is None or (unit.money and not unit.mwh and bracketed and not usual):
            shown = quoted(suffix + bracketed)
            raise InputError(f"{header.where}: the price's unit {shown} {_UNKNOWN}, or {_KEY}")
        return np.array(unit, float)
    if (given := price_unit(setting)) is None or None in given:
        raise InputError(f"{rows.sheet.path}: [substation] price_unit {quoted(setting)} {_UNKNOWN}")
    if unit and any(own not in (None, other) for own, other in zip(unit, given, strict=True)):
        raise InputError(
            f"{header.where}: {quoted(label)} is not in [substation] price_unit "
            f"{quoted(setting)}: mend or remove that key"
        )
    return np.array(given, float)


def _refuse_other_unit(rows: Rows, column: int, stated: Reals) -> None:
    """Refuse another unit in an unnamed column: it may or may not be the price's."""
    cells, codes = rows.names(column, blanks=True)
    units = np.full((len(cells), 2), np.nan)
    for code, cell in enumerate(cells):
        if _LIKE_A_UNIT.fullmatch(cell) or (_SAYS_CENTS.fullmatch(cell) and not cell.isupper()):
            units[code] = np.array(price_unit(cell) or (0, 0), float)
    rows.refuse(
        (abs(units[codes] - stated) > 0).any(axis=1),
        column,
        "is another unit than the price is read in: name the column 'unit' if it is the price's, "
        f"or else {_KEY}",
    )
