"""The zone of a table's local times. What the table says comes before `[recording] time_zone`."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo

from dlmp.common.channel_names import split_unit, words
from dlmp.common.text import quoted
from dlmp.common.times import find_zone

_HOURS = {
    **{"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"ist": 5.5, "jst": 9, "kst": 9, "awst": 8, "acst": 9.5, "aest": 10, "aedt": 11},
    **{"nzst": 12, "nzdt": 13, "sast": 2, "utc": 0, "gmt": 0},
}
_GERMAN = {"mez": "cet", "mesz": "cest"}
ABBREVIATIONS = _HOURS | {name: _HOURS[same] for name, same in _GERMAN.items()}
"""The hours ahead of UTC that each stands for, where it is not used for the whole year."""
_ALIASES = _GERMAN | {
    alias: f"{name[0]}st"
    for name in ("eastern", "central", "mountain", "pacific")
    for alias in (name, f"{name[0]}t", f"{name[0]}pt")
}
# What else stands in brackets behind a time: its format, its unit, its place in a period.
_NO_ZONE = re.compile(
    r"[ymdhsft]+|\d+h?|iso\d*|[ap]m|[num]s|secs?|seconds|unix|epoch|date|time|timestamp|zone|"
    r"hour|period|interval|start(ing)?|begin(ning)?|end(ing)?|he|from|of|in|prevailing"
)
_IN_UTC = re.compile(
    r"\b(?:\w*(?:hour|time|stamp|start|end))?(?:utc|gmt)(?:interval\w*|time\w*)?\b"
)
_IN_TITLE = re.compile(r"(?i)\b(?:time ?zone[\s:=,;\"]+|times(?:tamps)? (?:are )?in )([\w/+:-]+)")


def stated_zone(names: Sequence[str], title: str, setting: tzinfo | None) -> tzinfo | str:
    """The zone of the times under these names, or why there is none."""
    for name in names:
        if zone := zone_in(name):
            return zone
    claims = [w for name in names for w in words(name).split() if w == "local" or w in _HOURS]
    for name in names:
        notes = words(split_unit(name)[1]).split()
        claims += [note for note in notes if note in _ALIASES or not _NO_ZONE.fullmatch(note)]
    if not claims and (found := _IN_TITLE.search(title)):
        return named_zone(found[1], setting)
    return _agreed(claims, setting)


def named_zone(text: str, setting: tzinfo | None) -> tzinfo | str:
    """The zone that a cell of a column of zones or offsets names, or why there is none."""
    if re.fullmatch(r"[+-]?\d{3}", text):
        return f"has the offset {text}, which may be minutes or hours: write it as +02:00"
    # An abbreviation such as CET may or may not mean summer time too.
    exact = "/" in text or not text.isalpha() or text.upper() in ("UTC", "GMT", "Z")
    if exact and (zone := find_zone(text) or find_zone(f"+{text}")):
        return zone
    return _agreed(words(text).split(), setting)


def zone_in(name: str) -> tzinfo | None:
    """The zone that a column's name states, as `time_utc` and `time (UTC+1)` do."""
    if offset := re.search(r"(?i)(?:utc|gmt) ?[+-][\d:]+", name):
        return find_zone(offset[0])
    unit = split_unit(name)[1]
    if ("/" in unit or unit.startswith(("+", "-"))) and (zone := find_zone(unit)):
        return zone
    return UTC if _IN_UTC.search(f"{words(name)} {words(unit)}") else None


def _agreed(claims: list[str], setting: tzinfo | None) -> tzinfo | str:
    """The configured zone, unless words such as CET or `local`, which name none, rule it out."""
    if setting is None:
        return (
            "has no zone: write it as 2026-06-01T12:00:00Z, or give [recording] time_zone, "
            'such as "UTC" or "Europe/Berlin"'
        )
    for claim in claims:
        if not _fits(_ALIASES.get(claim, claim), setting):
            return (
                f"is marked {quoted(claim)}, which does not fit [recording] time_zone {setting}: "
                "mend that, or name the column as in time (Europe/Berlin) or time (UTC+1)"
            )
    return setting


def _fits(claim: str, zone: tzinfo) -> bool:
    if claim == "local":
        return zone is not UTC
    if (fixed := zone.utcoffset(None)) is not None:
        return claim in _HOURS and timedelta(hours=_HOURS[claim]) == fixed
    seasons = (datetime(2026, month, 15, tzinfo=zone).tzname() or "" for month in (1, 7))
    return claim in words(" ".join([str(zone), *seasons])).split()
