"""Instants are Unix nanoseconds in arrays, and UTC datetimes everywhere else."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from dlmp.common.errors import InputError
from dlmp.common.text import quoted

SECOND_NS = 1_000_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def duration_ns(duration: timedelta) -> int:
    return duration // timedelta(microseconds=1) * 1000


def to_ns(time: datetime) -> int:
    return duration_ns(time - _EPOCH)


def from_ns(time_ns: int) -> datetime:
    return _EPOCH + timedelta(microseconds=int(time_ns) // 1000)


def iso(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def find_zone(name: str) -> tzinfo | None:
    """The zone of a name such as `Europe/Berlin`, `UTC` or `+01:00`."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if found := re.fullmatch(r"(?:UTC|GMT)? ?([+-])(1[0-4]|0?\d)(?::?([0-5]\d))?", name.upper()):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(offset if found[1] == "+" else -offset)
    # `localtime` would make prices depend on the machine.
    if not re.fullmatch(r"[A-Z][\w+-]{1,30}(/[\w+-]{1,30}){0,2}", name, re.ASCII):
        return None
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def option_time(option: str, text: str | None) -> datetime | None:
    """A time with its zone, or a day in UTC."""
    if text is None:
        return None
    try:
        time = datetime.fromisoformat(f"{text}T00:00Z" if len(text) <= len("2026-06-01") else text)
        if time.tzinfo and 1970 < time.year < 2200:
            return time
    except ValueError:
        pass
    raise InputError(f"{option} {quoted(text)}: write 2026-06-01, or 2026-06-01T15:15:00Z")
