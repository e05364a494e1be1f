"""How each market operator lays out its prices. All that differs between them is in `LAYOUTS`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from dlmp.common.channel_names import split_unit, squeezed, words
from dlmp.common.text import folded
from dlmp.config.field import RecordingTable
from dlmp.files.tables.header import time_places

_OF = "(?:utc|gmt|local)?(?:interval|period|delivery|mtu|hour|date|datum|time|valid){0,2}"
_AT = "(?:at|date|time|timestamp){0,2}(?:utc|gmt|local|[cewp]e?[sp]?t)?"
START = f"{_OF}(?:start(?:ing|s)?|begin(?:ning)?|from|von){_AT}"
END = f"{_OF}(?:end(?:ing|s)?|to|until|bis){_AT}"
HOUR = "(?:delivery|opr)?(?:hours?|hr)(?:ending|beginning|starting)?|he"
"""A column that numbers the hours of the date beside it."""
EITHER_END = "settlement(?:date|time|datetime)|(?:trading|dispatch|settlement)?interval"
"""Times that start their intervals in some markets, and end them in others."""
REPEATED = "dstflag|repeatedhour(?:flag)?"
"""A column that marks the second of two hours with one name."""
PRICE = (
    "(?:spot|wholesale|dayahead|locationalmarginal|settlementpoint)?(?:price|lb?mp|rrp)(?:.*whr?)?"
)
_DATE = "(?:delivery|trading|operating|market|local)(?:date|day)"
_NODE = (
    "(?:p?node|location|settlement(?:point|location)|(?:price|bidding|delivery|load)?(?:area|zone)"
    "|region|hub|bus|country)(?:name|id|code)?|name|mapcode"
)
_EUROPE = {"cet": "Europe/Brussels", "eet": "Europe/Helsinki", "wet": "Europe/Lisbon"}


@dataclass(frozen=True)
class Layout:
    """One kind of file. Columns are patterns over names without units, case and punctuation."""

    name: str
    marks: tuple[str, ...] = ()
    """The columns by which the layout is known."""
    times: tuple[str, ...] = ()
    """The column of times, best first. It may hold ranges, or number a date's hours."""
    stamp: Literal["start", "end", "end if within hours"] | None = None
    """What the times are of their intervals, where their name does not say."""
    quarter: str = ""
    """The column that numbers an hour's quarters from one."""
    zones: Mapping[str, str] = field(default_factory=dict)
    """The zone of local times, by the first word in brackets behind their name, or for any."""
    date_order: Literal["day-first", "month-first"] | None = None
    price: str = PRICE
    nodes: tuple[str, ...] = (_NODE,)
    """The columns that name a row's node, the most readable first."""
    where: Mapping[str, str] = field(default_factory=dict)
    """The cells of the rows to read, in those of these columns that a file has."""
    price_range: tuple[float, float] | None = None
    """Where true prices are known to look like the marks of missing ones."""

    @property
    def published(self) -> bool:
        """Whether an operator wrote it: a row for each interval, in order, priced or not."""
        return bool(self.marks)


LAYOUTS = (
    Layout(
        "ENTSO-E",
        marks=("mtu",),
        times=("mtu",),
        zones=_EUROPE,
        date_order="day-first",
    ),
    Layout(
        "ENTSO-E file library",
        marks=("datetime", "resolutioncode", "mapcode"),
        times=("datetime",),
        zones={"": "UTC"},
        nodes=("mapcode", "areacode"),
    ),
    Layout(
        "Nord Pool",
        marks=("deliverystart", "deliveryend"),
        times=("deliverystart",),
        zones=_EUROPE,
        price=".*price",
    ),
    Layout(
        "AEMO",
        marks=("settlementdate", "rrp|region(?:id)?|totaldemand|periodtype"),
        times=("settlementdate",),
        stamp="end",
        zones={"": "+10:00"},
        price="rrp",
        where={"intervention": "0"},
        price_range=(-1000, 50_000),
    ),
    Layout(
        "CAISO",
        marks=("intervalstarttimegmt", "lmptype|xmldataitem"),
        times=("intervalstarttimegmt",),
        price="mw|value|(?:lmp)?prc",
        nodes=("node", "nodeid"),
        where={"lmptype": "LMP"},
    ),
    Layout(
        "PJM",
        marks=("datetimebeginning(?:utc|ept)",),
        times=("datetimebeginningutc", "datetimebeginningept"),
        zones={"": "America/New_York"},
        date_order="month-first",
        price="totallmp(?:da|rt)?",
        nodes=("pnodename", "pnodeid"),
        where={"rowiscurrent": "True"},
    ),
    Layout(
        "NYISO",
        marks=("(?:rt[cd]end)?timestamp", "(?:zone|generator)?(?:ptid|name)", ".*ptid|lbmp"),
        times=("(?:rt[cd]end)?timestamp",),
        stamp="end if within hours",
        zones={"": "America/New_York"},
        date_order="month-first",
        price="(?:rt[cd])?(?:zonal|generator)?lbmp",
        nodes=("(?:zone|generator)?name", "(?:zone|generator)?ptid"),
    ),
    Layout(
        "ERCOT",
        marks=("deliverydate", "hourending|deliveryhour", f"settlementpoint.*|{REPEATED}"),
        times=("hourending|deliveryhour",),
        stamp="end",
        quarter="deliveryinterval",
        zones={"": "America/Chicago"},
        date_order="month-first",
    ),
    Layout(
        "gridstatus",
        marks=("intervalstart(?:utc)?", "intervalend(?:utc)?", "location"),
        times=("intervalstart(?:utc)?",),
        price="lmp|spp",
        nodes=("location", "location(?:name|id)"),
    ),
)
PLAIN = Layout("plain table")


def columns(names: Sequence[str], *patterns: str) -> list[int]:
    """The columns that match, those of the first pattern first."""
    plain = [squeezed(name) for name in names]
    found = (k for p in patterns for k, name in enumerate(plain) if p and re.fullmatch(p, name))
    return list(dict.fromkeys(found))


def layout_of(names: Sequence[str]) -> Layout:
    return next((own for own in LAYOUTS if all(columns(names, m) for m in own.marks)), PLAIN)


def layout_options(names: Sequence[str], options: RecordingTable) -> RecordingTable:
    """The settings for a header. Its operator's come first, since recordings share the others."""
    layout = layout_of(names)
    dates = columns(names, "date", _DATE)
    given = folded(options.time_column or "")
    stated = [k for k, name in enumerate(names) if given and folded(name) == given]
    usual = [k for k in time_places(names, options) if k not in dates]
    kinds = (START, HOUR if dates else "", END, "hour(?:utc|gmt)", EITHER_END)
    # UTC never repeats an hour, so a column in it comes before a local one.
    others = columns(names, *(f"(?=.*(?:utc|gmt))(?:{kind})" for kind in kinds if kind), *kinds)
    times = columns(names, *layout.times) or stated or ([] if usual else others)
    found: dict[str, str | None] = {"date_order": layout.date_order}
    if times:
        note = words(split_unit(names[times[0]])[1]).partition(" ")[0]
        found["time_zone"] = layout.zones.get(note, layout.zones.get(""))
        found["time_column"] = names[times[0]]
    if dates and not options.date_column:
        found["date_column"] = names[dates[0]]
    return options.model_copy(update={key: value for key, value in found.items() if value})
