"""Configuration frames 1 to 3: what a stream's data frames hold."""

import math
import struct
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

from dlmp.streamer.c37118.wire import MAX_SIZE, OVERHEAD, Kind, pack

LAST_FRAGMENT = 0xFFFF
POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8
COMPONENTS = ("0", "", "2", "?", "a", "b", "c", "?")
"""Frame 3's codes: the zero, positive and negative sequences, and the phases."""

_UNIT_STEP = 1e-5
_NAME_BYTES = 16


@dataclass(frozen=True)
class Phasor:
    """A phasor channel, as a configuration frame declares it."""

    name: str
    quantity: str
    """`v` or `i`."""
    scale: float = 1.0
    """Volts or amperes for each count of an integer."""
    component: str = "?"
    angle_offset: float = 0.0
    """Radians to subtract."""


@dataclass(frozen=True)
class Analog:
    """An analog channel, with the scale and offset of its integer values."""

    name: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Station:
    """One PMU's channels and number format."""

    name: str
    id_code: int
    format: int
    phasors: tuple[Phasor, ...]
    analogs: tuple[Analog, ...] = ()
    digital_words: int = 0
    nominal_hz: int = 60

    @property
    def widths(self) -> tuple[int, int, int]:
        """The bytes in half a phasor, in the frequency and in an analog value."""
        a, b, c = (
            4 if self.format & f else 2 for f in (FLOAT_PHASORS, FLOAT_FREQUENCY, FLOAT_ANALOGS)
        )
        return a, b, c

    @property
    def size(self) -> int:
        """Its bytes in a data frame."""
        half, frequency, analog = self.widths
        values = 2 * half * len(self.phasors) + 2 * frequency + analog * len(self.analogs)
        return 2 + values + 2 * self.digital_words


@dataclass(frozen=True)
class Configuration:
    """A stream's stations, time base and frame rate."""

    id_code: int
    time_base: int
    stations: tuple[Station, ...]
    rate: int
    """Frames a second or, if negative, seconds a frame."""
    kind: Kind = Kind.CFG2

    @cached_property
    def offsets(self) -> tuple[int, ...]:
        """Where each station starts in a data frame, and last where the CRC does."""
        return tuple(accumulate((each.size for each in self.stations), initial=OVERHEAD - 2))

    @property
    def frame_seconds(self) -> float:
        return 1 / self.rate if self.rate > 0 else -self.rate


class _Cursor:
    def __init__(self, data: bytes, long_names: bool) -> None:
        self._data, self._long_names = data, long_names
        self.at = 0

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(">" + layout, self._data, self.at)
        self.at += struct.calcsize(">" + layout)
        return values

    def name(self) -> str:
        size = self.take("B")[0] if self._long_names else _NAME_BYTES
        raw = self.take(f"{size}s")[0].partition(b"\0")[0]
        text = raw.decode(errors="replace")
        return "".join(letter if letter.isprintable() else "?" for letter in text).strip()


def parse_configuration(kind: Kind, id_code: int, body: bytes) -> Configuration:
    """The configuration in a `body` less any fragment index. Raises `ValueError`."""
    cursor = _Cursor(body, kind == Kind.CFG3)
    try:
        base, count = cursor.take("IH")
        stations = tuple(_station(cursor, kind == Kind.CFG3) for _ in range(count))
        (rate,) = cursor.take("h")
    except struct.error:
        raise ValueError("it is shorter than its channels need") from None
    if cursor.at != len(body):
        raise ValueError("it is longer than its channels need")
    if not base & 0xFFFFFF:
        raise ValueError("its time base is zero")
    return Configuration(id_code, base & 0xFFFFFF, stations, rate, kind)


def _station(cursor: _Cursor, third: bool) -> Station:
    name = cursor.name()
    id_code, form, phasor_count, analog_count, words = cursor.take("H16x4H" if third else "5H")
    phasor_names = [cursor.name() for _ in range(phasor_count)]
    analog_names = [cursor.name() for _ in range(analog_count)]
    for _ in range(16 * words):
        cursor.name()
    phasors = []
    for label in phasor_names:
        if third:
            code, scale, angle = cursor.take("2xBxff")
            phasors.append(Phasor(label, "vi"[code >> 3 & 1], scale, COMPONENTS[code & 7], angle))
        else:
            (unit,) = cursor.take("I")
            phasors.append(
                Phasor(label, "i" if unit >> 24 else "v", (unit & 0xFFFFFF) * _UNIT_STEP)
            )
    # Before frame 3, the meaning of an analog channel's factor is left to its user.
    analogs = [Analog(label, *cursor.take("ff" if third else "4x")) for label in analog_names]
    nominal, _ = cursor.take(f"{4 * words + (21 if third else 0)}xHH")
    return Station(
        name, id_code, form, tuple(phasors), tuple(analogs), words, 50 if nominal & 1 else 60
    )


def pack_configuration(config: Configuration, kind: Kind, second: int = 0) -> list[bytes]:
    """The frames that carry a configuration. Only frame 3 may need more than one."""
    body = struct.pack(">IH", config.time_base, len(config.stations))
    body += b"".join(_pack_station(station, kind == Kind.CFG3) for station in config.stations)
    body += struct.pack(">h", config.rate)
    if kind != Kind.CFG3:
        return [pack(kind, config.id_code, body, second)]
    # Small enough for a datagram.
    room = MAX_SIZE - 1024
    pieces = [body[at : at + room] for at in range(0, len(body), room)]
    indices = [*range(1, len(pieces)), LAST_FRAGMENT] if len(pieces) > 1 else [0]
    return [
        pack(kind, config.id_code, index.to_bytes(2) + piece, second)
        for index, piece in zip(indices, pieces, strict=True)
    ]


def _pack_station(station: Station, third: bool) -> bytes:
    def name(text: str) -> bytes:
        raw = text.encode()[: 255 if third else _NAME_BYTES].decode(errors="ignore").encode()
        return bytes([len(raw)]) + raw if third else raw.ljust(_NAME_BYTES)

    counts = (len(station.phasors), len(station.analogs), station.digital_words)
    parts = [name(station.name)]
    parts += [struct.pack(">H16x4H" if third else ">5H", station.id_code, station.format, *counts)]
    parts += [name(phasor.name) for phasor in station.phasors]
    parts += [name(analog.name) for analog in station.analogs]
    parts += [name("")] * (16 * station.digital_words)
    for phasor in station.phasors:
        current = phasor.quantity == "i"
        if third:
            code = current << 3 | COMPONENTS.index(phasor.component)
            parts.append(struct.pack(">2xBxff", code, phasor.scale, phasor.angle_offset))
        else:
            parts.append(struct.pack(">I", current << 24 | round(phasor.scale / _UNIT_STEP)))
    for analog in station.analogs:
        parts.append(struct.pack(">ff", analog.scale, analog.offset) if third else b"\1\0\0\1")
    parts.append(bytes(4 * station.digital_words))
    if third:
        # An infinite latitude, longitude and elevation say that the place is not given.
        parts.append(struct.pack(">fffcii", math.inf, math.inf, math.inf, b"M", 0, 0))
    parts.append(struct.pack(">HH", station.nominal_hz == 50, 0))
    return b"".join(parts)
