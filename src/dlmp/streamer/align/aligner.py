"""Aligns streams whose devices report at the same instants."""

from collections import Counter

import numpy as np

from dlmp.estimators.window import Window
from dlmp.streamer.config import Config
from dlmp.streamer.events import Event
from dlmp.streamer.frames import Frames
from dlmp.streamer.times import duration_ns


class Aligner:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._names = tuple(meter.device for meter in (*config.buses, *config.line))
        self._index = {name: k for k, name in enumerate(self._names)}
        self._kv = np.array(
            [bus.nominal_kv for bus in config.buses] + [config.line_kv(n) for n in config.line]
        )
        self._sample_ns = duration_ns(config.market.sample)
        self._held = Frames(
            self._names, np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 4))
        )
        self._last_ns = np.zeros(len(self._names), np.int64)
        self._closed_ns = 0
        self.drops: Counter[str] = Counter()
        self.data_time_ns: int | None = None
        self.end_ns: int | None = None

    def add(self, frames: Frames, now_ns: int | None = None) -> None:
        codes = np.array([self._index.get(name, -1) for name in frames.devices], np.int64)
        frames = Frames(self._names, codes[frames.device], frames.time_ns, frames.values)
        frames = frames.rows((frames.device >= 0) & (frames.time_ns >= self._closed_ns))
        if not len(frames):
            return
        self._held = Frames.join([self._held, frames])
        np.maximum.at(self._last_ns, frames.device, frames.time_ns)
        ends = (self._last_ns // self._sample_ns + 1) * self._sample_ns
        self.end_ns = int(ends.max())
        self.data_time_ns = max(int(ends.min()), self.end_ns - 120 * 10**9)

    def take(self, until_ns: int) -> Window:
        self._closed_ns = until_ns // self._sample_ns * self._sample_ns
        due = self._held.time_ns < self._closed_ns
        frames, self._held = self._held.rows(due), self._held.rows(~due)
        times, row = np.unique(frames.time_ns, return_inverse=True)
        grid = np.full((len(times), len(self._names), 4), np.nan)
        grid[row, frames.device] = frames.values
        lit = np.isfinite(grid[:, 0, 0])
        grid, times = grid[lit], times[lit]
        phasors = grid[..., ::2] * np.exp(1j * np.radians(grid[..., 1::2] - grid[:, :1, 1:2]))
        slots, starts, counts = np.unique(
            times // self._sample_ns, return_index=True, return_counts=True
        )
        mean = np.add.reduceat(phasors, starts) / counts[:, None, None]
        voltage = mean[..., 0] * 3**0.5 / (1000 * self._kv)
        current = mean[..., 1] * 3**0.5 * self._kv / 1000
        config, n = self._config, len(self._config.bus)
        return Window(
            tuple(bus.id for bus in config.buses),
            tuple(line.id for line in config.line),
            tuple(line.from_bus for line in config.line),
            slots * self._sample_ns,
            voltage[:, :n],
            current[:, :n],
            voltage[:, n:],
            current[:, n:],
        )

    def faults(self, at_ns: int) -> dict[str, str]:
        return {}

    def take_events(self) -> list[Event]:
        return []
