"""All that passes between the event loop and the worker."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from dlmp.config import Config
from dlmp.daemon.exchange import Exchange
from dlmp.daemon.request_handler import request_topics
from dlmp.daemon.requests import MAX_REQUEST_BYTES
from dlmp.streamer.mqtt.inbox import MAX_MESSAGE_BYTES, Inbox, Limits
from dlmp.streamer.mqtt.messages import ReloadOutcome, StatusMessage
from dlmp.streamer.mqtt.topics import Topics

_REQUEST_UNIT_BYTES = 10_000
_REQUEST_BUFFER_BYTES = 64e6
# Any more are dropped, oldest first. Their senders ask again.
_MAX_REPLIES = 100_000


@dataclass(frozen=True)
class Publication:
    """One clearing, ready to send."""

    messages: dict[str, bytes]
    status: StatusMessage

    @cached_property
    def size_bytes(self) -> int:
        return sum(map(len, self.messages.values()))


@dataclass(frozen=True)
class Withdrawal:
    """The message that stands in for one participant's setpoints, up to those of a clearing."""

    cleared_at: datetime
    payload: bytes


class Queues:
    """Needs no lock: each attribute has one writer, and each deque one thread at either end."""

    def __init__(self, config: Config, wall: bool) -> None:
        topics, mqtt = Topics(config.market.name), config.mqtt
        # With the data clock, hours of frames may rightly come in a second.
        rate = mqtt.device_mb_per_minute * 1e6 if wall else None
        self.frames = Inbox(
            mqtt.buffer_mb * 1e6, Limits(MAX_MESSAGE_BYTES, rate), map(topics.pmu, config.devices)
        )
        limits = _request_limits(config)
        self.requests = Inbox(_REQUEST_BUFFER_BYTES, limits, request_topics(config), notices=True)
        self.exchange = Exchange(config, wall)
        """With other operators. It has a lock of its own."""
        self.subscribed_ns: int | None = None
        """The steady time of the last subscription."""
        self.online = False
        self.published: deque[tuple[datetime, int]] = deque()
        """Clearings that have reached the broker, each with the steady time at which it did."""

        self.outbox: deque[Publication] = deque()
        self.latest = Publication({}, StatusMessage(state="online"))
        """What the broker should be retaining."""
        self.withdrawals: dict[str, Withdrawal] = {}
        """The latest on each topic. The worker replaces the whole, and never changes it."""
        self.replies: deque[tuple[str, bytes]] = deque(maxlen=_MAX_REPLIES)
        self.replying: list[tuple[str, bytes]] = []
        """Those on their way to the broker."""
        self.reload: ReloadOutcome | None = None
        """As the status gives it."""
        self.wake: Callable[[], object] = lambda: None
        """Tells the event loop, from the worker, that there is something to send."""

    def expect(self, config: Config) -> None:
        """Make room for the senders of a new configuration."""
        self.frames.expect(map(Topics(config.market.name).pmu, config.devices))
        self.requests.expect(request_topics(config), _request_limits(config))

    def holds(self, reply: tuple[str, bytes]) -> bool:
        """Whether a reply has yet to reach the broker. It is always in one place or both."""
        return reply in self.replying or reply in self.replies.copy() or reply in self.replying

    def withdrawn(self, publication: Publication) -> dict[str, bytes]:
        """The payloads that must go in place of a publication's own, by topic."""
        at = publication.status.cleared_at
        return {
            topic: withdrawal.payload
            for topic, withdrawal in self.withdrawals.items()
            if at is None or at <= withdrawal.cleared_at
        }


def _request_limits(config: Config) -> Limits:
    allowance = config.bids.requests_per_minute * _REQUEST_UNIT_BYTES
    return Limits(MAX_REQUEST_BYTES, allowance, _REQUEST_UNIT_BYTES)
