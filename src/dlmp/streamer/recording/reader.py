"""Any files of measurements, as converted frames in time order."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.text_files import Progress, open_bytes
from dlmp.config import Config
from dlmp.config.field import DeviceTable, RecordingTable
from dlmp.files.location import located
from dlmp.files.tables import Rows, read_stream
from dlmp.files.tables.parquet import is_parquet, read_parquet
from dlmp.grid.nodes import Node
from dlmp.streamer.c37118.capture import Capture, is_capture
from dlmp.streamer.channels.converter import Converter, Readings, Warn
from dlmp.streamer.channels.mapping import Channel
from dlmp.streamer.channels.phases import NEUTRAL, PER_PHASE
from dlmp.streamer.frames import Frames, device_and_phase
from dlmp.streamer.recording.comtrade import read_record, record_of
from dlmp.streamer.recording.folders import recording_files
from dlmp.streamer.recording.joiner import Joiner
from dlmp.streamer.recording.layouts import Layout
from dlmp.streamer.recording.sorter import END, Block, Sorter
from dlmp.streamer.recording.writer import VALUES

MAX_SOURCES = 100_000
_STANDARD = tuple(Channel(name) for name in VALUES)
_CORRECTIONS = ("voltage_scale", "current_scale", "power_scale", "direction", "angle_unit")


def read_recording(
    paths: Path | Sequence[Path],
    progress: Progress | None = None,
    *,
    config: Config | None = None,
    warn: Warn | None = None,
) -> Iterator[Frames]:
    """The frames in files and folders, in time order, with the configuration's devices applied.

    A missing value comes through as NaN, for the pipeline to drop and count.
    """
    others = (config.substation.price_file, config.market.forecast_file) if config else ()
    files = recording_files([paths] if isinstance(paths, Path) else paths, others)
    with closing(_Reader(config, progress, warn)) as reader:
        yield from reader.read(files)


def files_named(paths: Sequence[Path]) -> str:
    return f"{paths[0]} and {len(paths) - 1} more" if len(paths) > 1 else str(paths[0])


def numbered(codes: dict[str, int], names: Sequence[str]) -> list[int]:
    """The devices' codes. A new name is added with the next one."""
    found = [codes.setdefault(name, len(codes)) for name in names]
    if len(codes) > MAX_SOURCES:
        raise InputError(f"there are over {MAX_SOURCES:,} device names: check that column")
    return found


