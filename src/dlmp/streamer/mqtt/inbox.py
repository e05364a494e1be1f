"""The bounded buffers between the event loop, which fills them, and the worker."""

import time
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

MAX_MESSAGE_BYTES = 8_000_000
"""Several times a minute's batch at 240 frames a second."""
# What Python spends on an entry besides its payload and topic.
_OVERHEAD_BYTES = 200
_MINUTE_NS = 60_000_000_000
_NOTICE_NS = 1_000_000_000
_QUIET_NS = 1_000_000_000
_BACKLOG_NS = 5 * _MINUTE_NS


class Received(NamedTuple):
    topic: str
    payload: bytes
    steady_ns: int
    """When it came, by the monotonic clock."""
    number: int
    refusal: str
    """Why its payload was thrown away at the door, if it was."""


@dataclass(frozen=True)
class Limits:
    message_bytes: int
    per_minute: float | None = None
    """Bytes for each topic. All of a minute's may come at once."""
    least_bytes: int = 1
    """A message counts as a whole number of these."""


class Inbox:
    """Needs no lock: each counter has one writer, and a deque's two ends are thread-safe."""

    def __init__(
        self,
        limit_bytes: float,
        limits: Limits | None = None,
        topics: Iterable[str] = (),
        notices: bool = False,
    ) -> None:
        """With `notices`, a refused message leaves a letter, so that its sender can be told."""
        self._limit_bytes = limit_bytes
        self._limits = limits or Limits(MAX_MESSAGE_BYTES)
        self._notices = notices
        # Plain tuples, which are built several times faster than letters.
        self._queue: deque[tuple[str, bytes, int, int, str]] = deque()
        self._bytes_in = self._bytes_out = 0
        # When each sender's allowance is whole again. Strangers share one.
        self._whole_ns = dict.fromkeys([*topics, ""], 0.0)
        self._noticed_ns: dict[str, int] = {}
        self._backlog_ends_ns = self._came_ns = self._taken_ns = 0
        self.received = 0
        self.done = 0
        """The count of those received that are on disk or dropped. The worker writes it."""
        self.drops = Counter(dict.fromkeys(("retained", "too_large", "too_fast", "buffer_full"), 0))

    @property
    def size_bytes(self) -> int:
        return self._bytes_in - self._bytes_out

    def expect(self, topics: Iterable[str], limits: Limits | None = None) -> None:
        """Give more senders an allowance of their own, and all of them any new `limits`."""
        self._limits = limits or self._limits
        for topic in topics:
            self._whole_ns.setdefault(topic, 0.0)

    def expect_backlog(self) -> None:
        """What waited at the broker comes all at once, which says nothing of its senders' rate."""
        self._came_ns = time.monotonic_ns()
        self._backlog_ends_ns = self._came_ns + _BACKLOG_NS

    def put(self, topic: str, payload: bytes, retained: bool = False) -> None:
        now_ns, refusal = time.monotonic_ns(), ""
        size = len(topic) + len(payload) + _OVERHEAD_BYTES
        if retained:
            # The broker kept it from some earlier time, and repeats it at each subscription.
            refusal = "retained"
        elif len(payload) > self._limits.message_bytes:
            refusal = "too_large"
        elif self._limits.per_minute and self._too_fast(topic, len(payload), now_ns):
            refusal = "too_fast"
        elif self._bytes_in - self._bytes_out + size > self._limit_bytes:
            refusal = "buffer_full"
        if refusal:
            self.drops[refusal] += 1
            payload, size = b"", len(topic) + _OVERHEAD_BYTES
        if not refusal or self._worth_a_notice(topic, now_ns):
            self._bytes_in += size
            self._queue.append((topic, payload, now_ns, self.received + 1, refusal))
        # Only now, since `take` counts on all received being queued or dropped.
        self.received += 1

    def take(self, most_bytes: int) -> tuple[list[Received], int, int]:
        """The oldest letters, and the steady time and the count up to which all are now taken."""
        messages, size = [], 0
        now_ns, count = time.monotonic_ns(), self.received
        while self._queue and size < most_bytes:
            messages.append(received := Received._make(self._queue.popleft()))
            size += len(received.topic) + len(received.payload) + _OVERHEAD_BYTES
        self._bytes_out += size
        if messages:
            self._taken_ns = now_ns
        if self._queue:
            return messages, self._queue[0][2], self._queue[0][3] - 1
        return messages, now_ns, count

    def _in_backlog(self, now_ns: int) -> bool:
        """MQTT marks no end to it. It is over once the broker, owed nothing, has paused."""
        if not self._queue and now_ns > max(self._came_ns, self._taken_ns) + _QUIET_NS:
            self._backlog_ends_ns = 0
        self._came_ns = now_ns
        return now_ns < self._backlog_ends_ns

    def _too_fast(self, topic: str, size: int, now_ns: int) -> bool:
        if now_ns < self._backlog_ends_ns and self._in_backlog(now_ns):
            return False
        unit, per_minute = self._limits.least_bytes, self._limits.per_minute or 1
        sender = topic if topic in self._whole_ns else ""
        cost_ns = max(-(-size // unit), 1) * unit * _MINUTE_NS / per_minute
        whole_ns = max(self._whole_ns[sender], now_ns) + cost_ns
        if whole_ns > now_ns + _MINUTE_NS + 1000:
            return True
        self._whole_ns[sender] = whole_ns
        return False

    def _worth_a_notice(self, topic: str, now_ns: int) -> bool:
        """Once a second at most, so that a flood is not answered with one."""
        if not self._notices or topic not in self._whole_ns:
            return False
        if now_ns < self._noticed_ns.get(topic, 0):
            return False
        self._noticed_ns[topic] = now_ns + _NOTICE_NS
        return True
