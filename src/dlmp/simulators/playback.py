"""The speed at which frames are played to a daemon, and the clearing that they make due."""

import time
from collections.abc import Iterable, Iterator

import numpy as np

from dlmp.common.times import SECOND_NS, duration_ns
from dlmp.config import Config
from dlmp.streamer.align import Aligner
from dlmp.streamer.frames import Frames

# Each divides a minute, the longest span of one message.
_STEPS_SECONDS = (1, 2, 5, 10, 30, 60)


class Pace:
    """A playback timer that follows the frames with an aligner, as a `--clock data` daemon does.

    So late frames, silent devices and wild stamps neither stall the sender nor hurry it.
    """

    def __init__(self, config: Config, speed: float | None = None) -> None:
        self._speed = speed
        self._aligner = Aligner(config)
        self._period_ns = duration_ns(config.market.period)
        self._first_row_ns: int | None = None
        self._origin: tuple[float, int] | None = None
        self.step_ns = SECOND_NS * max(s for s in _STEPS_SECONDS if s <= max(speed or np.inf, 1))
        """How much time one batch should span."""

    def add(self, frames: Frames) -> float:
        """Note a batch, and give the seconds to wait before sending it."""
        aligner = self._aligner
        aligner.add(frames)
        if aligner.data_time_ns is not None:
            rows = aligner.take(aligner.data_time_ns)
            if self._first_row_ns is None and len(rows):
                self._first_row_ns = int(rows.time_ns[0])
        if self._speed is None or aligner.end_ns is None:
            return 0
        self._origin = self._origin or (time.monotonic(), aligner.end_ns)
        seconds = (aligner.end_ns - self._origin[1]) / SECOND_NS / self._speed
        return max(self._origin[0] + seconds - time.monotonic(), 0)

    @property
    def due_ns(self) -> int | None:
        """The last boundary that the frames so far let the daemon clear."""
        complete_ns = self._aligner.data_time_ns
        if complete_ns is None or self._first_row_ns is None:
            return None
        boundary_ns = complete_ns - complete_ns % self._period_ns
        return boundary_ns if boundary_ns > self._first_row_ns else None

    @property
    def sure(self) -> bool:
        """False while the daemon may rightly wait for a device that has fallen silent."""
        return not self._aligner.provisional


def in_steps(batches: Iterable[Frames], step_ns: int) -> Iterator[Frames]:
    """Batches in time order, cut where a step ends."""
    for batch in batches:
        cuts = np.flatnonzero(np.diff(batch.time_ns // step_ns)) + 1
        for start, end in zip([0, *cuts], [*cuts, len(batch)], strict=True):
            yield batch.rows(slice(start, end))
