"""The daemon's event loop: it stays subscribed, and publishes what the worker clears."""

import asyncio
import logging
import threading
from collections import deque
from contextlib import suppress

import aiomqtt

from dlmp.streamer.config import Config
from dlmp.streamer.config.service import broker_address
from dlmp.streamer.live.connection import connect, until_lost
from dlmp.streamer.live.inbox import Inbox
from dlmp.streamer.live.messages import StatusMessage
from dlmp.streamer.live.metrics import Metrics
from dlmp.streamer.live.topics import Topics
from dlmp.streamer.live.worker import Clock, Publication, Worker
from dlmp.streamer.pipeline import Pipeline

log = logging.getLogger(__name__)

MAX_UNPUBLISHED = 96
_RETRY_SECONDS = (0.1, 5.0)
_STOP_SECONDS = 5.0


class Daemon:
    """One market, live. `run` it once, and `stop` it from the same event loop."""

    def __init__(
        self,
        config: Config,
        *,
        broker: str | None = None,
        clock: Clock = "wall",
        pipeline: Pipeline | None = None,
    ) -> None:
        self._config = config
        self._broker = config.mqtt.broker if broker is None else broker
        broker_address(self._broker)
        self._topics = Topics(config.market.name)
        self._inbox = Inbox(config.mqtt.buffer_mb * 1e6)
        self.metrics = Metrics(self._inbox)
        self._worker = Worker(
            config, pipeline or Pipeline(config), clock, self._inbox, self.metrics
        )
        self._outbox: deque[Publication] = deque()
        self._published = Publication({}, StatusMessage(state="online"))
        self._halt = threading.Event()
        self._stopping = asyncio.Event()
        self._wake = asyncio.Event()
        self._closing = False
        self._online = False

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        """Run until `stop`. A fault in the worker marks the market offline, and is raised."""
        with self.metrics.served(self._config.metrics):
            work = self._start_worker()
            link = asyncio.create_task(self._stay_connected())
            stop = asyncio.create_task(self._stopping.wait())
            try:
                await asyncio.wait([work, link, stop], return_when=asyncio.FIRST_COMPLETED)
            finally:
                # Let a solve under way end, and publish it, but wait for neither for ever.
                self._halt.set()
                await asyncio.wait([work], timeout=_STOP_SECONDS)
                self._closing = True
                self._wake.set()
                await asyncio.wait([link], timeout=_STOP_SECONDS if self._online else 0)
                link.cancel()
                stop.cancel()
                with suppress(asyncio.CancelledError):
                    await link
            if work.done():
                work.result()
        log.info("Stopped")

    def _start_worker(self) -> asyncio.Future[None]:
        loop = asyncio.get_running_loop()
        done: asyncio.Future[None] = loop.create_future()

        def publish(publication: Publication) -> None:
            loop.call_soon_threadsafe(self._enqueue, publication)

        def work() -> None:
            # The loop may have closed, if a solve outlasted the stop.
            with suppress(RuntimeError):
                try:
                    self._worker.run(self._halt, publish)
                except Exception as error:
                    loop.call_soon_threadsafe(done.set_exception, error)
                else:
                    loop.call_soon_threadsafe(done.set_result, None)

        # Not an executor's thread, which would keep the process alive through a hung solve.
        threading.Thread(target=work, name="dlmp-worker", daemon=True).start()
        return done

    def _enqueue(self, publication: Publication) -> None:
        if len(self._outbox) >= MAX_UNPUBLISHED and not self._online:
            lost = self._outbox.popleft()
            self.metrics.unpublished.inc()
            log.error("The clearing of %s was never published", lost.status.cleared_at)
        self._outbox.append(publication)
        self._wake.set()

    async def _stay_connected(self) -> None:
        offline = StatusMessage(state="offline").model_dump_json()
        will = aiomqtt.Will(self._topics.status, offline, qos=1, retain=True)
        delay, last_fault = _RETRY_SECONDS[0], ""
        while not self._closing:
            try:
                async with connect(self._broker, self._inbox.put, will) as client:
                    await self._subscribe(client)
                    delay, last_fault = _RETRY_SECONDS[0], ""
                    await self._serve(client)
            except aiomqtt.MqttError as error:
                if (fault := str(error.__cause__ or error)) != last_fault:
                    log.warning("No connection to %s (%s): trying again", self._broker, fault)
                last_fault = fault
            else:
                return
            finally:
                self._online = False
                self.metrics.connected.set(0)
            await asyncio.sleep(delay)
            delay = min(2 * delay, _RETRY_SECONDS[1])

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        # At QoS 1, Mosquitto sends 20 messages, queues 1,000 more and drops the rest in silence.
        # At QoS 0 they stream, and the sockets' buffers hold tens of thousands.
        topic = self._topics.every("pmu")
        for code in await client.subscribe(topic, qos=0):
            if getattr(code, "is_failure", False):
                raise aiomqtt.MqttError(f"the broker refused a subscription to {topic}")
        self._online = True
        self.metrics.connected.set(1)
        log.info("Subscribed to %s at %s", topic, self._broker)

    async def _serve(self, client: aiomqtt.Client) -> None:
        tasks = [asyncio.create_task(job) for job in (until_lost(client), self._drain(client))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _drain(self, client: aiomqtt.Client) -> None:
        if not self._outbox:
            # A broker that restarted may have lost what it retained.
            await self._publish(client, self._published)
        while self._outbox or not self._closing:
            self._wake.clear()
            if self._outbox:
                await self._publish(client, self._outbox[0])
                self._published = self._outbox.popleft()
            else:
                await self._wake.wait()
        offline = self._published.status.model_copy(update={"state": "offline"})
        await self._publish(client, Publication({}, offline))

    async def _publish(self, client: aiomqtt.Client, publication: Publication) -> None:
        await asyncio.gather(
            *(
                client.publish(topic, payload, qos=1, retain=True)
                for topic, payload in publication.messages.items()
            )
        )
        status = publication.status.model_dump_json()
        await client.publish(self._topics.status, status, qos=1, retain=True)
