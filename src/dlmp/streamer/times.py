"""Instants are Unix nanoseconds in arrays, and UTC datetimes everywhere else."""

from datetime import UTC, datetime, timedelta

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
