"""Measurement messages: validated one by one, and turned into arrays many at a time."""

import json
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, starmap
from operator import itemgetter
from typing import Annotated, NotRequired

import numpy as np
import pyarrow as pa
from pydantic import (
    ConfigDict,
    Field,
    GetPydanticSchema,
    StrictInt,
    TypeAdapter,
    with_config,
)
from pydantic_core import core_schema, from_json
from typing_extensions import TypedDict

from dlmp.common.arrays import Integers
from dlmp.common.json_limits import first_fault, require_few
from dlmp.common.text import quoted
from dlmp.config import Config
from dlmp.streamer.channels.phases import stated_phase, wrong_phase
from dlmp.streamer.frames import Frames, device_and_phase
from dlmp.streamer.mqtt.topics import Topics
from dlmp.streamer.recording import VALUES, iso_times

log = logging.getLogger(__name__)

# A number, or one in quotes. Pydantic's lax float would also take true for 1.
_NUMBER = core_schema.union_schema(
    [
        core_schema.float_schema(strict=True),
        core_schema.chain_schema([core_schema.str_schema(), core_schema.float_schema()]),
    ],
    mode="left_to_right",
    custom_error_type="float_type",
)
_Number = Annotated[float, GetPydanticSchema(lambda _type, _handler: _NUMBER)]


@with_config(ConfigDict(use_attribute_docstrings=True))
class Measurement(TypedDict):
    """One frame. A null value drops that frame alone, as an empty cell does in a recording."""

    time: str
    """ISO 8601, with a zone."""
    phase: NotRequired[str | StrictInt | None]
    """`a`, `b` or `c`, in a market that is priced by phase. Without it, the positive sequence."""
    v_mag: _Number | None
    """RMS volts to neutral."""
    v_ang: _Number | None
    """Their angle, in degrees."""
    i_mag: _Number | None
    """RMS amperes: into the feeder at a bus, or along a line from its `from_bus`."""
    i_ang: _Number | None
    """Their angle, in degrees."""


_ONE = TypeAdapter(Measurement).validator
_MANY = TypeAdapter(Annotated[list[Measurement], Field(fail_fast=True)]).validator
_SMALL_BYTES = 100_000
_LONGEST_PHASE = 40
# The largest message holds 112,000 of the shortest frames. The rest is room for unknown fields.
_MOST = {b",": 800_000, b"{": 120_000, b"[": 120_000}
_values = itemgetter(*VALUES)
_time = itemgetter("time")


class Decoder:
    """Turns messages into frames. A bad message is counted, and skipped whole."""

    def __init__(self, config: Config, *others: Config) -> None:
        """It also takes the devices of the `others`."""
        topics = Topics(config.market.name)
        meters = {meter.name: meter for own in (config, *others) for meter in own.meters}
        self._names = tuple(meters)
        self._index: dict[str, dict[str, int]] = {}
        """Each topic's phases, with their places among the names."""
        for k, meter in enumerate(meters.values()):
            self._index.setdefault(topics.pmu(meter.device), {})[meter.phase] = k
        self.drops: Counter[str] = Counter()

    def decode(self, messages: Iterable[tuple[str, bytes]]) -> Frames:
        """The frames in some (topic, payload) pairs."""
        good: list[tuple[str, list[Measurement]]] = []
        for topic, payload in messages:
            if topic not in self._index:
                self._drop("unknown_device", topic, "no [[bus]] or [[line]] has this device")
                continue
            try:
                good.append((topic, _rows(payload)))
            except ValueError as error:
                self._drop("malformed", topic, first_fault(error))
        try:
            return self._frames(good)
        except pa.ArrowInvalid:
            return self._frames([message for message in good if self._has_times(*message)])

    def _frames(self, messages: list[tuple[str, list[Measurement]]]) -> Frames:
        rows = [row for _, own in messages for row in own]
        time_ns = _times_ns(rows)
        device = np.fromiter(chain.from_iterable(starmap(self._places, messages)), np.int64)
        numbers = chain.from_iterable(map(_values, rows))
        values = np.fromiter(numbers, np.float64, len(rows) * len(VALUES)).reshape(-1, len(VALUES))
        frames = Frames(self._names, device, time_ns, values)
        return frames if device.min(initial=0) >= 0 else frames.rows(device >= 0)

    def _places(self, topic: str, rows: list[Measurement]) -> list[int]:
        """Each frame's place among the names, or -1 if the market does not take its phase."""
        index = self._index[topic]
        stated = [row.get("phase") for row in rows]
        places, why = {}, ""
        for text in dict.fromkeys(stated):
            phase = "" if text is None else stated_phase(str(text)[:_LONGEST_PHASE])
            places[text] = -1 if phase is None else index.get(phase, -1)
            if places[text] < 0 and not why:
                why = f"{quoted(text)} is no phase: write a, b or c"
                why = why if phase is None else wrong_phase(phase, list(index))
        if why:
            self._drop("wrong_phase", topic, why, "frames")
        return [places[text] for text in stated]

    def _has_times(self, topic: str, rows: list[Measurement]) -> bool:
        try:
            _times_ns(rows)
        except pa.ArrowInvalid:
            self._drop("malformed", topic, "time should be as 2026-06-01T12:00:00Z, with a zone")
            return False
        return True

    def _drop(self, reason: str, topic: str, why: str, what: str = "a message") -> None:
        self.drops[reason] += 1
        count = self.drops[reason]
        # The 1st, 2nd, 4th, 8th...: a broken device must not flood the log.
        if count.bit_count() == 1:
            log.warning("Skipped %s on %s: %s (%d so far)", what, quoted(topic), why, count)


def encode(
    frames: Frames, topics: Topics, *, batch: bool = True, by_phase: bool = False
) -> Iterator[tuple[str, bytes]]:
    """Frames as (topic, payload): one message for each device, or for each frame."""
    values = np.where(np.isfinite(frames.values), frames.values, np.array(None)).tolist()
    halves = [device_and_phase(name) if by_phase else (name, "") for name in frames.devices]
    names = [topics.pmu(device) for device, _ in halves]
    phases = [{"phase": phase} if phase else {} for _, phase in halves]
    devices = frames.device.tolist()
    rows = [
        {"time": time, **phases[device], **dict(zip(VALUES, row, strict=True))}
        for time, device, row in zip(iso_times(frames.time_ns), devices, values, strict=True)
    ]
    batches: dict[str, list[dict[str, object]]] = {}
    for device, row in zip(devices, rows, strict=True):
        if batch:
            batches.setdefault(names[device], []).append(row)
        else:
            yield names[device], json.dumps(row, separators=(",", ":")).encode()
    for topic, own in batches.items():
        yield topic, json.dumps(own, separators=(",", ":")).encode()


def _rows(payload: bytes) -> list[Measurement]:
    many = payload.lstrip().startswith(b"[")
    reader = _MANY if many else _ONE
    if len(payload) <= _SMALL_BYTES:
        read = reader.validate_json(payload)
    else:
        require_few(payload, _MOST)
        # Parsed apart, since `validate_json` would copy a frame for each field that it lacks.
        read = reader.validate_python(from_json(payload))
    return read if many else [read]


def _times_ns(rows: list[Measurement]) -> Integers:
    # The parser that reads recordings, so that both give the same nanosecond.
    times = pa.array(list(map(_time, rows)), pa.string()).cast(pa.timestamp("ns", "UTC"))
    values: Integers = times.cast(pa.int64()).to_numpy(zero_copy_only=False, writable=True)
    return values
