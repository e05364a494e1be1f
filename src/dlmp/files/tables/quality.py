"""The columns in which a historian marks values as bad."""

import re
from collections.abc import Callable, Iterable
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


# The first that fits decides, so `quality_bad` is true where it is bad.
_KINDS = (
    _Kind("bad|invalid|questionable|suspect|uncertain|substituted|stale|not (?:good|valid)", True),
    _Kind("good|valid|validity|ok", False),
    _Kind("quality", False, coded=True),
    _Kind("status|flags?", None, coded=True),
)
_TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "vrai", "1", "1.0", "-1"), True),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "faux", "0", "0.0"), False),
}
_GOOD = re.compile(r"good|ok$|valid$|normal$|no ?(error|fault|alarm)")
_BAD = re.compile(STATE_WORD)
_OPC_GOOD = 192


def quality_columns(header: Header) -> dict[int, str]:
    """Each such column, with the words that say whose it is: `pmu1` of `pmu1.quality`."""
    return {k: found[1] for k, name in enumerate(header.names) if (found := _kind_of(name))}


def bad_quality_rows(
    rows: Rows, places: Iterable[int], unread: Callable[[int], None] | None = None
) -> Mask | None:
    """The rows that any of these columns marks as bad. None if there are none.

    `unread` is told of a column whose marks differ, and cannot be interpreted.
    """
    doubted = None
    for place in places:
        found = _kind_of(rows.sheet.header.names[place])
        assert found is not None
        names, codes = rows.names(place, blanks=True)
        marks = [name.casefold() for name in names]
        bad = _bad_marks(found[0], set(marks) - {"", "nan"})
        if bad is None and unread:
            unread(place)
        if bad:
            own: Mask = np.array([mark in bad for mark in marks])[codes]
            doubted = own if doubted is None else doubted | own
    return doubted


def _kind_of(name: str) -> tuple[_Kind, str] | None:
    """A column's kind, and whose it is."""
    for kind in _KINDS:
        word = rf"(?:data ?|is ?|has ?)?(?:{kind.name})(?: ?(?:flag|code)s?)?"
        leading = rf"|{word} (.*)" if kind.coded else ""
        if found := re.fullmatch(rf"(?:(.*?) )??{word}{leading}", words(name)):
            return kind, next(filter(None, found.groups()), "")
    return None


def _bad_marks(kind: _Kind, marks: set[str]) -> set[str] | None:
    """Those of a column's marks that are bad, or None if that cannot be told."""
    numbers = {mark: float(mark) for mark in marks if re.fullmatch(r"-?\d+(\.0)?", mark)}
    if kind.bad is not None and marks <= _TRUTHS.keys() and not (kind.coded and numbers):
        return {mark for mark in marks if _TRUTHS[mark] == kind.bad}
    if _OPC_GOOD in numbers.values():
        return {mark for mark in marks if not _OPC_GOOD <= numbers.get(mark, 0) < 256}
    if good := {mark for mark in marks if _GOOD.match(mark)}:
        return marks - good
    bad = {mark for mark in marks if _BAD.search(mark)}
    return bad if bad or len(marks) < 2 else None
