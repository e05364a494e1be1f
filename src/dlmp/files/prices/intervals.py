"""When each row of a price file starts and ends."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlmp.common.arrays import Integers, Mask
from dlmp.common.errors import InputError
from dlmp.common.text import folded, quoted
from dlmp.common.times import SECOND_NS
from dlmp.files.prices.choices import ChoiceNeeded
from dlmp.files.prices.layouts import EITHER_END, END, HOUR, REPEATED, START, Layout, columns
from dlmp.files.tables.cells import BadCell, as_text, is_text, matches, refuse
from dlmp.files.tables.rows import Rows
from dlmp.files.tables.series import ENDING_TITLE, said_to_end
from dlmp.files.tables.timestamps import NEVER, Stamps

HOLE_STEPS = 4
"""In a plain table, a gap of more than this many steps is a hole, not a price that holds."""
_MINUTE, _HOUR, _DAY = (seconds * SECOND_NS for seconds in (60, 3600, 86_400))
_RANGE = "^(?P<start>.*?)(?:\\pZ+[-\u2013]\\pZ+(?P<end>\\d.*))?$"
_SHORT_RANGE = "^(\\d\\d?(?::\\d\\d)?)[-\u2013](\\d\\d?(?::\\d\\d)?)$"
_MIDNIGHT = r"(^|[ T])24(:00(?::00)?)($|[^:\d])"
_NUMBERED = r"^(?:HE ?)?(?P<hour>[01]?\d|2[0-4])(?::00|[.,]0){0,2}(?P<again>[Xx*]?)$"
_YES, _NO = ("y", "yes", "true", "1"), ("n", "no", "false", "0")


@dataclass(frozen=True)
class Times:
    """The times of a file's rows, as far as it states them."""

    stamps: Stamps
    ending: bool
    """Whether the stamps end their intervals."""
    span_ns: int | None = None
    """The length of every interval, where they are numbered."""
    ends: Stamps | None = None


def read_times(rows: Rows, layout: Layout, setting: str | None) -> Times:
    """`setting` is `price_stamp`."""
    place = rows.sheet.time_columns[-1]
    try:
        times = _times(rows, place, layout, setting)
    except BadCell as bad:
        raise rows.cell_error(place, bad) from None
    return replace(times, stamps=_by_order(times.stamps)) if layout.published else times


def _times(rows: Rows, place: int, layout: Layout, setting: str | None) -> Times:
    header, cells, end_cells = rows.sheet.header, rows.columns[place], None
    if is_text(cells):
        text = pc.replace_substring_regex(as_text(cells), _SHORT_RANGE, r"\1 - \2")
        cells, last = map(as_text, pc.extract_regex(text, _RANGE).flatten())
        end_cells = last if matches(last, ".").any() else None
    numbered = len(rows.sheet.time_columns) > 1 and place in columns(header.names, HOUR)
    if numbered and matches(as_text(cells), r"^\d\d?:(?:[1-5]\d|0[1-9])").any():
        numbered = False
    if end_cells is not None and setting == "end":
        raise InputError(f"{header.where}: the times are ranges: remove [substation] price_stamp")
    stamp = "start" if end_cells is not None else setting or _stamp(rows, cells, layout, numbered)
    if numbered:
        return _numbered(rows, as_text(cells), layout, stamp == "end")
    stamps = _flagged(rows, _stamps(rows, cells))
    if stamp == "end" or (stamp != "start" and (stamps.clock_ns % _HOUR).any()):
        if setting and place in columns(header.names, START) and columns(header.names, END):
            raise InputError(f"{header.where}: rows have two ends: remove [substation] price_stamp")
        return Times(stamps, True)
    if end_cells is not None:
        return Times(stamps, False, ends=_stamps(rows, end_cells))
    for column in columns(header.names, END):
        try:
            ends = _stamps(rows, rows.columns[column])
        except BadCell:
            continue  # A column such as `to` may hold anything.
        if column != place:
            ending = setting is None and bool((ends.first_ns == stamps.first_ns).all())
            return Times(stamps, ending, ends=None if ending else ends)
    return Times(stamps, False)


