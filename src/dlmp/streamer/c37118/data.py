"""Data frames, decoded many at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.times import SECOND_NS
from dlmp.streamer.c37118.configuration import POLAR, Configuration, Station
from dlmp.streamer.c37118.wire import Kind, pack

CHANGE_FLAG = 0x0400
_LEAP_PENDING, _LEAP_OCCURRED, _LEAP_DELETED = 0x10, 0x20, 0x40
_ABSENT = -0x8000
_ANGLE_STEP = 1e-4
# The largest clock error in microseconds, by the frame's code and by the station's.
_FRAME_ERROR_US = np.array([0, *(10.0**k for k in range(-3, 8)), *[np.inf] * 4])
_STATION_ERROR_US = np.array([0, 0.1, 1, 10, 100, 1e3, 1e4, np.inf])


@dataclass(frozen=True, eq=False)
class Values:
    """One station's part of some frames, in volts and amperes. An absent value is NaN."""

    station: Station
    time_ns: Integers
    phasors: Complexes
    """(frames, phasors)"""
    frequency_hz: Reals
    analogs: Reals
    """(frames, analogs)"""
    status: Integers
    time_quality: Integers
    """The frame's code. It is 15, a failed clock, where the fraction is a second or more."""
    leaping: Mask
    """Where an added leap second makes the stamp stand for two instants."""

    def doubts(self, max_time_error_us: float) -> dict[str, Mask]:
        """The frames that must not be used, by reason. A trigger is no reason."""
        status = self.status
        stated = np.maximum(_FRAME_ERROR_US[self.time_quality], _STATION_ERROR_US[status >> 6 & 7])
        return {
            "device error or test mode": status >> 14 != 0,
            "clock not synchronised": (status & 0x2000 != 0) | (status & 0x30 != 0) & (stated == 0),
            "stamped on arrival": status & 0x1000 != 0,
            "clock error too large": stated > max_time_error_us,
            "at a leap second": self.leaping,
        }


def unclear_scales(station: Station, kind: Kind) -> list[str]:
    """Float phasors with a factor in frame 3. Decoders differ on whether it is applied."""
    if kind != Kind.CFG3 or station.widths[0] == 2:
        return []
    return [p.name for p in station.phasors if p.scale not in (0, 1) or p.angle_offset]


def _leaping(second: Integers, flags: Integers) -> Mask:
    """The count of seconds has no 23:59:60, so a clock repeats the second before or after it."""
    leaping: Mask = (flags & (_LEAP_PENDING | _LEAP_OCCURRED) != 0) & (flags & _LEAP_DELETED == 0)
    if leaping.any():
        # The flags stay up for a minute before and a day after, and a leap second ends a month.
        before, after = ((second + k).astype("M8[s]").astype("M8[M]") for k in (-1, 1))
        leaping &= before != after
    return leaping


