"""A table's column names, and which column is which."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from dlmp.common.channel_names import squeezed
from dlmp.common.errors import InputError
from dlmp.common.text import folded, listed
from dlmp.config.field import RecordingTable

Options: TypeAlias = RecordingTable | Callable[[Sequence[str]], RecordingTable]
"""A table's settings, or what gives them from the names of its columns."""
_TIME = re.compile(
    r"(utc|gmt|unix|epoch|local)?(time|timestamp|datetime|ts|t|epoch|unix|utc|date|periodstart)"
    r"(utc|gmt|local|[num]?s)?"
)
# These count only as a pair: alone, `data` or `tid` may hold anything.
_DATE = re.compile("date|datum|dato|data|fecha|päivämäärä|pvm|tarih|дата|日期|日付")
_CLOCK = re.compile(
    "(uhrzeit|zeit|heure|hora|ora|orario|tijd|tid|klokkeslett|klokkeslæt|klockslag|aika|kellonaika"
    "|godzina|czas|čas|saat|время|时间|時刻|時間)(utc|gmt)?"
)


def options_for(names: Sequence[str], options: Options) -> RecordingTable:
    return options(names) if callable(options) else options


def time_places(names: Sequence[str], options: Options) -> list[int]:
    """The columns that may hold dates or times."""
    dates, times = _dates_and_times(names, options_for(names, options))
    return sorted(dates + times)


def _dates_and_times(names: Sequence[str], options: RecordingTable) -> tuple[list[int], list[int]]:
    plain = [squeezed(name) for name in names]

    def stated(column: str | None) -> list[int]:
        return [k for k, name in enumerate(names) if column and folded(name) == folded(column)]

    def matching(pattern: re.Pattern[str]) -> list[int]:
        return [k for k, name in enumerate(plain) if pattern.fullmatch(name)]

    dates = stated(options.date_column) or [k for k, name in enumerate(plain) if name == "date"]
    times = [k for k in stated(options.time_column) if k not in dates]
    times = times or [k for k in matching(_TIME) if k not in dates]
    clocks = [k for k in matching(_CLOCK) if k not in dates]
    if clocks and set(times) <= set(clocks) and (dates := dates or matching(_DATE)):
        times = times or clocks
    return dates, times


@dataclass(frozen=True)
class Header:
    """A table's column names, and the title lines above them."""

    where: str
    """The file, and the line if it has lines."""
    names: tuple[str, ...]
    """A unit from a row of units stands in brackets behind its name."""
    title: str = ""
    """The lines above it."""

    def find(self, *aliases: str) -> int | None:
        """The column with the first of these names that occurs."""
        for alias in aliases:
            places = [k for k, name in enumerate(self.names) if squeezed(name) == squeezed(alias)]
            if len(places) > 1:
                raise InputError(f"{self.where}: two columns are named {alias!r}: remove one")
            if places:
                return places[0]
        return None

    def require(self, *aliases: str) -> int:
        place = self.find(*aliases)
        if place is None:
            raise InputError(
                f"{self.where}: there is no column {aliases[0]!r} among {listed(self.names)}: "
                "add it, or rename the column that holds it"
            )
        return place

    def zone_column(self) -> int | None:
        """The column of each row's offset from UTC, or else of its zone."""
        offsets = ("utc_offset", "gmt_offset", "tz_offset", "time_zone_offset", "time_offset")
        return self.find(*offsets, "time_zone", "tz", "time_zone_name", "tz_name")

    def time_columns(self, options: RecordingTable) -> Sequence[int]:
        """The column of times, and before it the column of dates if there is one."""
        dates, places = _dates_and_times(self.names, options)
        if len(dates) > 1:
            raise InputError(
                f"{self.where}: each of {listed(self.names[k] for k in dates)} may be the column "
                "of dates: remove one, or give [recording] date_column"
            )
        places = [k for k in places if folded(self.names[k]) == "time"] or places
        if len(places) > 1 or not places + dates:
            names = listed(self.names[k] for k in places or range(len(self.names)))
            raise InputError(
                f"{self.where}: {'each' if places else 'none'} of {names} may be the column "
                "'time': name one column so, or give [recording] time_column"
            )
        return dates + places
