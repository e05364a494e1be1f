"""A stretch of a recording as the estimator would get it, with no configuration to go by."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dlmp.common.times import SECOND_NS
from dlmp.config import Config
from dlmp.estimators.window import Window
from dlmp.streamer.align import Aligner
from dlmp.streamer.frames import Frames

MOST_SAMPLES = 720
# A longer silence of all devices parts two recordings, and is no loss of samples.
_BREAK_SECONDS = 900
_FEWEST_FRAMES = 4096


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The first aligned samples of a recording, and each device's share of missing ones."""

    window: Window
    """Each device is a bus of its own name."""
    sample_seconds: int
    missing: Mapping[str, float]
    """For every device, the share of the whole recording's samples in which it has no frame."""

    @classmethod
    def of(
        cls,
        batches: Iterable[Frames],
        nominal_kv: Mapping[str, float],
        sample_seconds: int,
        start_ns: int,
    ) -> "Excerpt":
        """An excerpt of batches in time order. The first in `nominal_kv` is the reference."""
        # Numbers stand for the names, which a configuration might refuse.
        ids = {name: str(index) for index, name in enumerate(nominal_kv)}
        buses = [{"id": ids[n], "device": ids[n], "nominal_kv": kv} for n, kv in nominal_kv.items()]
        market = {"name": "survey", "sample_seconds": sample_seconds}
        tables = {"market": market, "substation": {"bus": "0", "price": 0}, "bus": buses}
        aligner, attendance = Aligner(Config.model_validate(tables)), _Attendance(sample_seconds)
        parts, size = [aligner.take(0)], max(_FEWEST_FRAMES, 16 * len(ids))
        for batch in batches:
            attendance.add(batch)
            devices = tuple(ids.get(name, "") for name in batch.devices)
            for first in range(int(batch.time_ns.searchsorted(start_ns)), len(batch), size):
                if sum(map(len, parts)) >= MOST_SAMPLES:
                    break
                some = batch.rows(slice(first, first + size))
                aligner.add(Frames(devices, some.device, some.time_ns, some.values))
                parts.append(aligner.take(aligner.data_time_ns or 0))
        parts.append(aligner.take(aligner.end_ns or 0))
        window = parts[0].followed_by(*parts[1:]).rows(slice(MOST_SAMPLES))
        return cls(replace(window, buses=tuple(ids)), sample_seconds, attendance.missing())

    def is_whole(self, window: Window) -> bool:
        """Whether these columns of the excerpt are all of the recording's devices."""
        return len(window.buses) == len(self.missing)


class _Attendance:
    """Counts the sample intervals, and those in which each device has a frame."""

    def __init__(self, sample_seconds: int) -> None:
        self._seconds, self._total = sample_seconds, 0
        self._names: tuple[str, ...] = ()
        self._heard, self._last = np.zeros((2, 0), np.int64)

    def add(self, frames: Frames) -> None:
        """Count a batch. The batches are in time order, and name the same devices."""
        interval, count = frames.time_ns // (self._seconds * SECOND_NS), len(frames.devices)
        if not self._names:
            self._names, self._heard = frames.devices, np.zeros(count, np.int64)
            self._last = np.full(count, interval[0] - 1)
        steps = np.diff(interval, prepend=self._last.max())
        self._total += int(np.where(steps * self._seconds > _BREAK_SECONDS, 1, steps).sum())
        new = interval > self._last[frames.device]
        cells = np.unique((interval[new] - interval[0]) * count + frames.device[new])
        self._heard += np.bincount(cells % count, minlength=count)
        np.maximum.at(self._last, frames.device, interval)

    def missing(self) -> dict[str, float]:
        pairs = zip(self._names, self._heard.tolist(), strict=True)
        return {name: 1 - heard / self._total for name, heard in pairs if heard}
