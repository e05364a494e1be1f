"""Times as people write them. One that can be read two ways is refused."""

import re
from collections.abc import Sequence
from datetime import UTC, tzinfo
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.common.times import SECOND_NS, find_zone
from dlmp.config.field import RecordingTable
from dlmp.files.tables.cells import BadCell, as_text, cast, is_text, matches, refuse, try_cast
from dlmp.files.tables.zones import ABBREVIATIONS, named_zone, stated_zone, zone_in

_ZONED, _LOCAL = pa.timestamp("ns", "UTC"), pa.timestamp("ns")
_NOT_A_TIME = "is not a time: write it as 2026-06-01T12:00:00Z, or as Unix time"
_NO_DATE = "has no date: add it, or name the column of dates in [recording] date_column"
_FAR = "is not between the years 1678 and 2261: mend or remove the row"
_LAST_NS = 9_214_646_400 * SECOND_NS
# From 1989 to 2103. The units are a thousand times apart, so a number fits at most one.
_UNIX_SECONDS = (6e8, 4.2e9)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WRITTEN = re.compile(
    r"(?:(?P<a>\d{1,4})(?P<mark>[-/. ])(?P<b>\d\d?|[a-z]{3})(?P=mark)(?P<c>\d{1,4})"
    r"|(?P<basic>\d{8})(?=t))"
    r"(?:(?:t|,? +|_)(?P<hour>\d\d?)(?P<colon>:?)(?P<minute>\d\d)"
    r"(?:(?P=colon)(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,12}))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt)?(?P<offset> ?[+-]\d\d(?::?\d\d)?)?)?",
    re.ASCII,
)
_LABELLED = rf"(?i)^(?P<time>.*?)(?: +[(\[]?(?P<label>{'|'.join(ABBREVIATIONS)})[)\]]?)?$"
NEVER = np.iinfo(np.int64).min
"""In place of a local time that the clocks skip."""


class Stamps(NamedTuple):
    """Times as the clock showed them, and the first and the last instant at which it did."""

    clock_ns: Integers
    first_ns: Integers
    last_ns: Integers

    @property
    def certain(self) -> Mask:
        return np.asarray((self.first_ns == self.last_ns) & (self.first_ns != NEVER))

    def require_certain(self, rows: Mask | bool = True) -> None:
        refuse(
            rows & ~self.certain,
            "occurs twice or never in its zone, whose clocks change then: write the offset "
            "with each time, as in 2026-10-25T02:30:00+01:00",
        )


