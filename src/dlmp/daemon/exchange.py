"""The mail between a daemon's rounds, on a solving thread, and its link, on the event loop."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime

from pydantic import ValidationError

from dlmp.common.json_limits import first_fault
from dlmp.config import Config
from dlmp.engine.hierarchy.messages import MAX_BYTES, decode, encode
from dlmp.market.hierarchy.operator import Mail, Message, Turn
from dlmp.streamer.mqtt.messages import StatusMessage
from dlmp.streamer.mqtt.topics import Topics

log = logging.getLogger(__name__)

_KEPT = 16
_KEPT_BYTES = 2 * MAX_BYTES
_STATUS_BYTES = 10_000
_SIGNS_PER_WAIT = 4
_LOOK_SECONDS = 0.5


class Exchange:
    """No wait outlasts the deadline, and none outlasts a neighbour's signs of life."""

    def __init__(self, config: Config, wall: bool) -> None:
        own, table = config.market.name, config.hierarchy
        self._period, self._wait = config.market.period, table.wait_seconds
        limits = [table.deadline_seconds, config.mqtt.solve_seconds / 2]
        self._seconds = min(limits + [self._period.total_seconds() / 3] * wall)
        self._parent = config.parent.name if config.parent else None
        here = Topics(own)
        self._to = {child.name: here.award(child.name) for child in config.child}
        self.senders = {here.child_bid(child.name): child.name for child in config.child}
        """Each neighbour, by the topic that it writes to."""
        if self._parent is not None:
            self._to[self._parent] = Topics(self._parent).child_bid(own)
            self.senders[Topics(self._parent).award(own)] = self._parent
        self.statuses = {Topics(name).status: name for name in self._to}
        self._offline: set[str] = set()
        self.outbox: deque[tuple[str, bytes]] = deque(maxlen=_KEPT * len(self._to))
        self.wake: Callable[[], object] = lambda: None
        """Tells the event loop that there is something to send."""
        self._came = threading.Condition()
        self._unread: dict[str, deque[tuple[bytes, float]]] = {
            name: deque(maxlen=_KEPT) for name in self._to
        }
        self._read: dict[str, deque[tuple[datetime, Message]]] = {
            name: deque(maxlen=_KEPT) for name in self._to
        }
        self._last: dict[str, bytes] = {}
        self._seen: dict[str, tuple[datetime, float]] = {}
        """The clearing that each neighbour last spoke of, and when."""

    def put(self, topic: str, payload: bytes, retained: bool) -> None:
        """The message is read later, off the event loop."""
        with self._came:
            if name := self.statuses.get(topic):
                (self._offline.add if _says_offline(payload) else self._offline.discard)(name)
            elif (name := self.senders.get(topic)) and not retained and len(payload) <= MAX_BYTES:
                self._offline.discard(name)
                (unread := self._unread[name]).append((payload, time.monotonic()))
                while sum(len(kept) for kept, _ in unread) > _KEPT_BYTES:
                    unread.popleft()
            self._came.notify_all()

    @contextmanager
    def clearing(self, at: datetime) -> Iterator[Callable[[Turn], Mail]]:
        """Carries one clearing's turns, and gives signs of life to those who take part.

        The sign to one whose answer is awaited is the question again, which it may have missed.
        """
        began, done, lock = time.monotonic(), threading.Event(), threading.Lock()
        end, pending = began + self._seconds, encode(None, at, self._period)
        signs = dict.fromkeys(self._to, pending)

        def give_signs() -> None:
            while not done.wait(self._wait / _SIGNS_PER_WAIT) and time.monotonic() < end:
                with lock:
                    self._send(signs)

        def carry(turn: Turn) -> Mail:
            sent = {name: encode(message, at, self._period) for name, message in turn.send.items()}
            with lock:
                self._send(sent)
                signs.update(sent)
                for name in sent.keys() - set(turn.awaited):
                    del signs[name]
            # A parent that has waited for its children must have time left to answer its own.
            until = end if turn.awaited == (self._parent,) else began + 0.75 * self._seconds
            came = self._await(at, turn.awaited, until)
            with lock:
                signs.update(dict.fromkeys(came, pending))
                for name in set(turn.awaited) - came.keys():
                    signs.pop(name, None)
            return Mail(came, hurry=time.monotonic() > began + 0.5 * self._seconds)

        threading.Thread(target=give_signs, name="dlmp-signs", daemon=True).start()
        try:
            yield carry
        finally:
            done.set()

    def _send(self, payloads: Mapping[str, bytes]) -> None:
        self.outbox.extend((self._to[name], payload) for name, payload in payloads.items())
        self.wake()

    def _await(self, at: datetime, names: tuple[str, ...], until: float) -> dict[str, Message]:
        asked, came = time.monotonic(), dict[str, Message]()
        while True:
            waits = []
            for name in set(names) - came.keys():
                if message := self._next(name, at):
                    came[name] = message
                    continue
                about, when = self._seen.get(name, (at, asked))
                # One that has gone on to a later clearing will not come back to this.
                if name not in self._offline and (about <= at or when < asked - self._wait):
                    waits.append(min(max(when, asked) + self._wait, until))
            left = max(waits, default=0) - time.monotonic()
            if left <= 0:
                return came
            with self._came:
                if not any(self._unread[name] for name in set(names) - came.keys()):
                    self._came.wait(min(left, _LOOK_SECONDS))

    def _next(self, name: str, at: datetime) -> Message | None:
        unread, read = self._unread[name], self._read[name]
        while unread:
            with self._came:
                payload, when = unread.popleft()
            try:
                about, seconds, message = decode(payload, from_child=name != self._parent)
            except ValueError as error:
                log.warning("A message from %s is refused: %s", name, first_fault(error))
                continue
            if seconds != self._period.total_seconds():
                log.warning("A message from %s is refused: its periods last %g s", name, seconds)
                continue
            # One that is still at an earlier clearing is late, however lively.
            if about >= at:
                self._seen[name] = about, when
            if message is not None and payload != self._last.get(name):
                self._last[name] = payload
                read.append((about, message))
        for entry in list(read):
            if entry[0] <= at:
                read.remove(entry)
            if entry[0] == at:
                return entry[1]
        return None


def _says_offline(payload: bytes) -> bool:
    if len(payload) > _STATUS_BYTES:
        return False
    try:
        status = StatusMessage.model_validate_json(payload)
        # One in shadow mode takes no part in the rounds.
        return status.state == "offline" or status.shadow
    except ValidationError:
        return False
