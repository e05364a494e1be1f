"""The gateway service: it converts C37.118 frames and publishes them over MQTT in batches."""

import asyncio
import logging
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dlmp.common.errors import InputError
from dlmp.common.retry import Retry
from dlmp.common.text import listed
from dlmp.common.times import SECOND_NS
from dlmp.config import Config
from dlmp.streamer.c37118.data import Batch
from dlmp.streamer.c37118.stations import Sender, Stations
from dlmp.streamer.channels.converter import Converter
from dlmp.streamer.frames import Frames
from dlmp.streamer.gateway.link import Link
from dlmp.streamer.mqtt.client import Client, MqttError, connect, run_jobs
from dlmp.streamer.mqtt.login import Login
from dlmp.streamer.mqtt.measurements import encode
from dlmp.streamer.mqtt.topics import Topics

log = logging.getLogger(__name__)

_MESSAGE_NS = 30 * SECOND_NS
_REPORT_SECONDS = 60.0
_STOP_SECONDS = 5.0


class Gateway:
    """`run` it once, and `stop` it from the same event loop."""

    def __init__(self, config: Config, *, broker: str | None = None) -> None:
        if config.gateway is None:
            raise InputError(
                "there is no stream to read: add [[gateway.stream]] with its address and id_code"
            )
        self.published = 0
        self.faults: Counter[str] = Counter()
        """Frames that were not published, by reason."""
        self._config, self._table = config, config.gateway
        self._broker = config.mqtt.broker if broker is None else broker
        self._login = Login.of(self._broker, config.mqtt)
        self._topics = Topics(config.market.name)
        self._converter = Converter(config, log.warning)
        self._stations = Stations(self._converter, self.faults)
        self._links = [
            Link(stream, self._table.timeout_seconds, self.faults, self._collect)
            for stream in self._table.stream
        ]
        self._outbox: deque[Frames] = deque()
        self._waiting = 0
        self._heard: set[str] = set()
        self._told: set[str] = set()
        self._reported: Counter[str] = Counter()
        self._wake, self._stopping = asyncio.Event(), asyncio.Event()
        self._closing = False

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        """Run until `stop`, and then publish what has been read."""
        publisher = asyncio.create_task(self._stay_connected())
        links = [asyncio.create_task(link.run()) for link in self._links]
        tasks = [publisher, *links, asyncio.create_task(self._tick())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
            self._collect()
            self._closing = True
            self._wake.set()
            for link in links:
                link.cancel()
            await asyncio.wait([publisher], timeout=_STOP_SECONDS)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        self.faults += Counter({"not accepted by the broker": self._waiting})
        self._report()
        log.info("Stopped after publishing %d frames", self.published)

    async def _tick(self) -> None:
        report_at = time.monotonic() + min(self._table.timeout_seconds, _REPORT_SECONDS)
        while not self._stopping.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), self._table.batch_seconds)
            self._collect()
            if time.monotonic() > report_at:
                report_at = time.monotonic() + _REPORT_SECONDS
                self._report()

    def _collect(self) -> None:
        parts = [
            frames
            for link in self._links
            for batch in link.decoder.take()
            for index in range(len(batch.config.stations))
            for frames in self._convert(link, batch, index)
        ]
        if not parts:
            return
        frames = Frames.join(parts)
        # After a stall, all devices go forward together, and no message spans too long.
        slots = frames.time_ns // _MESSAGE_NS
        order = np.argsort(slots, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(slots[order])) + 1):
            self._outbox.append(frames.rows(rows))
        self._waiting += len(frames)
        while self._waiting > self._table.buffer_frames and len(self._outbox) > 1:
            lost = len(self._outbox.popleft())
            self._waiting -= lost
            self.faults["not accepted by the broker"] += lost
        self._wake.set()

    def _convert(self, link: Link, batch: Batch, index: int) -> Iterator[Frames]:
        """One station's frames. A fault in one device must not stop the rest."""
        try:
            every = list(self._stations.readings(Sender(link.host, link.port), batch, index))
        except InputError as error:
            self._refuse(link, error, len(batch))
            return
        for readings in every:
            devices = self._converter.devices(readings.source)
            if not devices:
                self._tell(
                    logging.INFO,
                    f"Station {readings.source!r} of {link.name} is no device's source",
                )
            for device in devices:
                self._heard.add(device.id)
                try:
                    frames = self._converter.convert(device, readings)
                except InputError as error:
                    self._refuse(link, error, len(batch))
                    continue
                # Sent with its gaps, so that the daemon knows why a device has no sound frames.
                yield frames

    def _refuse(self, link: Link, error: InputError, count: int) -> None:
        self.faults["refused"] += count
        self._tell(logging.ERROR, f"{link.name}: {error}")

    def _tell(self, level: int, message: str) -> None:
        if message not in self._told and len(self._told) < 10_000:
            self._told.add(message)
            log.log(level, "%s", message)

    def _report(self) -> None:
        if new := self.faults - self._reported:
            tally = ", ".join(f"{count:,} {why}" for why, count in new.most_common())
            log.warning("Frames not used: %s", tally)
        self._reported = self.faults.copy()
        if silent := [name for name in self._config.devices if name not in self._heard]:
            self._tell(logging.WARNING, f"No station has sent data for {listed(silent)}")

    async def _stay_connected(self) -> None:
        retry = Retry(log, f"No connection to {self._broker}")
        while True:
            try:
                async with connect(self._broker, lambda *_: None, login=self._login) as client:
                    log.info("Publishing to %s at %s", self._topics.every("pmu"), self._broker)
                    retry.reset()
                    jobs = client.until_lost(), self._drain(client)
                    await run_jobs(jobs, asyncio.FIRST_COMPLETED)
                return
            except MqttError as error:
                await asyncio.sleep(retry.failed(str(error)))

    async def _drain(self, client: Client) -> None:
        while self._outbox or not self._closing:
            if not self._outbox:
                self._wake.clear()
                await self._wake.wait()
                continue
            frames = self._outbox[0]
            # A batch that is cut off is sent again whole, and the daemon drops the duplicates.
            await client.publish_all(
                encode(frames, self._topics, by_phase=self._converter.by_phase)
            )
            self.published += len(frames)
            if self._outbox and self._outbox[0] is frames:
                self._waiting -= len(self._outbox.popleft())
