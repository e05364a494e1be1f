"""COMTRADE records (IEEE C37.111) whose analog channels are phasors."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from dlmp.common.arrays import Integers, Reals
from dlmp.common.channel_names import UNITS, Meaning, meaning_of
from dlmp.common.errors import InputError
from dlmp.common.text import folded, listed
from dlmp.common.text_files import HEAD_BYTES, open_bytes
from dlmp.common.times import SECOND_NS, find_zone, to_ns
from dlmp.config.field import RecordingTable
from dlmp.streamer.channels.converter import Readings, Warn
from dlmp.streamer.channels.mapping import Channel

_COUNTS = re.compile(rb"(?im)^\s*\d+\s*,\s*(\d+)A\s*,\s*(\d+)D\s*$")
# The library has no public name for the line of the 2013 edition that gives the zone.
_ZONE = re.compile(
    rb"(?im)^\s*(?:ascii|binary(?:32)?|float32)\s*\n.*\n\s*([+-]?)(\d\d?)(?:h(\d\d))?\s*,"
)
# A channel's phase field, which may end in the part: `A`, `+m`, `Ba`.
_PHASE = re.compile(r"(ab|bc|ca|[abc+]|l[123])n?([mari]?)")
_PHASES = {"+": "", "l1": "a", "l2": "b", "l3": "c"}
_PARTS = {"m": "mag", "a": "ang", "r": "re", "i": "im"}
_LONGEST_SECONDS = 366 * 86_400


def record_of(path: Path) -> Path | None:
    """The `.cff` or `.cfg` of the record that a file is part of."""
    if path.suffix.lower() == ".cff":
        return path
    if path.suffix.lower() not in (".cfg", ".dat") or not (cfg := _beside(path, ".cfg")):
        return None
    with open_bytes(cfg) as stream:
        return cfg if _COUNTS.search(stream.peek(HEAD_BYTES)[:1000]) else None


def read_record(
    path: Path, options: RecordingTable, warn: Warn, *, guess_zone: bool = False
) -> Iterator[Readings]:
    """Each station's readings, in primary values."""
    files = [path] if path.suffix.lower() == ".cff" else [path, _beside(path, ".dat")]
    if files[-1] is None:
        raise InputError(f"{path}: this COMTRADE record has no .dat file: put it beside this one")
    with open_bytes(path) as stream:
        head = stream.read(1 << 22)
    record = _load(path, files[-1], head, options.encoding)
    zone = _stated_zone(head) or find_zone(options.time_zone or "")
    if zone is None:
        why = (
            f"{path}: the times of this COMTRADE record have no zone: give [recording] "
            'time_zone, such as "UTC" or "Europe/Berlin"'
        )
        if not guess_zone:
            raise InputError(why)
        warn(f"{why}. They are shown as UTC")
    time_ns = _times_ns(path, record, zone or UTC)
    stations: dict[str, dict[Channel, Reals]] = defaultdict(dict)
    before = None
    for analog, values in zip(record.cfg.analog_channels, record.analog, strict=True):
        station, _, name = analog.name.rpartition(":")
        before = _meaning(name, folded(analog.ph), folded(analog.uu), before)
        channel = Channel(f"{name} ({analog.uu})" if analog.uu else name, declared=before)
        own = stations[station or record.station_name or path.stem]
        if channel in own and before:
            raise InputError(f"{path}: two COMTRADE channels are named {name!r}: rename one")
        own[channel] = values * (1 if before and before.part == "ang" else _ratio(path, analog))
    channels = [channel for own in stations.values() for channel in own]
    if not any(_is_phasors(channel) for channel in channels):
        raise InputError(
            f"{path}: this COMTRADE record holds waveforms or magnitudes, since none of "
            f"{listed(channel.name for channel in channels)} is an angle: export phasors"
        )
    for station, own in stations.items():
        yield Readings(station, time_ns, own)


