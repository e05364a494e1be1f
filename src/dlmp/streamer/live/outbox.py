"""Hands committed clearings to the event loop. All that is published is read from the store."""

from datetime import datetime

from dlmp.streamer.config import Config
from dlmp.streamer.live.messages import StatusMessage, clearing_messages
from dlmp.streamer.live.post import Post, Publication
from dlmp.streamer.live.wall import WallClock
from dlmp.streamer.openadr import OpenAdr
from dlmp.streamer.store.store import Store
from dlmp.streamer.times import SECOND_NS, to_ns

_MOST_WAITING = 8


class Outbox:
    def __init__(self, config: Config, clock: WallClock | None, post: Post, store: Store) -> None:
        self._config, self._clock, self._post, self._store = config, clock, post, store
        self.openadr = OpenAdr(config)
        self._handed: datetime | None = None
        self.owed = store.count_owed()
        if not self.owed and (last := store.last()):
            post.latest = self._publication(last)
        self._hand_over()

    def tend(self) -> None:
        self.note_published()
        self._hand_over()
        self.owed = self._store.count_owed()

    def note_published(self) -> None:
        published = self._post.published
        if published:
            with self._store.transaction():
                while published:
                    at, steady_ns = published.popleft()
                    delay_ns = self._clock.at(steady_ns) - to_ns(at) if self._clock else 0
                    self._store.mark_published(at, delay_ns / SECOND_NS)

    def _hand_over(self) -> None:
        for at in self._store.owed(self._handed, _MOST_WAITING - len(self._post.outbox)):
            self._post.outbox.append(self._publication(at))
            self._handed = at
            self._post.wake()

    def _publication(self, at: datetime) -> Publication:
        clearing = self._store.clearing(at)
        status = StatusMessage(state="online", cleared_at=at, quality=clearing.quality())
        messages = clearing_messages(clearing, self._config) | self.openadr.publish(clearing)
        return Publication(messages, status)