class TimestampParser:
    """Reads one file's times as Unix nanoseconds."""

    def __init__(self, names: Sequence[str], options: RecordingTable, title: str = "") -> None:
        self._order = options.date_order
        self._setting = find_zone(options.time_zone or "")
        self._zone = stated_zone(names, title, self._setting)
        self._settled = any(map(zone_in, names))

    def read(self, cells: pa.Array, zones: pa.Array | None = None) -> Integers:
        """The times. `zones` is the table's column of zones or offsets, if it has one."""
        stamps = self.stamps(cells, zones)
        if stamps.first_ns is not stamps.clock_ns:
            stamps.require_certain()
        return stamps.first_ns

    def stamps(
        self, cells: pa.Array, zones: pa.Array | None = None, shift_ns: Integers | None = None
    ) -> Stamps:
        """The times, with a change of the clocks left open. `shift_ns` is added on the clock."""
        local, labels = np.zeros(len(cells), bool), None
        if cells.null_count:
            refuse(cells.is_null().to_numpy(zero_copy_only=False), "is empty: fill it in")
        if pa.types.is_timestamp(cells.type):
            time_ns = _integers(cast(cells, pa.timestamp("ns", cells.type.tz), _FAR))
            local |= cells.type.tz is None
        elif pa.types.is_integer(cells.type):
            time_ns = _unix(_integers(cast(cells, pa.int64(), _NOT_A_TIME)), None)
        elif pa.types.is_floating(cells.type):
            if cells.type != pa.float64():
                raise BadCell(0, "has lost its last digits: store times in 64 bits")
            time_ns = _from_floats(cells.to_numpy())
        elif is_text(cells) or pa.types.is_decimal(cells.type) or pa.types.is_date(cells.type):
            time_ns, local, labels = self._from_text(as_text(cells))
        else:
            raise BadCell(0, _NOT_A_TIME)
        if not -_LAST_NS < time_ns.min(initial=0) <= time_ns.max(initial=0) < _LAST_NS:
            refuse((time_ns <= -_LAST_NS) | (time_ns >= _LAST_NS), _FAR)
        time_ns = time_ns if shift_ns is None else time_ns + shift_ns
        stamps = Stamps(time_ns, time_ns, time_ns)
        if labels is not None:
            labelled = local & matches(labels, ".")
            stamps, local = self._localized(stamps, labelled, labels, exact=True), local & ~labelled
        return self._localized(stamps, local, None if self._settled else zones)

    def _from_text(self, text: pa.Array) -> tuple[Integers, Mask, pa.Array | None]:
        """The times, which of them are local, and any label behind each, as CEST."""
        every, labels = np.ones(len(text), bool), None
        if (zoned := try_cast(text, _ZONED)) is not None:
            return _integers(zoned), ~every, None
        if (local := try_cast(text, _LOCAL)) is not None:
            return _integers(local), every, None
        if matches(text[:1], r"^[\d.,]+([eE][+-]?\d+)?$").all():
            return _from_digits(pc.replace_substring(text, ",", ".")), ~every, None
        if matches(text, r"[A-Za-z]{3}[)\]]?$").any():
            text, labels = map(as_text, pc.extract_regex(text, _LABELLED).flatten())
        coded = text.dictionary_encode()
        index, written = coded.indices.to_numpy(), []
        for code, cell in enumerate(coded.dictionary.to_pylist()):
            try:
                written.append(self._iso(cell))
            except ValueError as error:
                raise BadCell(int((index == code).argmax()), str(error)) from None
        times = pa.array([time + (offset or "Z") for time, offset in written]).take(index)
        unzoned = np.array([not offset for _, offset in written])[index]
        return _integers(cast(times, _ZONED, _NOT_A_TIME)), unzoned, labels

    def _iso(self, cell: str) -> tuple[str, str]:
        """A time as ISO 8601, and its offset if it has one."""
        found = _WRITTEN.fullmatch(cell.lower().replace("\u202f", " "))
        if not found:
            raise ValueError(_NO_DATE if re.match(r"\d\d?:\d\d", cell) else _NOT_A_TIME)
        year, month, day = self._date(found)
        hour = int(found["hour"] or 0)
        if found["half"]:
            if not 1 <= hour <= 12:
                raise ValueError(_NOT_A_TIME)
            hour = hour % 12 + 12 * (found["half"] == "pm")
        clock = f"{hour:02}:{found['minute'] or '00'}:{found['second'] or '00'}"
        time = f"{year:04}-{month:02}-{day:02}T{clock}.{(found['fraction'] or '0')[:9]}"
        return time, (found["offset"] or "").strip() or ("Z" if found["zone"] else "")

    def _date(self, found: re.Match[str]) -> tuple[int, int, int]:
        if basic := found["basic"]:
            return int(basic[:4]), int(basic[4:6]), int(basic[6:])
        named = found["b"] in _MONTHS
        if not named and not found["b"].isdigit():
            raise ValueError(_NOT_A_TIME)
        a, c = int(found["a"]), int(found["c"])
        b = _MONTHS.index(found["b"]) + 1 if named else int(found["b"])
        if len(found["a"]) == 4:
            return a, b, c
        if len(found["c"]) != 4:
            raise ValueError("has no year of four digits: write it as 2026-06-01T12:00:00Z")
        if named or self._order == "day-first":
            return c, b, a
        if self._order == "month-first":
            return c, a, b
        # Dates with points put the day first wherever they are used.
        if found["mark"] == "." or a > 12 or a == b:
            return c, b, a
        if b > 12:
            return c, a, b
        raise ValueError(
            'may start with the day or the month: give [recording] date_order = "day-first" or '
            '"month-first"'
        )

    def _localized(
        self, stamps: Stamps, local: Mask, zones: pa.Array | None, *, exact: bool = False
    ) -> Stamps:
        """With `exact`, an abbreviation in `zones` must be the one in force at its time."""
        if zones is None or not local.any():
            return _from_zone(stamps, local, self._zone)
        coded = as_text(zones).dictionary_encode()
        for code, name in enumerate(coded.dictionary.to_pylist()):
            zone = named_zone(name, self._setting) if name else self._zone
            own = local & (coded.indices.to_numpy() == code)
            stamps = _from_zone(stamps, own, zone, hours := ABBREVIATIONS.get(name.lower()))
            if exact and hours is not None:
                off = stamps.first_ns + round(hours * 3600) * SECOND_NS != stamps.clock_ns
                refuse(
                    own & off,
                    f"is not a time of {zone}, which is not on {name} then: write the offset",
                )
        return stamps


