"""Drives the pipeline over a recording, as fast as it can."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dlmp.market.errors import InputError
from dlmp.streamer.config import Config
from dlmp.streamer.frames import Frames
from dlmp.streamer.pipeline import Pipeline, Result
from dlmp.streamer.recording import read_recording
from dlmp.streamer.text import Progress, quoted
from dlmp.streamer.times import SECOND_NS, from_ns, iso

MAX_LATE_SHARE = 0.01
_STEP_NS = 60 * SECOND_NS


class Replay:
    """One pass over a recording. One that cannot give sound prices ends in `InputError`."""

    def __init__(self, config: Config, paths: Sequence[Path]) -> None:
        self.pipeline = Pipeline(config)
        self.frames: Counter[str] = Counter()
        """The frames read so far, by configured device."""
        self._config, self._paths = config, paths
        self._devices = frozenset(config.devices)
        self._strangers: list[str] = []
        self._late = 0
        self._first_late = ""

    def results(self, progress: Progress | None = None) -> Iterator[Result]:
        cleared = 0
        for batch in read_recording(self._paths, progress):
            self._count(batch)
            # A minute at a time, as the daemon would receive them.
            cuts = np.flatnonzero(np.diff(batch.time_ns // _STEP_NS)) + 1
            for start, end in zip([0, *cuts], [*cuts, len(batch)], strict=True):
                results = self._step(batch.rows(slice(start, end)))
                cleared += len(results)
                yield from results
        self._check()
        results = self.pipeline.finish()
        if not cleared and not results:
            drops = ", ".join(f"{n:,} {why}" for why, n in self.pipeline.drops.most_common())
            raise self._error(
                "no period could be cleared: give usable frames up to the end of a "
                f"{self._config.market.period_minutes:g}-minute period"
                + (f" (frames dropped: {drops})" if drops else "")
            )
        yield from results

    def _step(self, frames: Frames) -> list[Result]:
        pipeline = self.pipeline
        closed_ns, dropped = pipeline.data_time_ns, pipeline.drops.total()
        pipeline.ingest(frames)
        if closed_ns is not None and frames.time_ns[0] < closed_ns:
            known = np.array([name in self._devices for name in frames.devices])[frames.device]
            behind = frames.rows(known & (frames.time_ns < closed_ns))
            late = min(len(behind), pipeline.drops.total() - dropped - int((~known).sum()))
            if late > 0:
                self._late += late
                self._first_late = self._first_late or (
                    f"{behind.devices[behind.device[0]]!r} at {iso(from_ns(behind.time_ns[0]))}, "
                    f"after rows of {iso(from_ns(closed_ns))}"
                )
        return [] if pipeline.data_time_ns is None else pipeline.advance(pipeline.data_time_ns)

    def _count(self, batch: Frames) -> None:
        counts = np.bincount(batch.device, minlength=len(batch.devices)).tolist()
        for name, count in zip(batch.devices, counts, strict=True):
            if name in self._devices:
                self.frames[name] += count
            elif len(self._strangers) < 3 and name not in self._strangers:
                self._strangers.append(name)

    def _check(self) -> None:
        total, head = self.frames.total(), self._config.devices[0]
        strangers = ", ".join(quoted(name) for name in self._strangers)
        if not total:
            raise self._error(
                f"no device is in the configuration. The recording has names such as {strangers}, "
                f"and the configuration such as {head!r}: make each `device` match"
            )
        if not self.frames[head]:
            raise self._error(
                f"there is no frame from the substation's device {head!r}: add its recording, "
                f"or mend `device` of bus {self._config.substation.bus!r}"
                + (f" (not configured: {strangers})" if strangers else "")
            )
        if self._late > MAX_LATE_SHARE * total:
            raise self._error(
                f"{self._late:,} of {total:,} frames are too far out of time order to be used, "
                f"the first from {self._first_late}: sort the rows by time, or give each device "
                "a file of its own"
            )

    def _error(self, message: str) -> InputError:
        more = f" and {len(self._paths) - 1} more" if len(self._paths) > 1 else ""
        return InputError(f"{self._paths[0]}{more}: {message}")
