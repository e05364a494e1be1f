"""The daemon's MQTT connections: measurements and requests in, prices and replies out.

Measurements and requests have a connection each. The broker keeps one queue for each session,
and frames would fill it long before a bid came.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from itertools import islice

from dlmp.common.retry import Retry
from dlmp.config import Config
from dlmp.daemon.queues import Publication, Queues
from dlmp.streamer.mqtt.client import Client, MqttError, ProtocolRefused, Session, connect, run_jobs
from dlmp.streamer.mqtt.inbox import Inbox
from dlmp.streamer.mqtt.login import Login
from dlmp.streamer.mqtt.messages import ReloadOutcome, StatusMessage
from dlmp.streamer.mqtt.topics import Topics

log = logging.getLogger(__name__)

# Of a clearing's messages. A withdrawal waits for no more than these.
_BATCH = 500


class _Receipts:
    """A message is confirmed to the broker only once it is on disk, or has been dropped."""

    def __init__(self, inbox: Inbox) -> None:
        self.inbox = inbox
        self._waiting: deque[tuple[int, int]] = deque()

    def hold(self, number: int) -> None:
        self._waiting.append((self.inbox.received, number))

    def send(self, client: Client, count: int) -> None:
        while self._waiting and self._waiting[0][0] <= count:
            client.confirm(self._waiting.popleft()[1])


class BrokerLink:
    def __init__(
        self, config: Config, broker: str, login: Login, queues: Queues, session: str | None
    ) -> None:
        """With no `session`, the broker keeps nothing for the daemon while it is away."""
        self._topics = Topics(config.market.name)
        self._broker, self._login, self._queues, self._session = broker, login, queues, session
        self._offer5 = config.mqtt.protocol == "5"
        self._speaks5 = False
        self._kinds = ["bid", "report", *["meter"] * config.whole_network]
        self._signals = [asyncio.Event() for _ in range(3)]
        self._farewell: str | None = None
        self._told: ReloadOutcome | None = None

    def wake(self) -> None:
        for signal in self._signals:
            signal.set()

    def close(self, reason: str) -> None:
        """Send what waits, then say that the market is offline, and end `run`."""
        self._farewell = reason
        self.wake()

    async def run(self) -> None:
        retry, version5 = Retry(log, f"No connection to {self._broker}"), self._offer5
        while self._farewell is None:
            began = time.monotonic()
            try:
                await self._connection(version5)
            except MqttError as error:
                if self._queues.online and time.monotonic() > began + retry.longest_seconds:
                    retry.reset()
                old = isinstance(error, ProtocolRefused) and version5 and not self._speaks5
                version5 = self._offer5 and not old
                if downgraded := old and bool(self._session):
                    log.warning("No MQTT 5: frames sent while the daemon is away will be lost")
                delay = retry.failed(str(error), quiet=downgraded)
            else:
                return
            finally:
                self._queues.online = False
            await asyncio.sleep(delay)

    async def _connection(self, version5: bool) -> None:
        queues, topics = self._queues, self._topics
        lost = StatusMessage(state="offline", reason="the connection was lost").model_dump_json()
        will = topics.status, lost
        frames, requests = _Receipts(queues.frames), _Receipts(queues.requests)
        # Before MQTT 5 a client cannot widen the broker's window of unconfirmed messages, and
        # frames would overflow it. At QoS 0 they stream.
        kept = version5 and self._session is not None
        async with (
            self._connect(frames, "f" if kept else None, version5) as meters,
            self._connect(requests, "r", version5, will) as client,
        ):
            self._speaks5 |= kept
            await meters.subscribe(topics.every("pmu"), qos=int(kept))
            asked = map(topics.every, self._kinds)
            await client.subscribe(*asked, *map(topics.operator, ("wholesale", "forecast")), qos=1)
            queues.subscribed_ns, queues.online = time.monotonic_ns(), True
            log.info("Subscribed to %s at %s", topics.root, self._broker)

            jobs: tuple[Callable[[], Awaitable[None]], ...] = (
                partial(self._confirm, meters, frames),
                partial(self._reply, client, requests),
                self._publisher(client),
            )
            serving = run_jobs(map(self._repeat, self._signals, jobs))
            await run_jobs(
                [serving, meters.until_lost(), client.until_lost()], asyncio.FIRST_COMPLETED
            )
            offline = {"state": "offline", "reason": self._farewell}
            status = queues.latest.status.model_copy(update=offline)
            await self._publish(client, Publication({}, status))

    def _connect(
        self,
        receipts: _Receipts,
        suffix: str | None,
        version5: bool,
        will: tuple[str, str] | None = None,
    ) -> AbstractAsyncContextManager[Client]:
        session = None
        if self._session and suffix:
            name = f"dlmp{self._session}{suffix}"
            session = Session(name, version5, receipts.hold, receipts.inbox.expect_backlog)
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

    async def _confirm(self, client: Client, receipts: _Receipts) -> None:
        receipts.send(client, receipts.inbox.done)

    async def _reply(self, client: Client, receipts: _Receipts) -> None:
        """Replies go first, since a request that is confirmed does not come again."""
        replies, answered = self._queues.replies, receipts.inbox.done
        while replies:
            self._queues.replying = batch = list(islice(replies.copy(), 100))
            for _ in batch:
                replies.popleft()
            try:
                await client.publish_all(batch)
            except BaseException:
                replies.extendleft(reversed(batch))
                raise
            finally:
                self._queues.replying = []
        receipts.send(client, answered)

    def _publisher(self, client: Client) -> Callable[[], Awaitable[None]]:
        queues, greeted = self._queues, False
        sent: dict[str, bytes] = {}

        async def withdraw() -> None:
            due = queues.withdrawn(queues.latest)
            if new := [(topic, due[topic]) for topic in due if sent.get(topic) != due[topic]]:
                await client.publish_all(new, retain=True)
                sent.update(new)

        async def publish() -> None:
            nonlocal greeted
            await withdraw()
            if not greeted and (queues.latest.messages or not queues.outbox):
                # A broker that restarted may have lost what it retained, or had yet to deliver.
                await self._publish(client, queues.latest)
            greeted = True
            while queues.outbox:
                await self._publish(client, queues.outbox[0])
                queues.latest = queues.outbox.popleft()
                if at := queues.latest.status.cleared_at:
                    queues.published.append((at, time.monotonic_ns()))
                await withdraw()
            if self._told != queues.reload:
                await self._publish(client, Publication({}, queues.latest.status))

        return publish

    async def _publish(self, client: Client, publication: Publication) -> None:
        messages, known = list(publication.messages.items()), self._queues.withdrawn(publication)
        for start in range(0, len(messages), _BATCH):
            withdrawn = self._queues.withdrawn(publication)
            new = [(t, payload) for t, payload in withdrawn.items() if known.get(t) != payload]
            batch = [(t, withdrawn.get(t, own)) for t, own in messages[start : start + _BATCH]]
            await client.publish_all(new + batch, retain=True)
            known = withdrawn
        self._told = self._queues.reload
        status = publication.status.model_copy(update={"reload": self._told}).model_dump_json()
        await client.publish_all([(self._topics.status, status.encode())], retain=True)
