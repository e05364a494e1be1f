"""Long, wide and one-series tables, as each source's readings."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from dlmp.common.arrays import Integers, Mask, Reals
from dlmp.common.channel_names import meaning_of, split_unit, squeezed, words
from dlmp.common.errors import InputError
from dlmp.common.text import listed, quoted
from dlmp.config.field import RecordingTable
from dlmp.files.tables.header import Header
from dlmp.files.tables.quality import bad_quality_rows, quality_columns
from dlmp.files.tables.rows import Rows, Sheet
from dlmp.streamer.channels.converter import Converter, Readings
from dlmp.streamer.channels.mapping import Channel
from dlmp.streamer.channels.phases import NEUTRAL, stated_phase
from dlmp.streamer.frames import Frames
from dlmp.streamer.recording.labels import Labels
from dlmp.streamer.recording.writer import VALUES

_DEVICE = ("device", "device_id", "device_name", "pmu", "pmu_id", "station", "meter", "sensor")
_TAG = (
    "channel",
    "tag",
    "tag_name",
    "signal",
    "point",
    "phasor",
    "measurement",
    "variable",
    "name",
)
_VALUE_COLUMNS = (
    {"": ("value", "values", "val", "reading")},
    {"mag": ("magnitude", "mag", "rms"), "ang": ("angle", "ang", "phase_angle")},
    {"mag": ("magnitude", "mag", "rms"), "phase": ("phase",)},
    {"re": ("real", "re"), "im": ("imag", "imaginary")},
)
_REMEMBERED = 1 << 16
_MOST_WORDS = 24
_UNIT = ("unit", "units", "uom", "unit_of_measure", "eng_units", "value_unit")


class Layout:
    """How one file's rows are read."""

    def __init__(self, sheet: Sheet, options: RecordingTable, converter: Converter) -> None:
        self.sheet = sheet
        header = sheet.header
        self._warn, self._told = converter.warn, set[int]()
        self._labels = Labels(sheet.path, converter)
        self._wants = lru_cache(_REMEMBERED)(converter.wants)
        self._name_series = lru_cache(_REMEMBERED)(self._series_names)
        self._device = header.find(*filter(None, [options.device_column]), *_DEVICE)
        self._quality = {
            place: owner
            for place, owner in quality_columns(header).items()
            if not self._is_reading(header.names[place], converter)
        }
        used = {self._device, sheet.zone_column, *self._quality, *sheet.time_columns}
        rest = [k for k, name in enumerate(header.names) if k not in used and name]
        named = any(meaning_of(header.names[k]) for k in rest)
        self._values = {} if named else _value_columns(header)
        self._tag = header.find(*_TAG) if self._values else None
        self._unit = header.find(*_UNIT) if self._values else None
        if not self._values and self._device is None:
            self._device = header.find("name", "id")
        self._phase = None if "phase" in self._values.values() else header.find("phase")
        rest = [k for k in rest if k not in (self._device, self._phase)]
        self.scattered = bool(self._values) or self._phase is not None
        """True where a frame's channels lie in several rows, and must be joined by time."""
        self._columns: dict[str, list[tuple[int, str]]] = defaultdict(list)
        seen = set()
        for place in [] if self._values else rest:
            name = header.names[place]
            source, channel = ("", name) if self._device is not None else self._labels.column(name)
            if (source, channel) in seen and converter.wants(channel):
                raise InputError(f"{header.where}: two columns are named {name!r}: remove one")
            self._columns[source].append((place, channel))
            seen.add((source, channel))
        self._marks = self._marked()
        """For each column of readings, the columns that tell its quality."""
        read = {source for source, channel in seen if converter.wants(channel)}
        for source in [s for s in self._columns if read and s not in read]:
            # A column such as `frequency`, beside the devices' own, is no device.
            if not converter.sources.find(source):
                del self._columns[source]
        if not rest:
            raise InputError(f"{header.where}: {listed(header.names)} hold no readings: add them")
        wanted = {squeezed(n): k for k, n in self._columns.get("", []) if converter.wants(n)}
        self._standard = [wanted.get(squeezed(name), -1) for name in VALUES]
        self.standard = (
            self._device is not None
            and not self._values
            and (self._phase is None or converter.by_phase)
            and len([n for _, n in self._columns.get("", []) if converter.wants(n)]) == len(VALUES)
            and all(k >= 0 and not split_unit(header.names[k])[1] for k in self._standard)
        )
        """True of `time,device,v_mag,v_ang,i_mag,i_ang`, with `phase` if the market has them."""

    def frames(self, rows: Rows) -> tuple[Frames, tuple[str, ...]]:
        """The rows of a standard table as they stand, and the phase of each of their names."""
        assert self._device is not None
        time_ns = rows.times_ns()
        names, codes = rows.names(self._device)
        values = np.empty((len(rows), len(VALUES)))
        for column, place in enumerate(self._standard):
            values[:, column] = rows.numbers(place, gaps=True)
        marks = {mark for place in self._standard for mark in self._marks[place]}
        if (doubted := self._doubted(rows, marks)) is not None:
            values[doubted] = np.nan
        if self._phase is None:
            return Frames(names, codes, time_ns, values), ("",) * len(names)
        phases, own = self._phases(rows, self._phase)
        pairs, codes = np.unique(codes * len(phases) + own, return_inverse=True)
        devices = tuple(names[pair // len(phases)] for pair in pairs)
        frames = Frames(devices, codes, time_ns, values)
        return frames, tuple(phases[pair % len(phases)] for pair in pairs)

    def readings(self, rows: Rows) -> Iterator[Readings]:
        if self._phase is None:
            yield from self._readings(rows)
            return
        phases, codes = self._phases(rows, self._phase)
        for own in groups(codes):
            phase = phases[codes[own[0]]]
            for found in self._readings(rows.take(own)):
                channels = {_on_phase(key, phase): value for key, value in found.channels.items()}
                yield replace(found, channels=channels)

    def _phases(self, rows: Rows, place: int) -> tuple[list[str], Integers]:
        """The phases in a column, and each row's index into them."""
        texts, codes = rows.names(place)
        phases = [stated_phase(text) for text in texts]
        unknown = np.array([phase is None for phase in phases])
        rows.refuse(unknown[codes], place, "is no phase: write A, B or C")
        # The total of three phases' currents is not their positive sequence.
        unread = [squeezed(text) == "total" for text in texts]
        return [NEUTRAL if u else p or "" for p, u in zip(phases, unread, strict=True)], codes

    def _readings(self, rows: Rows) -> Iterator[Readings]:
        time_ns = rows.times_ns()
        if self._values:
            yield from self._series(rows, time_ns, self._doubted(rows, self._quality))
            return
        doubts = cache(partial(self._doubted, rows))
        for source, columns in self._columns.items():
            channels: dict[Channel, Reals] = {}
            marked = np.zeros(len(rows), bool)
            for place, name in columns:
                if self._wants(name):
                    if (doubted := doubts(self._marks[place])) is not None:
                        marked |= doubted
                    for part, values in _parts(rows, place, doubted).items():
                        channels[Channel(name, part)] = values
                else:
                    # Unread, but named in messages and by `dlmp inspect`.
                    channels[Channel(name)] = np.broadcast_to(np.nan, len(rows))
            if self._device is not None:
                names, codes = rows.names(self._device)
                for own in groups(codes):
                    yield _readings(names[codes[own[0]]], time_ns, channels, own)
                continue
            # In a wide table, a device that reports less often leaves its cells empty.
            filled = ~np.isnan(list(channels.values())).all(axis=0)
            unread = not any(self._wants(name) for _, name in columns)
            yield _readings(source, time_ns, channels, np.flatnonzero(filled | marked | unread))

    def _series(self, rows: Rows, time_ns: Integers, doubted: Mask | None) -> Iterator[Readings]:
        keys = [
            (("",), np.zeros(len(rows), np.int64))
            if place is None
            else rows.names(place, blanks=place == self._unit)
            for place in (self._device, self._tag, self._unit)
        ]
        code = np.ravel_multi_index([codes for _, codes in keys], [len(n) for n, _ in keys])
        series = [
            (own, *self._name_series(*(names[codes[own[0]]] for names, codes in keys)))
            for own in groups(code)
        ]
        wanted = np.zeros(len(rows), bool)
        for own, _, channels in series:
            wanted[own] = all(self._wants(channel) for channel in channels)
        plain = [_plain_numbers(rows, place, wanted, doubted) for place in self._values]
        for own, source, channels in series:
            found: dict[Channel, Reals] = {}
            for place, name, values in zip(self._values, channels, plain, strict=True):
                if values is not None or not wanted[own[0]]:
                    parts = {"": np.full(len(own), np.nan) if values is None else values[own]}
                else:
                    bad = None if doubted is None else doubted[own]
                    parts = _parts(rows.take(own), place, bad, name)
                found |= {Channel(name, part): cells for part, cells in parts.items()}
            yield Readings(source, time_ns[own], found)

    def _series_names(self, source: str, name: str, unit: str) -> tuple[str, list[str]]:
        """The source that a row's cells name, and its channel for each column of values."""
        if source and not name:
            name = self._labels.file_channel() or ""
        if not (source and name):
            label = source or name
            source, name = self._labels.column(label) if label else self._labels.file()
        name, stated = split_unit(name)
        channels = []
        for place, part in self._values.items():
            # A row's unit is its magnitude's, where the angle stands beside it.
            own = "" if part in ("ang", "phase") else stated or unit
            own = own or split_unit(self.sheet.header.names[place])[1]
            channels.append(_with_unit(f"{name} {part}".strip(), own))
        return source, channels

    def _doubted(self, rows: Rows, marks: Iterable[int]) -> Mask | None:
        return bad_quality_rows(rows, marks, self._tell_unread)

    def _tell_unread(self, place: int) -> None:
        if place not in self._told:
            self._told.add(place)
            self._warn(
                f"{self.sheet.path}: the marks in {quoted(self.sheet.header.names[place])} differ, "
                "and are not understood, so all rows are used: write them as Good and Bad"
            )

    def _is_reading(self, label: str, converter: Converter) -> bool:
        """Whether a column holds readings: a channel or a device may be called `status`."""
        source, channel = self._labels.column(label)
        own = converter.sources.find(source) and words(source) in words(label)
        return bool(converter.owners(label) or (own and converter.wants(channel)))

    def _marked(self) -> dict[int, tuple[int, ...]]:
        """Each column's quality columns. One that names no device or channel marks the row."""
        sources: dict[str, list[int]] = defaultdict(list)
        labels: dict[str, list[int]] = defaultdict(list)
        for source, columns in self._columns.items():
            for place, _ in columns:
                sources[words(source)].append(place)
                parts = words(self.sheet.header.names[place]).split()[:_MOST_WORDS]
                for end in range(len(parts)):
                    labels[" ".join(parts[: end + 1])].append(place)
        every = [place for places in sources.values() for place in places]
        marks: dict[int, tuple[int, ...]] = dict.fromkeys(every, ())
        for mark, owner in self._quality.items():
            device = owner.rpartition(" ")[0]
            own = owner and (sources.get(owner) or labels.get(owner))
            for place in own or (device and sources.get(device)) or every:
                marks[place] += (mark,)
        return marks


def _value_columns(header: Header) -> dict[int, str]:
    """The columns that hold the channel that a row or the file names, with the part of each."""
    for parts in _VALUE_COLUMNS:
        places = {header.find(*names): part for part, names in parts.items()}
        if None not in places:
            return {place: part for place, part in places.items() if place is not None}
    return {}


def _on_phase(channel: Channel, phase: str) -> Channel:
    name, unit = split_unit(channel.name)
    if (meaning := meaning_of(name)) and phase and not meaning.phase:
        name = " ".join(filter(None, (meaning.quantity, phase, meaning.part, meaning.unit)))
    elif meaning is None:
        name = f"{name} {phase}".strip()
    return replace(channel, name=_with_unit(name, unit))


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def groups(codes: Integers) -> list[Integers]:
    """The rows of each code that occurs."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else []


def _plain_numbers(rows: Rows, place: int, wanted: Mask, doubted: Mask | None) -> Reals | None:
    """All wanted rows at once, which is quicker. None if some are complex, or at fault."""
    if rows.sheet.numbers.has_complex:
        return None
    values = np.full(len(rows), np.nan)
    try:
        values[wanted] = rows.take(np.flatnonzero(wanted)).numbers(place, gaps=True)
    except InputError:
        return None
    return values if doubted is None else np.where(doubted, np.nan, values)


def _parts(rows: Rows, place: int, doubted: Mask | None, tag: str = "") -> dict[str, Reals]:
    parts = rows.parts(place, tag)
    if doubted is None:
        return parts
    return {part: np.where(doubted, np.nan, values) for part, values in parts.items()}


def _readings(
    source: str, time_ns: Integers, channels: dict[Channel, Reals], own: Integers
) -> Readings:
    return Readings(source, time_ns[own], {key: values[own] for key, values in channels.items()})
