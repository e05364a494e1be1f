"""The columns in which a historian marks values as bad."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dlmp.common.arrays import Mask
from dlmp.common.channel_names import words
from dlmp.files.tables.header import Header
from dlmp.files.tables.numbers import STATE_WORD
from dlmp.files.tables.rows import Rows


class _Kind(NamedTuple):
    name: str
    """The words that name such a column, as a pattern."""
    bad: bool | None
    """The truth value that marks a row as bad, if the name tells."""
    coded: bool = False
    """Whether it may hold codes, among which 0 and 1 are no truth values."""
    vague: bool = False
    """Whether the name may as well speak of some plant."""


# The first that fits decides, so `quality_bad` is true where it is bad.
_KINDS = (
    _Kind("bad|invalid|questionable|suspect|uncertain|substituted|stale|not (?:good|valid)", True),
    _Kind("good|valid|validity|ok", False),
    _Kind("quality|qual|qualität|qualitaet|qualité|calidad", False, coded=True),
    _Kind("status|flags?", None, coded=True),
    _Kind("state", None, vague=True),
)
_TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "1", "1.0", "-1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "0", "0.0"), False),
}
_GOOD = re.compile(r"good(?!.*(substitut|override))|ok$|valid$|no ?(error|fault|alarm)")
_BAD = re.compile(STATE_WORD)
_PLAINLY_BAD = re.compile("bad|invalid|questionable|uncertain|suspect")
_OF_READINGS = re.compile(
    r"(?:^| )(?:data|value|row|record|frame|sample|reading|measurement|signal|tag|point|channel"
    r"|phasor|voltage|current|pmu|pdc|meter|device|sensor|opc|pi|scada|comms?|gps|sync|clock|time"
    r"|price|forecast|quality|status)s?$"
)
_OPC_GOOD = 192
_KEPT_MARKS = 16


def quality_columns(header: Header) -> dict[int, str]:
    """Each such column, with the words that say whose it is: `pmu1` of `pmu1.quality`."""
    return {k: found[1] for k, name in enumerate(header.names) if (found := _kind_of(name))}


def bad_quality_rows(
    rows: Rows,
    places: Iterable[int],
    unread: Callable[[int], None] | None = None,
    *,
    by_contrast: bool = True,
) -> Mask | None:
    """The rows that any of these columns marks as bad. None if there are none.

    `unread` is told of a column whose marks cannot be interpreted. With `by_contrast`, any other
    word beside `Good` is bad.
    """
    doubted = None
    for place in places:
        found = _kind_of(rows.sheet.header.names[place])
        assert found is not None
        names, codes = rows.names(place, blanks=True)
        marks = [name.casefold() for name in names]
        passed = rows.sheet.marks.get(place, set())
        seen = passed | set(marks) - {"", "nan"}
        bad = _bad_marks(found[0], seen, by_contrast)
        unsure = not found[0].vague if bad is None else bool(bad & passed)
        if bad and (found[0].vague or not _of_readings(found[1], rows.sheet.header.names)):
            plain = set(filter(_PLAINLY_BAD.match, seen))
            bad, unsure = plain, bad != plain
        if unsure and unread:
            unread(place)
        kept = sorted(seen - (bad or set()), key=lambda mark: (not _is_good(mark), mark))
        rows.sheet.marks[place] = set(kept[:_KEPT_MARKS])
        if bad:
            own: Mask = np.array([mark in bad for mark in marks])[codes]
            doubted = own if doubted is None else doubted | own
    return doubted


def _kind_of(name: str) -> tuple[_Kind, str] | None:
    """A column's kind, and whose it is."""
    for kind in _KINDS:
        word = rf"(?:(?:data|value|opc|tag|is|has) ?)?(?:{kind.name})(?: ?(?:flag|code)s?)?"
        leading = rf"|{word} (.*)" if kind.coded else ""
        if found := re.fullmatch(rf"(?:(.*?) )??{word}{leading}", words(name)):
            return kind, next(filter(None, found.groups()), "")
    return None


@lru_cache(1024)
def _of_readings(owner: str, names: tuple[str, ...]) -> bool:
    """Whether marks speak of the data, and not of some plant, as `recloser_status` does."""
    if not owner or _OF_READINGS.search(owner):
        return True
    return any(f" {owner} " in f" {words(name)} " and not _kind_of(name) for name in names)


def _is_good(mark: str) -> bool:
    return bool(_GOOD.match(mark)) or mark.removesuffix(".0") == str(_OPC_GOOD)


def _bad_marks(kind: _Kind, marks: set[str], by_contrast: bool) -> set[str] | None:
    """Those of a column's marks that are bad, or None if that cannot be told."""
    numbers = {mark: float(mark) for mark in marks if re.fullmatch(r"-?\d+(\.0)?", mark)}
    good = set(filter(_is_good, marks))
    if good & numbers.keys():
        return {mark for mark in marks - good if not _OPC_GOOD <= numbers.get(mark, 0) < 256}
    if good and by_contrast and kind.bad is not True:
        return marks - good
    bad = set(filter(_BAD.search, marks - good))
    if kind.bad is not None and not (kind.coded and numbers) and (truths := marks & _TRUTHS.keys()):
        bad |= {mark for mark in truths if _TRUTHS[mark] == kind.bad}
        return bad if bad or truths == marks else None
    # A lone code of quality may be that of a long outage.
    odd = kind.bad is False and not set(numbers.values()) <= {0, 1}
    return bad if bad or (len(marks) < 2 and not odd) else None
