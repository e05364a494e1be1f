"""What a recording or a capture holds, found in one pass and bounded memory."""

import io
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from dlmp.common.channel_names import words
from dlmp.common.errors import InputError
from dlmp.common.text import Names, quoted
from dlmp.common.text_files import open_bytes
from dlmp.common.times import SECOND_NS, from_ns, iso
from dlmp.config.field import DeviceTable, RecordingTable
from dlmp.files.tables import read_stream
from dlmp.files.tables.parquet import is_parquet
from dlmp.streamer.c37118.capture import Capture, is_capture
from dlmp.streamer.c37118.data import Values
from dlmp.streamer.c37118.stations import Sender
from dlmp.streamer.channels.converter import Converter, Readings
from dlmp.streamer.channels.phases import PER_PHASE
from dlmp.streamer.frames import Frames
from dlmp.streamer.recording.comtrade import read_record, record_of
from dlmp.streamer.recording.device_summary import Device, Sums, signed_power
from dlmp.streamer.recording.excerpt import Excerpt
from dlmp.streamer.recording.folders import likely_devices, recording_files
from dlmp.streamer.recording.joiner import Joiner
from dlmp.streamer.recording.layouts import Layout, groups
from dlmp.streamer.recording.meter_classes import MeterClasses
from dlmp.streamer.recording.reader import files_named, numbered
from dlmp.streamer.recording.sorter import Block, Sorter

VERSION = 1
# Noise is measured at no more devices than this, since its cost grows with their cube.
_MOST_GRADED = 1000