class Batch:
    """Data frames of one configuration."""

    def __init__(self, config: Configuration, frames: Sequence[bytes]) -> None:
        self.config = config
        self._bytes = np.frombuffer(b"".join(frames), np.uint8).reshape(len(frames), -1)
        second, fraction = self._read(6, 2, ">u4").astype(np.int64).T
        count, base = fraction & 0xFFFFFF, config.time_base
        self._quality = np.where(count < base, fraction >> 24 & 0xF, 0xF)
        self._leaping = _leaping(second, fraction >> 24)
        part_ns = (count * SECOND_NS + base // 2) // base
        if config.rate > 0:
            # A coarse time base cannot write a thirtieth of a second, but that is what it means.
            index = (count * config.rate + base // 2) // base
            meant = np.abs(index * base - count * config.rate) < config.rate
            part_ns = np.where(meant, index * SECOND_NS // config.rate, part_ns)
        self.time_ns: Integers = second * SECOND_NS + part_ns

    def __len__(self) -> int:
        return len(self._bytes)

    def first(self) -> "Batch":
        return Batch(self.config, [self._bytes[0].tobytes()])

    def values(self, index: int) -> Values:
        station, at = self.config.stations[index], self.config.offsets[index]
        half, frequency, analog = station.widths
        status = self._read(at, 1, ">u2")[:, 0].astype(np.int64)
        with np.errstate(all="ignore"):
            phasors = self._phasors(station, at + 2)
            at += 2 + 2 * half * len(station.phasors)
            hertz = self._numbers(at, 1, frequency)[:, 0]
            analogs = self._numbers(at + 2 * frequency, len(station.analogs), analog)
            if frequency == 2:
                hertz = station.nominal_hz + hertz / 1000
            if analog == 2:
                analogs *= [channel.scale for channel in station.analogs]
                analogs += [channel.offset for channel in station.analogs]
        return Values(
            station, self.time_ns, phasors, hertz, analogs, status, self._quality, self._leaping
        )

    def _phasors(self, station: Station, at: int) -> Complexes:
        count, whole = 2 * len(station.phasors), station.widths[0] == 2
        halves = self._numbers(at, count, station.widths[0])
        first, second = halves[:, ::2], halves[:, 1::2]
        if not station.format & POLAR:
            phasors = first + 1j * second
        elif whole:
            phasors = self._read(at, count, ">u2")[:, ::2] * np.exp(1j * _ANGLE_STEP * second)
        else:
            phasors = np.where(first < 0, np.nan, first) * np.exp(1j * second)
        if whole:
            phasors *= [p.scale * np.exp(-1j * p.angle_offset) for p in station.phasors]
        elif unclear := set(unclear_scales(station, self.config.kind)):
            phasors[:, [p.name in unclear for p in station.phasors]] = np.nan
        return np.asarray(phasors)

    def _numbers(self, at: int, count: int, width: int) -> Reals:
        if width == 4:
            return self._read(at, count, ">f4").astype(np.float64)
        counts = self._read(at, count, ">i2")
        return np.where(counts == _ABSENT, np.nan, counts)

    def _read(self, at: int, count: int, kind: str) -> NDArray[Any]:
        return self._bytes[:, at : at + count * int(kind[-1])].copy().view(kind)


def pack_data(
    config: Configuration, time_ns: Integers, phasors: Sequence[Complexes]
) -> list[bytes]:
    """Frames from each station's (frames, phasors). A NaN marks its station's data as absent."""
    blocks = []
    for station, values in zip(config.stations, phasors, strict=True):
        half, frequency, _ = station.widths
        status = np.where(np.isfinite(values).all(axis=1), 0, 0x8000)
        hertz = np.full(len(values), station.nominal_hz if frequency == 4 else 0)
        fields = [
            status.astype(">u2"),
            _pack_phasors(station, values, half == 2),
            hertz.astype(">f4" if frequency == 4 else ">i2"),
        ]
        filled = np.hstack(
            [np.ascontiguousarray(f).view(np.uint8).reshape(len(values), -1) for f in fields]
        )
        blocks.append(np.pad(filled, [(0, 0), (0, station.size - filled.shape[1])]))
    counts = (time_ns % SECOND_NS * config.time_base + SECOND_NS // 2) // SECOND_NS
    seconds = time_ns // SECOND_NS + counts // config.time_base
    return [
        pack(Kind.DATA, config.id_code, body.tobytes(), int(second), int(count))
        for body, second, count in zip(
            np.hstack(blocks), seconds, counts % config.time_base, strict=True
        )
    ]


def _pack_phasors(station: Station, values: Complexes, whole: bool) -> NDArray[Any]:
    polar = station.format & POLAR
    if whole:
        values = values * [np.exp(1j * p.angle_offset) / p.scale for p in station.phasors]
    halves = np.stack(
        [np.abs(values), np.angle(values)] if polar else [values.real, values.imag], -1
    )
    if not whole:
        return halves.astype(">f4")
    counts = np.round(halves / [1, _ANGLE_STEP if polar else 1])
    fits = (np.abs(counts) <= [0xFFFF if polar else 0x7FFF, 0x7FFF]).all(axis=-1, keepdims=True)
    return (np.where(fits, counts, _ABSENT).astype(np.int64) & 0xFFFF).astype(">u2")
