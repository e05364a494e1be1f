"""The alignment stage, as the pipeline sees it."""

from collections import Counter, deque
from typing import Any

import numpy as np

from dlmp.common.arrays import Integers, Mask
from dlmp.common.events import Event
from dlmp.common.times import SECOND_NS, duration_ns
from dlmp.config import Config
from dlmp.estimators.window import Window
from dlmp.streamer.align.backlog import Backlog, by_time, detached, split
from dlmp.streamer.align.clock import NEVER, DataClock
from dlmp.streamer.align.health import DeviceHealth
from dlmp.streamer.align.meters import Meters
from dlmp.streamer.align.row_builder import RowBuilder, Rows
from dlmp.streamer.align.supply import SupplyWatch
from dlmp.streamer.align.timestamp_filter import TimestampFilter
from dlmp.streamer.channels.no_data import SMALLEST_MARKER, is_marker
from dlmp.streamer.frames import Frames

_TICK_NS = 10_000  # Devices count fractions of a second differently: this makes instants equal.
_LAST_NS = 2**62
_LARGEST_VALUE = 1e12  # Beyond it a value is a marker for "no data", and its square overflows.
_WORTH_REDUCING = 250_000


class Aligner:
    """Takes frames in any batches and order, and gives one row for each sample interval."""

    def __init__(self, config: Config) -> None:
        streams = config.streams
        self.drops: Counter[str] = Counter()
        """Frames dropped, by reason."""
        self._config = config
        self._meters = meters = Meters.of(config)
        self._columns = column_names(config)
        self._index = {name: k for k, name in enumerate(meters.names)}
        self._sample_ns = sample_ns = duration_ns(config.market.sample)
        self._lateness_ns = max(round(streams.lateness_seconds * SECOND_NS), 2 * sample_ns)
        period_ns = duration_ns(config.market.period)
        self._clock = DataClock(len(meters), sample_ns, self._lateness_ns, period_ns)
        self._timestamps = TimestampFilter(
            self._clock, self._lateness_ns, period_ns, streams.buffer_frames, self._drop
        )
        self._backlog = Backlog(sample_ns)
        self._row_builder = RowBuilder(config, meters, self.drops)
        self._health = DeviceHealth(meters, streams, sample_ns)
        self.supply = SupplyWatch(meters, self._lateness_ns)
        self._closed_ns = NEVER
        self._judged_ns = NEVER
        self._unjudged: deque[Rows] = deque()
        self._ready: deque[Rows] = deque()
        self._untaken_rows = 0
        self._reduce_at = _WORTH_REDUCING
        self._named: tuple[str, ...] = ()
        self._codes: Integers = np.zeros(0, np.int64)

    @property
    def data_time_ns(self) -> int | None:
        """The instant before which the streams are complete. It never goes back."""
        return None if self._clock.time_ns == NEVER else self._clock.time_ns

    @property
    def provisional(self) -> bool:
        """Whether the same frames in larger batches could have left data time further back."""
        return self._clock.provisional

    @property
    def start_ns(self) -> int | None:
        """About when the streams began."""
        return None if self._clock.top_ns == NEVER else self._timestamps.start_ns

    @property
    def end_ns(self) -> int | None:
        """The end of the last sample interval with a frame whose stamp is believed."""
        top_ns = self._clock.top_ns
        return None if top_ns == NEVER else self._floor(top_ns) + self._sample_ns

    def add(self, frames: Frames, now_ns: int | None = None) -> None:
        """Take a batch, whose arrays must not change afterwards. `now_ns` is the wall clock."""
        self._forget_untaken()
        frames = self._known(frames)
        if now_ns is not None:
            ahead_ns = round(self._config.streams.future_seconds * SECOND_NS)
            frames, future = split(frames, now_ns + ahead_ns + 1)
            self._drop("future", future.device)
        if not len(frames):
            return
        passed = self._timestamps.admit(frames, now_ns)
        if not passed:
            return
        self._closed_ns = max(
            self._closed_ns, self._floor(self._timestamps.start_ns - self._lateness_ns)
        )
        for batch in passed:
            self.supply.hear(batch)
            late, batch = split(batch, self._closed_ns)
            self._drop("late", late.device)
            self._backlog.add(detached(self._valid(batch)))
        self._clock.advance()
        self._make_room()

    def doubt_leaps(self, reached_ns: int) -> None:
        """Make a long leap of all streams prove itself, as stamps that may yet come back must.

        `reached_ns` is where the streams are known to have been, or zero.
        """
        self._timestamps.doubt_leaps(reached_ns or NEVER)

    def finish(self) -> None:
        """At the end of the streams, count the frames whose stamps were never believed."""
        self._timestamps.give_up()

    def take(self, until_ns: int) -> Window:
        """Close the intervals that end by an instant, and return the rows not yet taken."""
        until_ns = self._floor(until_ns)
        self._judge(until_ns)
        parts = _pop(self._ready, until_ns)
        self._untaken_rows -= sum(map(len, parts))
        none = np.zeros((0, len(self._meters), 2), complex)
        phasors = np.concatenate([none, *(part.phasors for part in parts)])
        time_ns = np.concatenate([np.zeros(0, np.int64), *(part.time_ns for part in parts)])
        kept = np.isfinite(phasors[..., 0]).any(axis=1)
        buses = self._meters.buses
        return Window(
            **self._columns,
            time_ns=time_ns[kept],
            voltage=phasors[kept, :buses, 0],
            current=phasors[kept, :buses, 1],
            line_voltage=phasors[kept, buses:, 0],
            line_current=phasors[kept, buses:, 1],
        )

    def faults(self, at_ns: int) -> dict[str, str]:
        """The devices that must not be priced at an instant, each with the reason.

        It closes the intervals before that instant as far as the streams are complete.
        """
        if self.data_time_ns is not None:
            self._judge(self._floor(min(at_ns, self.data_time_ns)))
        silence_ns = round(self._config.streams.silence_seconds * SECOND_NS)
        waiting: Mask = self._clock.last_ns >= max(self._closed_ns, at_ns - silence_ns)
        return self._health.faults(at_ns, waiting & (at_ns > self._judged_ns))

    def off_nominal(self) -> list[int]:
        """The columns of the devices that are among the `faults` for their voltage's size."""
        return self._health.off_nominal()

    def take_events(self) -> list[Event]:
        """Changes in the devices' health since the last call, oldest first."""
        return self._health.take_events()

    def _floor(self, time_ns: int) -> int:
        return time_ns // self._sample_ns * self._sample_ns

    def _drop(self, reason: str, devices: Integers) -> None:
        if len(devices):
            self.drops[reason] += len(devices)
            self._health.refused(devices, reason, self._clock.top_ns + 1)

    def _known(self, frames: Frames) -> Frames:
        """The frames of configured devices, numbered as columns, in time order."""
        if frames.devices != self._named:
            self._named = frames.devices
            self._codes = np.array([self._index.get(name, -1) for name in self._named], np.int64)
        time_ns = np.minimum(np.maximum(frames.time_ns, 0), _LAST_NS)
        time_ns += _TICK_NS // 2
        time_ns //= _TICK_NS
        time_ns *= _TICK_NS
        values = np.asarray(frames.values, np.float64)
        frames = Frames(self._meters.names, self._codes[frames.device], time_ns, values)
        if unknown := int(np.count_nonzero(frames.device < 0)):
            self.drops["unknown_device"] += unknown
            frames = frames.rows(frames.device >= 0)
        return by_time(frames)

    def _valid(self, frames: Frames) -> Frames:
        values = frames.values
        if not len(frames) or (
            -_LARGEST_VALUE < values.min() <= values.max() < _LARGEST_VALUE
            and min(values[:, 0].min(), values[:, 2].min()) >= 0
            and max(np.abs(values[:, 1]).max(), np.abs(values[:, 3]).max()) <= SMALLEST_MARKER
        ):
            return frames
        valid: Mask = (np.abs(values) < _LARGEST_VALUE).all(axis=1) & (values[:, 0] >= 0)
        valid &= (values[:, 2] >= 0) & ~is_marker(values[:, 1::2]).any(axis=1)
        self._drop("invalid", frames.device[~valid])
        return frames.rows(valid)

    def _close(self, until_ns: int) -> None:
        if until_ns <= self._closed_ns:
            return
        self._closed_ns = until_ns
        for chunk in self._backlog.pop(until_ns):
            if len(rows := self._row_builder.reduce(chunk)):
                self._unjudged.append(rows)
                self._untaken_rows += len(rows)

    def _judge(self, until_ns: int) -> None:
        """Update the devices' health to the caller's time, though rows may be far ahead."""
        if until_ns <= self._judged_ns:
            return
        self._judged_ns = until_ns
        self._close(until_ns)
        for rows in _pop(self._unjudged, until_ns):
            self._health.follow(rows)
            self._ready.append(rows)
        self._health.pass_to(until_ns)

    def _make_room(self) -> None:
        capacity = self._config.streams.buffer_frames
        if len(self._backlog) > self._reduce_at and self.data_time_ns is not None:
            self._close(self._floor(self.data_time_ns - self._lateness_ns))
            self._reduce_at = len(self._backlog) + _WORTH_REDUCING
        if len(self._backlog) > capacity and self.data_time_ns is not None:
            self._close(self._floor(self.data_time_ns))
        if len(self._backlog) > capacity:
            # Better to stop waiting for the few than to drop the frames of the many.
            self._clock.skip_to(self._clock.middle_ns)
            self._close(self._floor(self._clock.middle_ns))
        if len(self._backlog) > capacity:
            share = max(1, capacity * 3 // 4 // len(self._meters))
            self.drops["overflow"] += self._backlog.trim(share)
        self._reduce_at = min(self._reduce_at, len(self._backlog) + _WORTH_REDUCING)

    def _forget_untaken(self) -> None:
        """Drop the oldest rows, so that those that nobody takes do not pile up."""
        while self._untaken_rows * len(self._meters) > self._config.streams.buffer_frames:
            if not self._ready:
                self._judge(int(self._unjudged[0].time_ns[-1]) + self._sample_ns)
            rows = self._ready.popleft()
            self._untaken_rows -= len(rows)
            self.drops["overflow"] += int(np.isfinite(rows.voltage_pu).sum())


def column_names(config: Config) -> dict[str, Any]:
    """The fields of a window that name its columns."""
    meters, starts = config.meters, {line.id: line.from_bus for line in config.lines}
    buses, lines = ([each for each in meters if each.on_line == on] for on in (False, True))
    return {
        "buses": tuple(meter.element for meter in buses),
        "phases": tuple(meter.phase for meter in buses if meter.phase),
        "lines": tuple(meter.element for meter in lines),
        "line_from": tuple(starts[meter.element] for meter in lines),
        "line_phases": tuple(meter.phase for meter in lines if meter.phase),
    }


def _pop(queue: deque[Rows], until_ns: int) -> list[Rows]:
    """Remove the rows that start before an instant."""
    parts = []
    while queue and queue[0].time_ns[0] < until_ns:
        rows = queue.popleft()
        cut = int(rows.time_ns.searchsorted(until_ns))
        parts.append(rows[:cut])
        if cut < len(rows):
            queue.appendleft(rows[cut:])
    return parts