class Survey:
    """A summary of some recordings. Devices are named as there, with no `[[device]]` applied."""

    def __init__(self, paths: Sequence[Path], options: RecordingTable) -> None:
        self.devices: dict[str, Device] = {}
        self.formats: dict[str, None] = {}
        self.warnings: list[str] = []
        self.streams: dict[tuple[Sender, int], dict[str, Any]] = {}
        self.options = options
        self._converter = Converter(None, self._warn)
        self._codes: dict[str, int] = {}
        self._captured = self._stations = 0
        with (
            closing(Sorter(0)) as self._sorter,
            closing(Sorter(4)) as self._usable,
            closing(Joiner()) as self._joiner,
        ):
            files = recording_files(paths)
            self._converter.sources = Names(likely_devices(files))
            for path in files:
                if record_of(path):
                    self.formats["comtrade"] = None
                    for readings in read_record(path, options, self._warn, guess_zone=True):
                        self._see(readings)
                    continue
                with open_bytes(path) as stream:
                    read = self._capture if is_capture(stream) else self._table
                    read(path, stream)
            for readings in self._joiner.joined():
                self._see(readings)
            devices = list(self.devices.values())
            for block in self._sorter.pop():
                for own in groups(block.key):
                    devices[block.key[own[0]]].follow(block.time_ns[own])
            self.devices = {name: own for name, own in self.devices.items() if own.frames}
            self._tidy()
            if not self.devices:
                names = files_named(paths)
                raise InputError(f"{names}: there are no rows of measurements: add some")
            self.grades = self._graded()

    @property
    def sample_seconds(self) -> int:
        """The shortest usual length of a sample that the slowest device fills."""
        rates = (device.summary()["rate"] for device in self.devices.values())
        step = max((1 / rate for rate in rates if rate), default=5)
        return next((s for s in (5, 10, 15, 30, 60) if s >= 0.99 * step), 60)

    @property
    def head(self) -> Device:
        """The device that carries the most power, which is taken for the substation's."""
        return max(self.devices.values(), key=lambda device: device.power)

    @property
    def per_phase(self) -> bool:
        """Whether the feeder must be priced by phase, or can be and is unbalanced."""
        devices = self.devices.values()
        unbalanced = any(PER_PHASE in warning for warning in self.warnings)
        return any(d.partial for d in devices) or (unbalanced and all(d.phases for d in devices))

    def summary(self) -> dict[str, Any]:
        devices = [
            {**device.summary(), "meter": self.grades.of(name)}
            for name, device in self.devices.items()
        ]
        start_ns = min(device.start_ns for device in self.devices.values())
        end_ns = max(device.end_ns for device in self.devices.values())
        rates = Counter(device["rate"] for device in devices if device["rate"])
        return {
            "version": VERSION,
            "format": ", ".join(self.formats),
            # A concentrator's data frame holds many stations, and counts once.
            "frames": sum(d["frames"] for d in devices) - self._stations + self._captured,
            "start": iso(from_ns(start_ns)),
            "end": iso(from_ns(end_ns)),
            "span_seconds": (end_ns - start_ns) / SECOND_NS,
            "rate": rates.most_common(1)[0][0] if rates else None,
            "gaps": sum(device["gaps"] for device in devices),
            "channels": list(dict.fromkeys(chain.from_iterable(d["channels"] for d in devices))),
            "meters": self.grades.summary(),
            "per_phase": self.per_phase,
            "balance": self._balance(),
            "devices": devices,
            "streams": list(self.streams.values()),
            "warnings": self.warnings,
        }

    def _tidy(self) -> None:
        """Give each device its unread series, such as `pmu1_LSTATE`, and tell of repeats."""
        read = {words(d.name): d for d in self.devices.values() if d.usable}
        for device in list(self.devices.values()):
            for channel in [] if device.usable else list(device.channels):
                parts = words(channel).split()
                starts = (" ".join(parts[:end]) for end in range(min(len(parts) - 1, 24), 0, -1))
                if owner := next((read[start] for start in starts if start in read), None):
                    owner.channels[channel] = device.channels.pop(channel)
            if not device.channels:
                del self.devices[device.name]
            elif 4 * (device.frames - 1 - device.steps.total()) > device.frames:
                self._warn(
                    f"many instants of {quoted(device.name)} occur twice: unless its files "
                    "overlap, it is several devices, and each needs a name of its own"
                )

    def _balance(self) -> dict[str, Any] | None:
        """The mean powers into the feeder, with every device taken for a bus's."""
        head = self.head
        others = [d.kva for d in self.devices.values() if d is not head and d.kva is not None]
        if head.kva is None or not others:
            return None
        return {
            "head": head.name,
            "substation": signed_power(head.kva),
            "supplying": signed_power(sum(kva for kva in others if kva.real > 0)),
            "drawing": signed_power(sum(kva for kva in others if kva.real <= 0)),
            "sum": signed_power(head.kva + sum(others)),
        }

    def _graded(self) -> MeterClasses:
        try:
            self._converter.radians.check()
        except InputError as error:
            self._warn(str(error))
            return MeterClasses(None, "the angles' unit is in doubt")
        live = [device for device in self.devices.values() if device.nominal_kv]
        if not live:
            return MeterClasses(None, "no voltage could be read")
        if any(device.partial for device in live):
            return MeterClasses(None, "some devices have only one phase or two")
        # The reference is the substation as the draft takes it, unless that is mostly silent.
        usual = np.median([device.usable for device in live])
        live.sort(key=lambda device: (2 * device.usable < usual, -device.power))
        starts = sorted(device.start_ns for device in live)
        names = tuple(self._codes)
        return MeterClasses(
            Excerpt.of(
                (Frames(names, b.key, b.time_ns, b.values) for b in self._usable.pop()),
                {device.name: device.nominal_kv or 0 for device in live[:_MOST_GRADED]},
                self.sample_seconds,
                max(starts[len(starts) // 2], live[0].start_ns),
            )
        )

    def _warn(self, message: str) -> None:
        if message not in self.warnings and len(self.warnings) < 100:
            self.warnings.append(message)

    def _capture(self, path: Path, stream: io.BufferedReader) -> None:
        self.formats["c37.118"] = None
        capture = Capture(path, self._converter)
        for readings in capture.read(stream):
            self._stations += len(readings.time_ns)
            self._see(readings)
        self._captured += capture.data_frames
        for (sender, id_code), first in capture.firsts.items():
            self.streams[sender, id_code] = {
                "host": sender.host or None,
                "id_code": id_code,
                "time_base": first.config.time_base,
                "stations": [_station(first.values(k)) for k in range(len(first.config.stations))],
            }

    def _table(self, path: Path, stream: io.BufferedReader) -> None:
        self.formats["parquet" if is_parquet(stream) else "csv"] = None
        for readings in self._readings(path, stream):
            self._joiner.add(path, readings)

    def _readings(self, path: Path, stream: io.BufferedReader) -> Iterator[Readings]:
        """See the readings that are whole frames, and give the rest."""
        layout = None
        for rows in read_stream(path, stream, self.options):
            layout = layout or Layout(rows.sheet, self.options, self._converter)
            for readings in layout.readings(rows):
                if not layout.scattered and self._whole(readings):
                    self._see(readings)
                    continue
                # An unknown channel is not read, but its instants count.
                unread = [c for c in readings.channels if not self._converter.wants(c.name)]
                present = dict.fromkeys(unread, np.zeros(len(readings.time_ns)))
                yield Readings(readings.source, readings.time_ns, {**readings.channels, **present})

    def _whole(self, readings: Readings) -> bool:
        try:
            return self._converter.suffices(readings.source, readings.channels)
        except InputError:
            return True

    def _see(self, readings: Readings) -> None:
        name, count = readings.source, len(readings.time_ns)
        (code,) = numbered(self._codes, [name])
        device = self.devices.setdefault(name, Device(name))
        device.channels |= dict.fromkeys(channel.name for channel in readings.channels)
        self._sorter.add(Block(readings.time_ns, np.full(count, code), np.zeros((count, 0))))
        table = DeviceTable(id=name)
        for phase, frames in self._converter.each_phase(table, readings).items():
            device.by_phase.setdefault(phase, Sums()).add(frames.values)
        try:
            values = self._converter.convert(table, readings).values
        except InputError as error:
            device.problem = str(error)
            return
        usable = device.whole.add(values)
        values = values[usable]
        self._usable.add(Block(readings.time_ns[usable], np.full(len(values), code), values))


def _station(values: Values) -> dict[str, Any]:
    """A station, with what it read in its first frame."""
    station, phasors = values.station, values.phasors[0]
    return {
        "name": station.name,
        "id_code": station.id_code,
        "nominal_hz": station.nominal_hz,
        "frequency_hz": _rounded(values.frequency_hz[0]),
        "phasors": [
            {
                "name": phasor.name,
                "unit": "V" if phasor.quantity == "v" else "A",
                "magnitude": _rounded(np.abs(value)),
                "degrees": _rounded(np.angle(value, deg=True)),
            }
            for phasor, value in zip(station.phasors, phasors, strict=True)
        ],
    }


def _rounded(value: float) -> float | None:
    return round(float(value), 3) if math.isfinite(value) else None