def _from_zone(
    stamps: Stamps, local: Mask, zone: tzinfo | str, hours: float | None = None
) -> Stamps:
    """The `local` rows put in a zone. Their `hours` ahead of UTC settle an hour that repeats."""
    if not local.any() or zone is UTC:
        return stamps
    if isinstance(zone, str):
        raise BadCell(int(local.argmax()), zone)
    import pandas as pd

    def instants(ambiguous: Mask | Literal["NaT"]) -> Integers:
        zoned = times.tz_localize(zone, ambiguous=ambiguous, nonexistent="NaT")
        return np.asarray(zoned.tz_convert(None).to_numpy().view(np.int64))

    times = pd.DatetimeIndex(stamps.clock_ns.view("datetime64[ns]"))
    first = last = instants("NaT")
    if (first == NEVER).any():
        first, last = np.sort([instants(local), instants(~local)], axis=0)
    if hours is not None:
        stated = stamps.clock_ns - round(hours * 3600) * SECOND_NS
        first, last = np.where((stated == first) | (stated == last), stated, [first, last])
    first, last = np.where(local, [first, last], stamps[1:])
    return Stamps(stamps.clock_ns, first, last)


def _integers(cells: pa.Array) -> Integers:
    return np.asarray(cells.cast(pa.int64()).to_numpy())


def _from_digits(text: pa.Array) -> Integers:
    exponent = matches(text, "[eE]")
    if exponent.any():
        if not matches(text, r"^\d\.\d{9,}[eE]").any():
            refuse(exponent, "has lost its last digits, as in a spreadsheet: export all of them")
        return _from_floats(cast(text, pa.float64(), _NOT_A_TIME).to_numpy())
    refuse(~matches(text, r"^\d{1,19}(\.\d*)?$"), _NOT_A_TIME)
    # A float has too few digits for nanoseconds.
    parts = pc.extract_regex(text, r"^(?P<whole>\d+)\.?(?P<fraction>\d{0,9})")
    fraction = pc.utf8_rpad(parts.field("fraction"), 9, "0").cast(pa.int64())
    whole = cast(parts.field("whole"), pa.int64(), _NOT_A_TIME)
    return _unix(_integers(whole), _integers(fraction))


def _from_floats(values: Reals) -> Integers:
    refuse(~(np.abs(values) < 9e18), _NOT_A_TIME)
    whole = np.floor(values)
    time_ns = _unix(whole.astype(np.int64), ((values - whole) * 1e9).astype(np.int64))
    return (time_ns + 500) // 1000 * 1000


def _unix(whole: Integers, billionths: Integers | None) -> Integers:
    unit_ns = np.zeros(len(whole), np.int64)
    for unit in (SECOND_NS, 1_000_000, 1000, 1):
        low, high = (int(seconds) * (SECOND_NS // unit) for seconds in _UNIX_SECONDS)
        unit_ns[(whole >= low) & (whole < high)] = unit
    refuse(
        unit_ns == 0,
        "is no Unix time in seconds, milliseconds, microseconds or nanoseconds. Days from a "
        "spreadsheet and time since a start are not read: write it as 2026-06-01T12:00:00Z",
    )
    if whole.min() >= 2_000_000_000 and whole.max() < 2_100_000_000:
        month, day, hour = whole // 10_000 % 100, whole // 100 % 100, whole % 100
        if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (hour <= 24)).all():
            raise BadCell(0, "may be a date and an hour, or Unix time: write it as ISO 8601")
    return whole * unit_ns + (0 if billionths is None else billionths * unit_ns // SECOND_NS)
