"""Hands committed clearings to the event loop. All that is published is read from the store."""

from collections import defaultdict
from datetime import datetime, timedelta
from typing import Any

import pandas as pd
from pydantic import BaseModel

from dlmp.common.flags import Quality
from dlmp.common.times import SECOND_NS, to_ns
from dlmp.config import Config
from dlmp.daemon.openadr import OpenAdr
from dlmp.daemon.queues import Publication, Queues, Withdrawal
from dlmp.daemon.store.store import Store
from dlmp.daemon.wall_clock import WallClock
from dlmp.market.clearing import Clearing
from dlmp.streamer.mqtt.messages import DispatchMessage, PriceMessage, StatusMessage
from dlmp.streamer.mqtt.topics import Topics

_MOST_WAITING = 8
WITHDRAWN = "the setpoints are withdrawn: the bus or the substation was de-energised"


class Outbox:
    def __init__(
        self, config: Config, clock: WallClock | None, queues: Queues, store: Store
    ) -> None:
        self._config, self._clock, self._queues, self._store = config, clock, queues, store
        self.openadr = OpenAdr(config)
        self._handed: datetime | None = None
        self.owed = store.count_owed()
        # In order, and from the last that was published, whose setpoints the broker retains.
        owed = store.owed(None, self.owed)
        for at in filter(None, [*(t - config.market.period for t in owed), store.last()]):
            self.withdraw(at)
        if not self.owed and (last := store.last()):
            queues.latest = self._publication(last)
        self._hand_over()

    def tend(self) -> None:
        self.note_published()
        self._hand_over()
        self.owed = self._store.count_owed()

    def withdraw(self, at: datetime) -> None:
        """Hand over a clearing's committed withdrawals, ahead of all that waits."""
        market, withdrawals = self._config.market, dict(self._queues.withdrawals)
        for name in self._store.shares(at, "stood"):
            message = DispatchMessage(
                cleared_at=at,
                participant=name,
                period_minutes=market.period_minutes,
                expires_at=at,
                quality=Quality.FALLBACK,
                reason=WITHDRAWN,
                periods=[],
            )
            topic = Topics(market.name).dispatch(name)
            withdrawals[topic] = Withdrawal(at, message.model_dump_json().encode())
        if withdrawals != self._queues.withdrawals:
            self._queues.withdrawals = withdrawals
            self._queues.wake()

    def note_published(self) -> None:
        published = self._queues.published
        if published:
            with self._store.transaction():
                while published:
                    at, steady_ns = published.popleft()
                    delay_ns = self._clock.at(steady_ns) - to_ns(at) if self._clock else 0
                    self._store.mark_published(at, delay_ns / SECOND_NS)

    def _hand_over(self) -> None:
        for at in self._store.owed(self._handed, _MOST_WAITING - len(self._queues.outbox)):
            self._queues.outbox.append(self._publication(at))
            self._handed = at
            self._queues.wake()

    def _publication(self, at: datetime) -> Publication:
        clearing = self._store.clearing(at)
        status = StatusMessage(state="online", cleared_at=at, quality=clearing.quality())
        messages = clearing_messages(clearing, self._config) | self.openadr.publish(clearing)
        return Publication(messages, status)


# The time allowed for the next clearing to be solved and delivered.
_HANDOVER = timedelta(minutes=1)


def clearing_messages(clearing: Clearing, config: Config) -> dict[str, bytes]:
    """The payloads that publish a clearing, by topic."""
    topics, minutes = Topics(config.market.name), config.market.period_minutes
    # A bus with no price and a participant with no dispatch are told so, or what the broker
    # retains for them would stand.
    prices: dict[str, list[Any]] = {bus.id: [] for bus in config.buses}
    setpoints: dict[str, list[Any]] = {unit.id: [] for unit in config.participants}
    messages: dict[str, BaseModel] = {
        topics.price(bus): PriceMessage(
            cleared_at=clearing.cleared_at, bus=bus, period_minutes=minutes, periods=periods
        )
        for bus, periods in (prices | _periods(clearing.price_table(), "bus")).items()
    }
    lifetime = clearing.period + timedelta(seconds=config.mqtt.wait_seconds) + _HANDOVER
    for name, periods in (setpoints | _periods(clearing.dispatch_table(), "participant")).items():
        messages[topics.dispatch(name)] = DispatchMessage(
            cleared_at=clearing.cleared_at,
            participant=name,
            period_minutes=minutes,
            expires_at=clearing.cleared_at + min(lifetime, len(periods) * clearing.period),
            quality=clearing.quality(),
            reason=clearing.reason(),
            periods=periods,
        )
    return {topic: message.model_dump_json().encode() for topic, message in messages.items()}


def _periods(table: pd.DataFrame, key: str) -> dict[str, list[Any]]:
    periods = defaultdict(list)
    for row in table.drop(columns="cleared_at").to_dict("records"):
        periods[row.pop(key)].append(row)
    return dict(periods)
