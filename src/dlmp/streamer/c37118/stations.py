"""Stations' values as readings of the configured sources."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.channel_names import Meaning
from dlmp.common.errors import InputError
from dlmp.common.text import listed, quoted
from dlmp.streamer.c37118.configuration import FLOAT_ANALOGS, Station
from dlmp.streamer.c37118.data import Batch, Values, unclear_scales
from dlmp.streamer.c37118.wire import Kind
from dlmp.streamer.channels.converter import Converter, Readings
from dlmp.streamer.channels.mapping import Channel

_TIME_ERROR_US = 1.0


class Sender(NamedTuple):
    host: str
    port: int


class _Origin(NamedTuple):
    """All that tells one station from another. Devices often leave the factory with like codes."""

    sender: Sender
    stream: int
    name: str
    id_code: int
    twin: int
    """How many before it in its frame have its ID code."""

    @property
    def short(self) -> str:
        return f"{self.sender.host}/{self.id_code}".removeprefix("/")

    @property
    def full(self) -> str:
        host, port = self.sender
        place = f"{host}:{port}/" if host else ""
        return f"{place}{self.stream}/{self.id_code}" + (f"/{self.twin + 1}" if self.twin else "")


class Stations:
    """Maps stations to sources, over all the streams of a capture or a gateway."""

    def __init__(self, converter: Converter, faults: Counter[str]) -> None:
        self._converter, self._faults = converter, faults
        self._claims: dict[str, dict[_Origin, None]] = {}
        self._spans: dict[_Origin, tuple[int, int]] = {}
        """The first and last instant of each station."""
        self._unnamed: dict[_Origin, str] = {}
        self._told: set[str] = set()

    def readings(self, sender: Sender, batch: Batch, index: int) -> Iterator[Readings]:
        """One station's readings, once for each source that it is. Doubted frames are NaN."""
        values = batch.values(index)
        station = values.station
        twin = sum(each.id_code == station.id_code for each in batch.config.stations[:index])
        origin = _Origin(sender, batch.config.id_code, station.name, station.id_code, twin)
        instants = np.append(batch.time_ns, self._spans.get(origin, batch.time_ns[:1]))
        self._spans[origin] = int(instants.min()), int(instants.max())
        for source in self._sources(origin):
            self._check(source, station, batch.config.kind)
            limits = [
                d.max_time_error_us or _TIME_ERROR_US for d in self._converter.devices(source)
            ]
            doubted = np.zeros(len(batch), bool)
            for reason, frames in values.doubts(min(limits, default=np.inf)).items():
                if limits and (count := int((frames & ~doubted).sum())):
                    self._faults[reason] += count
                doubted |= frames
            channels = {c: np.where(doubted, np.nan, own) for c, own in _channels(values).items()}
            yield Readings(source, values.time_ns, channels)

    def _sources(self, origin: _Origin) -> list[str]:
        converter = self._converter
        # A device that happens to be called 7 is not the station with that code.
        codes = (origin.full, origin.short, str(origin.id_code))
        stated = [n for n in codes if any(d.source == n for d in converter.devices(n))]
        named = converter.sources.find(origin.name)
        sources = list(dict.fromkeys([*stated, *filter(None, [named])]))
        if not sources:
            if origin not in self._unnamed:
                names = (origin.name or codes[-1], origin.short)
                free = (name for name in names if len(self._claim(name, origin, keep=False)) == 1)
                self._unnamed[origin] = next(free, origin.full)
            return [self._unnamed[origin]]
        for source in sources:
            if len(rivals := self._claim(source, origin)) > 1:
                short = len({rival.short for rival in rivals}) == len(rivals)
                raise InputError(
                    f"{quoted(source)} is more than one station: give its device the source "
                    + " or ".join(f'"{r.short if short else r.full}"' for r in rivals[:4])
                )
        return sources

    def _claim(self, source: str, origin: _Origin, *, keep: bool = True) -> list[_Origin]:
        """A station, and the others that answer to its source. Unless kept, it yields to them."""
        claims = self._claims.setdefault(source, {})
        rivals = [other for other in claims if other != origin and self._differ(origin, other)]
        if keep or not rivals:
            claims[origin] = None
        return [each for each in {**claims, origin: None} if each == origin or each in rivals]

    def _differ(self, one: _Origin, other: _Origin) -> bool:
        """One that comes back from another port, or under another name, is the same."""
        (start, end), (other_start, other_end) = self._spans[one], self._spans[other]
        together = start <= other_end and other_start <= end
        return together or (one.short, one.stream) != (other.short, other.stream)

    def _check(self, source: str, station: Station, kind: Kind) -> None:
        notes = []
        if unclear := unclear_scales(station, kind):
            notes.append(
                f"station {quoted(source)}: {listed(unclear)} are floats with a scale or an angle "
                "that may have been applied already, so they are not used: ask for frame 2"
            )
        if kind == Kind.CFG1:
            notes.append(
                f"station {quoted(source)} is decoded by configuration frame 1, which tells what "
                "it can send and not what it does: check its channels"
            )
        notes += self._analog_notes(source, station, kind)
        for note in notes:
            if note not in self._told:
                self._told.add(note)
                self._converter.warn(note)

    def _analog_notes(self, source: str, station: Station, kind: Kind) -> Iterator[str]:
        """Warnings on integer analogs, whose factor only frame 3 defines."""
        used = [analog for analog in station.analogs if self._converter.wants(analog.name)]
        if not used or station.format & FLOAT_ANALOGS:
            return
        scaled = [analog.name for analog in used if (analog.scale, analog.offset) != (1, 0)]
        for device in self._converter.devices(source):
            if kind != Kind.CFG3 and device.power_scale is None:
                yield (
                    f"station {quoted(source)}: {listed(analog.name for analog in used)} are "
                    "integers whose factor only configuration frame 3 defines, so they are read "
                    "as plain counts: if they serve as P and Q, give the device a power_scale"
                )
            elif scaled and device.power_scale not in (None, 1):
                yield (
                    f"station {quoted(source)}: {listed(scaled)} are scaled by configuration "
                    "frame 3, and again by power_scale: remove that, unless both are meant"
                )


def _channels(values: Values) -> dict[Channel, Reals]:
    channels: dict[Channel, Reals] = {}
    station = values.station
    counts = Counter([*(p.name for p in station.phasors), *(a.name for a in station.analogs)])

    def unique(name: str, number: int) -> str:
        return name if name and counts[name] == 1 else f"{name} number {number + 1}".strip()

    for k, phasor in enumerate(station.phasors):
        name, declared = unique(phasor.name, k), Meaning(phasor.quantity, phasor.component)
        channels[Channel(name, "re", declared)] = values.phasors[:, k].real
        channels[Channel(name, "im", declared)] = values.phasors[:, k].imag
    for k, analog in enumerate(station.analogs):
        channels[Channel(unique(analog.name, len(station.phasors) + k))] = values.analogs[:, k]
    return channels