class _Reader:
    """Reads files in time order. Standard Parquet streams, and the rest is sorted first."""

    def __init__(self, config: Config | None, progress: Progress | None, warn: Warn | None) -> None:
        self._options = config.recording if config else RecordingTable()
        self._configured = config is not None
        self._converter = Converter(config, warn)
        self._progress = progress or (lambda _: None)
        self._sorter, self._joiner = Sorter(len(VALUES)), Joiner()
        self._codes: dict[str, int] = {}
        self._routes: dict[str, list[DeviceTable]] = {}
        self._owed = 0

    def read(self, files: list[Path]) -> Iterator[Frames]:
        starts = {path: found for path in files if (found := self._take_in(path))}
        for readings in self._joiner.joined():
            with located(self._joiner.files[readings.source]):
                self._convert(readings)
        streamed = sorted(starts, key=lambda path: min(starts[path]))
        # After each block, the earliest time that is still to come.
        ahead = [*(start for path in streamed for start in starts[path]), END]
        limits = iter(np.minimum.accumulate(ahead[::-1])[-2::-1].tolist())
        for path in streamed:
            layout, size = None, path.stat().st_size // len(starts[path])
            for rows in read_parquet(path, self._options):
                layout = layout or Layout(rows.sheet, self._options, self._converter)
                self._add_rows(layout, rows)
                self._owed += size
                yield from self._pop(next(limits, END))
        if not self._codes:
            raise InputError(f"{files_named(files)}: there are no rows of measurements: add some")
        if self._configured:
            with located(files_named(files)):
                self._converter.radians.check()
        yield from self._pop(END)

    def close(self) -> None:
        self._sorter.close()
        self._joiner.close()

    def _take_in(self, path: Path) -> list[int]:
        """Read a file whole or, if it can stream, only the earliest time of each block."""
        read: list[int] = []
        if record_of(path):
            for readings in read_record(path, self._options, self._converter.warn):
                with located(path):
                    self._convert(readings)
            self._report([path.stat().st_size])
            return []
        with open_bytes(path, read.append) as stream:
            if is_capture(stream):
                for readings in Capture(path, self._converter).read(stream):
                    with located(path):
                        self._convert(readings)
                    self._report(read)
                return []
            if is_parquet(stream):
                starts: list[int] = []
                for rows in read_parquet(path, self._options, only_times=True):
                    if (
                        not starts
                        and not Layout(rows.sheet, self._options, self._converter).standard
                    ):
                        break
                    starts.append(int(rows.times_ns().min()))
                else:
                    return starts
                read[:] = [path.stat().st_size]
            layout = None
            for rows in read_stream(path, stream, self._options):
                layout = layout or Layout(rows.sheet, self._options, self._converter)
                self._add_rows(layout, rows)
                self._report(read)
        return []

    def _add_rows(self, layout: Layout, rows: Rows) -> None:
        path, converted = rows.sheet.path, rows.sheet.converted or self._options.converted
        if layout.standard:
            frames, phases = layout.frames(rows)
            with located(path):
                self._add_standard(frames, phases, converted)
            return
        if converted and not self._converter.by_phase and rows.sheet.header.find("phase"):
            raise InputError(
                f"{path}: it was recorded by phase, and the market is balanced: {PER_PHASE}"
            )
        if converted:
            raise InputError(
                f"{path}: converted frames have the columns time,device,{','.join(VALUES)}: "
                "give those, or remove [recording] converted"
            )
        for readings in layout.readings(rows):
            with located(path):
                known = self._converter.sources.find(readings.source)
                readings = replace(readings, source=known or readings.source)
                if not self._converter.devices(readings.source) or (
                    not layout.scattered
                    and self._converter.suffices(readings.source, readings.channels)
                ):
                    self._convert(readings)
                    continue
            if self._configured or any(self._converter.wants(c.name) for c in readings.channels):
                self._joiner.add(path, readings)

    def _add_standard(self, frames: Frames, phases: Sequence[str], converted: bool) -> None:
        """Convert the standard rows of devices that need it. The rest are added untouched."""
        names, kept, watched = [], [], []
        for code, (source, phase) in enumerate(zip(frames.devices, phases, strict=True)):
            if self._converter.by_phase and not phase and not self._converter.devices(source):
                source, phase = device_and_phase(source)
            devices = [DeviceTable(id=source)] if converted else self._route(source, phase)
            for device in devices if phase != NEUTRAL else ():
                self._converter.check_phase(device.id, phase)
            plain = len(devices) == 1 and not _corrects(devices[0]) and not devices[0].channels
            names.append(Node(devices[0].id if plain else self._stranger(source), phase).label)
            kept.append(plain or not devices)
            unstated = plain and not converted and devices[0].angle_unit is None
            watched.append(names[-1] if unstated else None)
            if not kept[-1]:
                own = frames.rows(frames.device == code)
                channels = dict(zip(_STANDARD, own.values.T, strict=True))
                readings = Readings(source, own.time_ns, channels, phase)
                for device in devices:
                    self._add(self._converter.convert(device, readings))
        frames = replace(frames, devices=tuple(names))
        if self._configured:
            self._converter.radians.see(watched, frames.device, *frames.values.T[1::2])
        self._add(frames if all(kept) else frames.rows(np.array(kept)[frames.device]))

    def _route(self, source: str, phase: str) -> list[DeviceTable]:
        """A source's devices, less any channel map that is meant for their own streams."""
        if source not in self._routes:
            self._routes[source] = [
                self._on_standard(d, phase) for d in self._converter.devices(source)
            ]
        return self._routes[source]

    def _on_standard(self, device: DeviceTable, phase: str) -> DeviceTable:
        source = device.source or device.id
        if not device.channels or self._converter.suffices(source, _STANDARD, phase):
            return device
        if _corrects(device) or device.source not in (None, device.id):
            raise InputError(
                f"device {device.id!r} has {', '.join(VALUES)} and not the channels of its "
                "[[device]], so its settings may have been applied already: if so, give "
                "[recording] converted = true, and if not, remove its channels"
            )
        return device.model_copy(update={"channels": None})

    def _convert(self, readings: Readings) -> None:
        devices = self._converter.devices(readings.source)
        for device in devices:
            self._add(self._converter.convert(device, readings))
        if not devices:
            # The pipeline counts the frames of devices that it does not know.
            count, name = len(readings.time_ns), self._stranger(readings.source)
            nothing = np.full((count, len(VALUES)), np.nan)
            self._add(Frames((name,), np.zeros(count, np.int64), readings.time_ns, nothing))

    def _stranger(self, source: str) -> str:
        """A name for a source that feeds no device, though a device may have its name."""
        return f"{source} (unused)" if source in self._converter.ids else source

    def _add(self, frames: Frames) -> None:
        if not len(frames):
            return
        codes = numbered(self._codes, frames.devices)
        same = codes == list(range(len(codes)))
        device = frames.device if same else np.array(codes, np.int64)[frames.device]
        self._sorter.add(Block(frames.time_ns, device, frames.values))

    def _report(self, read: list[int]) -> None:
        """Half of the progress is for reading, and half for passing the frames on."""
        count = sum(read)
        read.clear()
        self._progress(count // 2)
        self._owed += count - count // 2

    def _pop(self, until_ns: int) -> Iterator[Frames]:
        names = tuple(self._codes)
        for block in self._sorter.pop(until_ns):
            yield Frames(names, block.key, block.time_ns, block.values)
            share = self._owed * len(block.key) // (len(block.key) + self._sorter.size)
            self._owed -= share
            self._progress(share)


def _corrects(device: DeviceTable) -> bool:
    neutral = (None, 1, "forward", "degrees")
    return any(getattr(device, key) not in neutral for key in _CORRECTIONS)
