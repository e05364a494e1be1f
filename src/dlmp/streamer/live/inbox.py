"""The bounded buffer between the event loop, which fills it, and the worker, which empties it."""

import time
from collections import Counter, deque

MAX_MESSAGE_BYTES = 8_000_000
"""Several times a minute's batch at 240 frames a second."""
# What Python spends on an entry besides its payload and topic.
_OVERHEAD_BYTES = 200


class Inbox:
    """Needs no lock: each counter has one writer, and a deque's two ends are thread-safe."""

    def __init__(self, limit_bytes: float) -> None:
        self._limit_bytes = limit_bytes
        self._queue: deque[tuple[str, bytes, int]] = deque()
        self._bytes_in = self._bytes_out = 0
        self.received = 0
        self.drops = Counter(dict.fromkeys(("retained", "too_large", "buffer_full"), 0))

    @property
    def size_bytes(self) -> int:
        return self._bytes_in - self._bytes_out

    def put(self, topic: str, payload: bytes, retained: bool = False) -> None:
        self.received += 1
        size = len(topic) + len(payload) + _OVERHEAD_BYTES
        if retained:
            # The broker kept it from some earlier time, which the data clock would start from.
            self.drops["retained"] += 1
        elif len(payload) > MAX_MESSAGE_BYTES:
            self.drops["too_large"] += 1
        elif self._bytes_in - self._bytes_out + size > self._limit_bytes:
            self.drops["buffer_full"] += 1
        else:
            self._bytes_in += size
            self._queue.append((topic, payload, time.time_ns()))

    def take(self, most_bytes: int) -> tuple[list[tuple[str, bytes]], int]:
        """The oldest (topic, payload) pairs, and the wall time up to which all are now taken."""
        messages, size = [], 0
        now_ns = time.time_ns()
        while self._queue and size < most_bytes:
            topic, payload, _ = self._queue.popleft()
            messages.append((topic, payload))
            size += len(topic) + len(payload) + _OVERHEAD_BYTES
        self._bytes_out += size
        return messages, self._queue[0][2] if self._queue else now_ns