def _stamp(rows: Rows, cells: pa.Array, layout: Layout, numbered: bool) -> str:
    """What the file says that its times are of their intervals."""
    header = rows.sheet.header
    names = [header.names[place] for place in rows.sheet.time_columns]
    if any(map(said_to_end, names)) or columns(names[-1:], END):
        return "end"
    if layout.stamp or columns(names[-1:], START):
        return layout.stamp or "start"
    doubts = (
        numbered and not matches(as_text(cells), "^00?$|:").any(),
        columns(names[-1:], EITHER_END),
        any(said_to_end(header.names[k]) for k in columns(header.names, HOUR)),
        ENDING_TITLE.search(header.title),
        is_text(cells) and matches(cells, _MIDNIGHT).any(),
    )
    if any(doubts):
        why = f'the times in {quoted(names[-1])} may "start" or "end" their intervals'
        raise ChoiceNeeded.of(header.where, why, "price_stamp", "end")
    return "start"


def _stamps(rows: Rows, cells: pa.Array) -> Stamps:
    """Times, of which 24:00 is the next day's midnight."""
    cells, shift_ns = rows.dated(cells), None
    if is_text(cells):
        shift_ns = _DAY * matches(as_text(cells), _MIDNIGHT).astype(np.int64)
        cells = pc.replace_substring_regex(as_text(cells), _MIDNIGHT, r"\100\2\3")
    return rows.sheet.stamps.stamps(cells, rows.zones, shift_ns)


def _numbered(rows: Rows, cells: pa.Array, layout: Layout, ending: bool) -> Times:
    """The starts of hours that are numbered within their dates, or of their quarters."""
    refuse(~matches(cells, _NUMBERED), "is no hour of a day: write a number up to 24")
    hours = pc.extract_regex(cells, _NUMBERED).field("hour").cast(pa.int64()).to_numpy() - ending
    counted = "from 1 to 24, as hours that end" if ending else "from 0 to 23, as hours that start"
    refuse((hours < 0) | (hours > 23), f"is not {counted}: check [substation] price_stamp")
    shift_ns, span_ns = hours * _HOUR, _HOUR
    for place in columns(rows.sheet.header.names, layout.quarter):
        quarters, span_ns = rows.numbers(place), _HOUR // 4
        rows.refuse(~np.isin(quarters, (1, 2, 3, 4)), place, "is no quarter: write 1 to 4")
        shift_ns = shift_ns + (quarters.astype(np.int64) - 1) * span_ns
    dates = rows.sheet.time_columns[0]
    try:
        stamps = rows.sheet.stamps.stamps(rows.columns[dates], rows.zones, shift_ns)
    except BadCell as bad:
        raise rows.cell_error(dates, bad) from None
    if (again := matches(cells, "[Xx*]$")).any():
        stamps = _settled(stamps, again)
    return Times(_flagged(rows, stamps), False, span_ns)


def _flagged(rows: Rows, stamps: Stamps) -> Stamps:
    """The stamps, with an hour that repeats settled by a column that flags its second pass."""
    for place in columns(rows.sheet.header.names, REPEATED):
        cells, codes = rows.names(place, blanks=True)
        flags = np.array([folded(cell) for cell in cells])[codes]
        again, twice = np.isin(flags, _YES), stamps.first_ns != stamps.last_ns
        # Elsewhere a DST flag marks the whole summer, and so the first pass.
        if np.isin(flags[twice], _YES + _NO).all() and not (again & ~twice).any():
            stamps = _settled(stamps, again)
    return stamps


def _settled(stamps: Stamps, again: Mask, rows: Mask | bool = True) -> Stamps:
    instants = np.where(again, stamps.last_ns, stamps.first_ns)
    return Stamps(stamps.clock_ns, *np.where(rows, instants, stamps[1:]))


