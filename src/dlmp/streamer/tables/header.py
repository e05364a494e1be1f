"""A table's column names, and which column is which."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from dlmp.market.errors import InputError
from dlmp.streamer.channels.names import squeezed
from dlmp.streamer.config.field import RecordingTable
from dlmp.streamer.text import folded, listed

_TIME = re.compile(
    r"(utc|gmt|unix|epoch|local)?(time|timestamp|datetime|ts|t|epoch|unix|utc|date|periodstart)"
    r"(utc|gmt|local|[num]?s)?"
)


def is_time(name: str, options: RecordingTable) -> bool:
    stated = options.time_column is not None and folded(name) == folded(options.time_column)
    return stated or bool(_TIME.fullmatch(squeezed(name)))


@dataclass(frozen=True)
class Header:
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
        dates = [] if (date := self.find("date")) is None else [date]
        places = [k for k, name in enumerate(self.names) if is_time(name, options)]
        places = [k for k in places if k not in dates]
        for wanted in (options.time_column or "time", "time"):
            places = [k for k in places if folded(self.names[k]) == folded(wanted)] or places
        if len(places) > 1 or not places + dates:
            names = listed(self.names[k] for k in places or range(len(self.names)))
            raise InputError(
                f"{self.where}: {'each' if places else 'none'} of {names} may be the column "
                "'time': name one column so, or give [recording] time_column"
            )
        return dates + places
