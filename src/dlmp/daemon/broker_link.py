"""Stays connected to the broker, fills the inboxes, and sends what the worker has ready.

Measurements and requests have a connection each. The broker keeps one queue for each session,
and frames would fill it long before a bid came.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager
from functools import partial

import aiomqtt

from dlmp.config import Config
from dlmp.daemon.queues import Publication, Queues
from dlmp.streamer.mqtt.client import ProtocolRefused, Session, confirm, connect, until_lost
from dlmp.streamer.mqtt.inbox import Inbox
from dlmp.streamer.mqtt.login import Login
from dlmp.streamer.mqtt.messages import StatusMessage
from dlmp.streamer.mqtt.topics import Topics

log = logging.getLogger(__name__)

RETRY_SECONDS = (0.1, 5.0)


class _Receipts:
    """A message is confirmed to the broker only once it is on disk, or has been dropped."""

    def __init__(self, inbox: Inbox) -> None:
        self.inbox = inbox
        self._waiting: deque[tuple[int, int]] = deque()

    def hold(self, number: int) -> None:
        self._waiting.append((self.inbox.received, number))

    def send(self, client: aiomqtt.Client, count: int) -> None:
        while self._waiting and self._waiting[0][0] <= count:
            confirm(client, self._waiting.popleft()[1])


class BrokerLink:
    def __init__(
        self, config: Config, broker: str, login: Login, queues: Queues, session: str | None
    ) -> None:
        """With no `session`, the broker keeps nothing for the daemon while it is away."""
        self._topics = Topics(config.market.name)
        self._broker, self._login, self._queues, self._session = broker, login, queues, session
        self._offer5 = config.mqtt.protocol == "5"
        self._speaks5 = False
        self._signals = [asyncio.Event() for _ in range(3)]
        self._farewell: str | None = None

    def wake(self) -> None:
        for signal in self._signals:
            signal.set()

    def close(self, reason: str) -> None:
        """Send what waits, then say that the market is offline, and end `run`."""
        self._farewell = reason
        self.wake()

    async def run(self) -> None:
        delay, last_fault, version5 = RETRY_SECONDS[0], "", self._offer5
        while self._farewell is None:
            began = time.monotonic()
            try:
                await self._connection(version5)
            except aiomqtt.MqttError as error:
                if self._queues.online and time.monotonic() > began + RETRY_SECONDS[1]:
                    delay, last_fault = RETRY_SECONDS[0], ""
                fault = str(error.__cause__ or error)
                old = isinstance(error, ProtocolRefused) and version5 and not self._speaks5
                version5 = self._offer5 and not old
                if old and self._session:
                    log.warning("No MQTT 5: frames sent while the daemon is away will be lost")
                elif fault != last_fault:
                    log.warning("No connection to %s (%s): trying again", self._broker, fault)
                last_fault = fault
            else:
                return
            finally:
                self._queues.online = False
            await asyncio.sleep(delay)
            delay = min(2 * delay, RETRY_SECONDS[1])

    async def _connection(self, version5: bool) -> None:
        queues, topics = self._queues, self._topics
        lost = StatusMessage(state="offline", reason="the connection was lost").model_dump_json()
        will = aiomqtt.Will(topics.status, lost, qos=1, retain=True)
        frames, requests = _Receipts(queues.frames), _Receipts(queues.requests)
        # Before MQTT 5 a client cannot widen the broker's window of unconfirmed messages, and
        # frames would overflow it. At QoS 0 they stream.
        kept = version5 and self._session is not None
        async with (
            self._connect(frames, "f" if kept else None, version5) as meters,
            self._connect(requests, "r", version5, will) as client,
        ):
            self._speaks5 |= kept
            await subscribe(meters, [topics.every("pmu")], int(kept))
            asked = [topics.every("bid"), topics.every("report")]
            await subscribe(client, [*asked, *map(topics.operator, ("wholesale", "forecast"))], 1)
            queues.subscribed_ns, queues.online = time.monotonic_ns(), True
            log.info("Subscribed to %s at %s", topics.root, self._broker)

            jobs: tuple[Callable[[], Awaitable[None]], ...] = (
                partial(self._confirm, meters, frames),
                partial(self._reply, client, requests),
                self._publisher(client),
            )
            serving = run_jobs(map(self._repeat, self._signals, jobs))
            await run_jobs(
                [serving, until_lost(meters), until_lost(client)], asyncio.FIRST_COMPLETED
            )
            offline = {"state": "offline", "reason": self._farewell}
            status = queues.latest.status.model_copy(update=offline)
            await self._publish(client, Publication({}, status))

    def _connect(
        self,
        receipts: _Receipts,
        suffix: str | None,
        version5: bool,
        will: aiomqtt.Will | None = None,
    ) -> AbstractAsyncContextManager[aiomqtt.Client]:
        session = None
        if self._session and suffix:
            session = Session(f"dlmp{self._session}{suffix}", version5, receipts.hold)
        return connect(self._broker, receipts.inbox.put, will, login=self._login, session=session)

    async def _repeat(self, signal: asyncio.Event, job: Callable[[], Awaitable[None]]) -> None:
        """Do a job now, whenever woken, and once more after `close`."""
        while True:
            signal.clear()
            last = self._farewell is not None
            await job()
            if last:
                return
            await signal.wait()

    async def _confirm(self, client: aiomqtt.Client, receipts: _Receipts) -> None:
        receipts.send(client, receipts.inbox.done)

    async def _reply(self, client: aiomqtt.Client, receipts: _Receipts) -> None:
        """Replies go first, since a request that is confirmed does not come again."""
        replies, answered = self._queues.replies, receipts.inbox.done
        while replies:
            batch = [replies.popleft() for _ in range(min(len(replies), 100))]
            try:
                await _send(client, batch, retain=False)
            except BaseException:
                replies.extendleft(reversed(batch))
                raise
        receipts.send(client, answered)

    def _publisher(self, client: aiomqtt.Client) -> Callable[[], Awaitable[None]]:
        queues, greeted = self._queues, False

        async def publish() -> None:
            nonlocal greeted
            if not greeted and (queues.latest.messages or not queues.outbox):
                # A broker that restarted may have lost what it retained, or had yet to deliver.
                await self._publish(client, queues.latest)
            greeted = True
            while queues.outbox:
                await self._publish(client, queues.outbox[0])
                queues.latest = queues.outbox.popleft()
                if at := queues.latest.status.cleared_at:
                    queues.published.append((at, time.monotonic_ns()))

        return publish

    async def _publish(self, client: aiomqtt.Client, publication: Publication) -> None:
        await _send(client, publication.messages.items(), retain=True)
        status = publication.status.model_dump_json().encode()
        await _send(client, [(self._topics.status, status)], retain=True)


async def subscribe(client: aiomqtt.Client, filters: list[str], qos: int) -> None:
    codes = await client.subscribe([(topic, qos) for topic in filters])
    for topic, code in zip(filters, codes, strict=True):
        if getattr(code, "is_failure", False):
            raise aiomqtt.MqttError(f"the broker refused a subscription to {topic}")


async def _send(
    client: aiomqtt.Client, messages: Iterable[tuple[str, bytes]], retain: bool
) -> None:
    publish = partial(client.publish, qos=1, retain=retain)
    await run_jobs(publish(topic, payload) for topic, payload in messages)


async def run_jobs(jobs: Iterable[Awaitable[object]], until: str = asyncio.FIRST_EXCEPTION) -> None:
    """Wait for jobs, raise what any raised, and leave none running."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    if not tasks:
        return
    try:
        done, _ = await asyncio.wait(tasks, return_when=until)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