def _by_order(stamps: Stamps) -> Stamps:
    """Settle each repeated hour through which the rows go twice, in the order of the rest."""
    twice, clock = stamps.first_ns != stamps.last_ns, stamps.clock_ns
    steps = np.diff(clock[~twice])
    if not twice.any() or not ((steps > 0).all() or (steps < 0).all()):
        return stamps
    forward = -1 if len(steps) and steps[0] < 0 else 1
    again, known = np.zeros_like(twice), np.zeros_like(twice)
    for day in np.unique(clock[twice] // _DAY):
        own = np.flatnonzero(twice & (clock // _DAY == day))[::forward]
        if len(back := np.flatnonzero(np.diff(clock[own]) <= 0)) == 1:
            again[own[back[0] + 1 :]], known[own] = True, True
    return _settled(stamps, again, known)


def intervals(
    rows: Rows, times: Times, priced: Mask, layout: Layout, lone_ns: int
) -> tuple[Integers, Integers]:
    """The start and the end of each priced row. The only row of a file lasts `lone_ns`."""
    place, stamps = rows.sheet.time_columns[-1], times.stamps
    try:
        stamps.require_certain(priced)
    except BadCell as bad:
        raise rows.cell_error(place, bad) from None
    at = stamps.first_ns[priced]
    if times.span_ns:
        return at, at + times.span_ns
    if times.ends:
        spans = _stated_spans(stamps, times.ends)
        rows.refuse(priced & (spans <= 0), place, "starts no earlier than it ends: mend the row")
        return at, at + spans[priced]
    sign = -1 if times.ending else 1
    every = np.unique(sign * stamps.first_ns[stamps.certain])
    spans = _usual_spans(every, lone_ns, holding=not (layout.published or times.ending))
    other = at + sign * spans[every.searchsorted(sign * at)]
    return np.minimum(at, other), np.maximum(at, other)


def _stated_spans(starts: Stamps, ends: Stamps) -> Integers:
    """The shortest time to each row's end, which around a change of the clocks may be several."""
    on_clock = ends.clock_ns - starts.clock_ns
    real = np.where(ends.first_ns == NEVER, 0, np.array(ends[1:]) - starts.first_ns)
    # A time of day on its row's date is the next day's if it is midnight.
    overnight = np.where(ends.clock_ns % _DAY == 0, on_clock + _DAY, 0)
    options = np.array([*real, on_clock, np.where(on_clock < 0, overnight, 0)])
    spans = np.where(options > 0, options, options.max(axis=0)).min(axis=0)
    # An end may be written as its interval's last minute or second.
    short = -spans % (5 * _MINUTE)
    return np.asarray(spans + np.where((short <= _MINUTE) & (spans > 0), short, 0))


def _usual_spans(times: Integers, lone_ns: int, *, holding: bool) -> Integers:
    """How long each row lasts, by the step of the rows around it. A market may change its step.

    With `holding`, a price lasts until the next row unless that is `HOLE_STEPS` steps away.
    """
    gaps = np.diff(times)
    if not len(gaps):
        return np.array([lone_ns])
    run = np.cumsum(np.diff(gaps, prepend=0) != 0)
    repeats = np.bincount(run)[run]
    steady = (repeats > 2) | (holding & (repeats > 1) & (gaps <= _HOUR))
    if steady.any():
        latest = np.maximum.accumulate(np.where(steady, np.arange(len(gaps)), steady.argmax()))
        steps = gaps[np.append(latest, latest[-1])]
        alone = np.minimum(steps, np.append(steps[0], gaps))
    else:
        steps = alone = np.full(len(times), np.sort(gaps)[(len(gaps) - 1) // 2])
    reach = steps[:-1] * (HOLE_STEPS if holding else 1)
    return np.append(np.where(gaps > reach, alone[:-1], gaps), alone[-1])