def _beside(path: Path, suffix: str) -> Path | None:
    names = (path.with_suffix(each) for each in (suffix, suffix.upper(), suffix.title()))
    return next((name for name in names if name.is_file()), None)


def _load(path: Path, data: Path, head: bytes, encoding: str) -> Any:
    import comtrade

    settings = {"ignore_warnings": True, "use_numpy_arrays": True, "use_double_precision": True}
    try:
        # The library makes room for all that the header claims, before it reads any.
        size, counts = data.stat().st_size, _COUNTS.search(head)
        if not counts or max(map(int, counts.groups())) > len(head):
            raise ValueError("no sound count of channels")
        header = comtrade.Cfg(**settings)
        text = head.decode(encoding, "replace")
        header.read(text.partition("\n")[2] if path == data else text)
        if header.sample_rates[-1][1] * (header.analog_count + header.status_count // 8) > size:
            raise ValueError("fewer samples than it declares")
        return comtrade.load(str(path), str(data), encoding=encoding, **settings)
    except (comtrade.ComtradeError, ValueError, LookupError, TypeError, OSError) as error:
        mend = "give [recording] encoding" if isinstance(error, UnicodeError) else "export it again"
        raise InputError(
            f"{path}: this COMTRADE record cannot be read ({str(error)[:100]}): {mend}"
        ) from None


def _stated_zone(head: bytes) -> tzinfo | None:
    if not (found := _ZONE.search(head)) or int(found[2]) > 14:
        return None
    offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
    return timezone(-offset if found[1] == b"-" else offset)


def _times_ns(path: Path, record: Any, zone: tzinfo) -> Integers:
    start, seconds = record.start_timestamp.replace(tzinfo=zone), np.asarray(record.time)
    if not 1970 < start.year < 2200 or start.utcoffset() != start.replace(fold=1).utcoffset():
        raise InputError(
            f"{path}: this COMTRADE record starts at {start:%Y-%m-%d %H:%M}, which is no single "
            "instant: give its year in four digits, and its time in UTC"
        )
    # The library leaves zeros for the samples that the data lacks.
    if not (np.diff(seconds) > 0).all() or not (np.abs(seconds) < _LONGEST_SECONDS).all():
        raise InputError(
            f"{path}: this COMTRADE record is cut short, or out of order: export it again"
        )
    time_ns: Integers = to_ns(start) + np.round(seconds * SECOND_NS).astype(np.int64)
    return time_ns


def _meaning(name: str, phase: str, unit: str, before: Meaning | None) -> Meaning | None:
    """What a channel holds, by its name, its phase field, its unit and the channel before it."""
    kind = next((kind for kind, units in UNITS.items() if unit in units), None)
    meaning, found = meaning_of(name), _PHASE.fullmatch(phase)
    if kind == "ang":
        # An angle that does not name its quantity follows its magnitude.
        meaning = meaning or (before if before and before.part in ("", "mag") else None)
        meaning = meaning and replace(meaning, part="ang", unit="")
    elif kind and found and not meaning:
        meaning = Meaning(kind)
    if meaning and found:
        part = _PARTS.get(found[2], meaning.part)
        meaning = replace(meaning, phase=_PHASES.get(found[1], found[1]), part=part)
    return meaning


def _is_phasors(channel: Channel) -> bool:
    """Whether only a phasor has such a channel."""
    unit = folded(channel.name).removesuffix(")").rpartition("(")[2]
    return unit in UNITS["ang"] or bool(channel.declared and channel.declared.part in ("ang", "im"))


def _ratio(path: Path, analog: Any) -> float:
    """From secondary values to primary."""
    if folded(analog.pors) != "s" or folded(analog.uu) in UNITS["ang"]:
        return 1.0
    if not (analog.primary > 0 and analog.secondary > 0):
        raise InputError(
            f"{path}: COMTRADE channel {analog.name!r} is secondary, and has no ratio: give it one"
        )
    return float(analog.primary / analog.secondary)
