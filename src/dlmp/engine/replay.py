"""Drives the pipeline over a recording, as fast as it can."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.events import device_prefix
from dlmp.common.text import quoted
from dlmp.common.text_files import Progress
from dlmp.common.times import SECOND_NS
from dlmp.config import Config
from dlmp.engine.pipeline import Pipeline, Result
from dlmp.engine.schedule import Schedule
from dlmp.engine.stages import Driver
from dlmp.streamer.channels.converter import Warn
from dlmp.streamer.frames import Frames
from dlmp.streamer.recording import read_recording
from dlmp.streamer.recording.reader import files_named

_STEP_NS = 60 * SECOND_NS


class Replay:
    """One pass over a recording. One that cannot give sound prices ends in `InputError`."""

    def __init__(self, config: Config, paths: Sequence[Path], warn: Warn | None = None) -> None:
        self.pipeline = Pipeline(config, Schedule.load(config.overridden(), hold=False))
        self.frames: Counter[str] = Counter()
        """The frames read so far, by configured device."""
        self._config, self._paths = self.pipeline.config, paths
        self._devices = {meter.name: meter.device for meter in self._config.meters}
        self._strangers: list[str] = []
        self._warn = warn

    def results(
        self, progress: Progress | None = None, driver: Driver | None = None
    ) -> Iterator[Result]:
        cleared = 0
        for batch in read_recording(self._paths, progress, config=self._config, warn=self._warn):
            self._count(batch)
            for frames in _minutes(batch):
                results = self._step(frames, driver)
                cleared += len(results)
                yield from results
        self._check()
        results = self.pipeline.finish(driver)
        if not cleared and not results:
            raise self._error(f"no period could be cleared: {self._why_none()}")
        yield from results

    def _why_none(self) -> str:
        """What ails the substation's device, since nothing clears without it."""
        head = device_prefix(self._config.meters[0].name, self._config.meters[0].place)
        own = [
            event
            for event in self.pipeline.take_events()
            if event.kind.startswith("device_") and event.message.startswith(head)
        ]
        why = (
            own[-1].message
            if own and own[-1].kind != "device_back"
            else "give usable frames up to the end of a "
            f"{self._config.market.period_minutes:g}-minute period"
        )
        drops = ", ".join(f"{n:,} {reason}" for reason, n in self.pipeline.drops.most_common())
        return why + (f" (frames dropped: {drops})" if drops else "")

    def _step(self, frames: Frames, driver: Driver | None) -> list[Result]:
        pipeline = self.pipeline
        pipeline.ingest(frames)
        now_ns = pipeline.data_time_ns
        return [] if now_ns is None else pipeline.advance(now_ns, driver)

    def _count(self, batch: Frames) -> None:
        counts = np.bincount(batch.device, minlength=len(batch.devices)).tolist()
        for name, count in zip(batch.devices, counts, strict=True):
            if name in self._devices:
                self.frames[self._devices[name]] += count
            elif len(self._strangers) < 3 and name not in self._strangers:
                self._strangers.append(name)

    def _check(self) -> None:
        total, head = self.frames.total(), self._config.devices[0]
        strangers = ", ".join(quoted(name) for name in self._strangers)
        if not total:
            raise self._error(
                f"no device is in the configuration. The recording has names such as {strangers}, "
                f"and the configuration such as {head!r}: make each `device` match, or "
                "give [[device]] a source"
            )
        if not self.frames[head]:
            raise self._error(
                f"there is no frame from the substation's device {head!r}: add its recording, "
                f"or mend `device` of bus {self._config.substation.bus!r}"
                + (f" (not configured: {strangers})" if strangers else "")
            )

    def _error(self, message: str) -> InputError:
        return InputError(f"{files_named(self._paths)}: {message}")


def _minutes(batch: Frames) -> Iterator[Frames]:
    """A minute at a time, as the daemon would receive them."""
    start, time_ns = 0, batch.time_ns
    while start < len(batch):
        end = int(time_ns.searchsorted((int(time_ns[start]) // _STEP_NS + 1) * _STEP_NS))
        yield batch.rows(slice(start, end))
        start = end
