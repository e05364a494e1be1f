"""The daemon's numerics. One thread runs them, and it alone touches the pipeline."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from dlmp.market.clearing import Quality
from dlmp.streamer.config import Config
from dlmp.streamer.live.inbox import Inbox
from dlmp.streamer.live.measurements import Decoder
from dlmp.streamer.live.messages import StatusMessage, clearing_messages
from dlmp.streamer.live.metrics import Metrics
from dlmp.streamer.pipeline import Pipeline, Result
from dlmp.streamer.times import SECOND_NS, iso

log = logging.getLogger(__name__)

Clock: TypeAlias = Literal["wall", "data"]
# Messages gather for this long, so that the cost of an ingest is shared among many.
_GATHER_SECONDS = 0.05
_STEP_BYTES = 1 << 20


@dataclass(frozen=True)
class Publication:
    """One clearing, ready to send."""

    messages: dict[str, bytes]
    status: StatusMessage


class Worker:
    def __init__(
        self, config: Config, pipeline: Pipeline, clock: Clock, inbox: Inbox, metrics: Metrics
    ) -> None:
        self._config, self._pipeline, self._clock = config, pipeline, clock
        self._inbox, self._metrics = inbox, metrics
        self._decoder = Decoder(config)
        self._wait_ns = round(config.mqtt.wait_seconds * SECOND_NS)
        self._overflow = 0

    def run(self, stop: threading.Event, publish: Callable[[Publication], None]) -> None:
        while not stop.wait(0 if self._inbox.size_bytes >= _STEP_BYTES else _GATHER_SECONDS):
            for result in self._step():
                publish(self._publication(result))

    def _step(self) -> list[Result]:
        pipeline, metrics, wall = self._pipeline, self._metrics, self._clock == "wall"
        # The wall clock is the inbox's, so a backlog makes a clearing late but no frame.
        messages, now_ns = self._inbox.take(_STEP_BYTES)
        if messages and len(frames := self._decoder.decode(messages)):
            pipeline.ingest(frames, now_ns if wall else None)
            metrics.frames.inc(len(frames))
        until_ns = now_ns - self._wait_ns if wall else pipeline.data_time_ns
        results = [] if until_ns is None else pipeline.advance(until_ns)
        self._report()
        return results

    def _report(self) -> None:
        pipeline, metrics = self._pipeline, self._metrics
        # Copies, since a scrape reads them from another thread.
        metrics.message_drops = dict(self._decoder.drops)
        metrics.frame_drops = dict(pipeline.drops)
        metrics.data_time.set((pipeline.data_time_ns or 0) / SECOND_NS)
        for event in pipeline.take_events():
            metrics.events.labels(event.kind).inc()
            log.warning("%s %s: %s", iso(event.time), event.kind, event.message)
        if (lost := self._inbox.drops["buffer_full"]) > 2 * self._overflow:
            self._overflow = lost
            log.warning("%d messages found the buffer full: raise [mqtt] buffer_mb", lost)

    def _publication(self, result: Result) -> Publication:
        clearing = result.clearing
        quality, binding = clearing.quality(), clearing.prices.price_p[0]
        self._metrics.cleared(clearing, result.seconds)
        log.log(
            logging.INFO if quality is Quality.GOOD else logging.WARNING,
            "Cleared %s in %.2f s: %.2f to %.2f per MWh, %s",
            iso(clearing.cleared_at),
            result.seconds,
            binding.min(),
            binding.max(),
            f"{quality}: {clearing.reason()}" if clearing.reason() else quality,
        )
        status = StatusMessage(state="online", cleared_at=clearing.cleared_at, quality=quality)
        return Publication(clearing_messages(clearing, self._config), status)
