"""Hands committed clearings to the event loop. All that is published is read from the store."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, TypeVar
from urllib.parse import unquote

import pandas as pd

from dlmp.common.events import Event
from dlmp.common.flags import Quality
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, to_ns
from dlmp.config import Config
from dlmp.daemon.openadr import OpenAdr
from dlmp.daemon.queues import Publication, Queues, Withdrawal
from dlmp.daemon.store.store import Store
from dlmp.daemon.wall_clock import WallClock
from dlmp.grid.nodes import Node, nodes_of
from dlmp.market.clearing import Clearing
from dlmp.streamer.mqtt.messages import REMOVED, DispatchMessage, PriceMessage, StatusMessage
from dlmp.streamer.mqtt.topics import Topics

Key = TypeVar("Key")

_HEADINGS = ("cleared_at", "period_start", "bus", "phase", "participant")
_MOST_WAITING = 8
# One clearing of a large network can be more. The rest wait in the store.
_WAITING_BYTES = 32e6
WITHDRAWN = "the setpoints are withdrawn: the bus or the substation was de-energised"
SHADOW = "the market is in shadow mode, and sends no setpoints"


class Outbox:
    def __init__(
        self,
        config: Config,
        nodes: Sequence[Node],
        clock: WallClock | None,
        queues: Queues,
        store: Store,
    ) -> None:
        self._clock, self._queues, self._store = clock, queues, store
        self._config, self.openadr = config, OpenAdr(config, nodes)
        self.note_topics(nodes)
        self._handed: datetime | None = None
        self.owed = store.count_owed()
        # In order, and from the last that was published, whose setpoints the broker retains.
        owed = store.owed(None, self.owed)
        for at in filter(None, [*(t - config.market.period for t in owed), store.last()]):
            self.withdraw(at)
        if not self.owed and (last := store.last()):
            queues.latest = self._publication(last)
        elif config.market.shadow:
            # The broker may retain setpoints from a run on another state folder.
            now_ns = clock.at(time.monotonic_ns()) if clock else 0
            at = from_ns(now_ns - now_ns % duration_ns(config.market.period))
            messages = _in_shadow(config, at) | self.openadr.ended(nodes)
            queues.latest = Publication(messages, StatusMessage(state="online", shadow=True))
        self._hand_over()

    def reconfigure(self, config: Config, nodes: Sequence[Node], openadr: OpenAdr) -> None:
        self.openadr.close()
        self._config, self.openadr = config, openadr
        self.note_topics(nodes)

    def note_topics(self, nodes: Sequence[Node]) -> None:
        self._nodes = dict.fromkeys(nodes)
        self._retired: dict[str, int] = self._store.state("retired") or {}
        """Topics that the market has lost, each with the last clearing that had it."""

    @property
    def _why_withdrawn(self) -> str:
        return SHADOW if self._config.market.shadow else WITHDRAWN

    def tend(self) -> None:
        self.note_published()
        self._hand_over()
        self.owed = self._store.count_owed()

    def note_fallen(self, at: datetime, stood: Mapping[str, float]) -> list[Event]:
        """Inside a transaction: some setpoints stood for only these shares. Then `withdraw`."""
        store = self._store
        given = store.dispatched(at) - store.shares(at, "stood").keys() if stood else set()
        stood = {name: share for name, share in stood.items() if name in given}
        store.add_shares(at, "stood", stood)
        return [
            Event(at + share * store.period, "setpoint_withdrawn", f"{name}: {self._why_withdrawn}")
            for name, share in stood.items()
            if share < 1 or not self._config.market.shadow
        ]

    def stand_down(self, now_ns: int | None) -> list[Event]:
        """In shadow mode, withdraw what the live clearings before it gave, or have yet to."""
        store, events = self._store, []
        if self._config.market.shadow:
            self.openadr.cancel(self._nodes)
        if not self._config.market.shadow or not (last := store.last()):
            return []
        self.note_published()
        shares = dict.fromkeys(store.owed(None, store.count_owed()), 0.0)
        if now_ns is not None:
            shares.setdefault(last, min(max((from_ns(now_ns) - last) / store.period, 0.0), 1.0))
        with store.transaction():
            for at, share in shares.items():
                events += self.note_fallen(at, dict.fromkeys(store.dispatched(at), share))
        for at in shares:
            self.withdraw(at)
        return events

    def withdraw(self, at: datetime) -> None:
        """Hand over a clearing's committed withdrawals, ahead of all that waits."""
        market, withdrawals = self._config.market, dict(self._queues.withdrawals)
        for name in self._store.shares(at, "stood"):
            payload = _no_setpoints(self._config, name, at, self._why_withdrawn)
            withdrawals[Topics(market.name).dispatch(name)] = Withdrawal(at, payload)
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
                    if due := self._due(at):
                        self._retired = {t: ns for t, ns in self._retired.items() if t not in due}
                        self._store.set_state("retired", self._retired)

    def _due(self, at: datetime) -> list[str]:
        return [topic for topic, last_ns in self._retired.items() if last_ns < to_ns(at)]

    def _hand_over(self) -> None:
        for at in self._store.owed(self._handed, _MOST_WAITING - len(self._queues.outbox)):
            # A copy, since the event loop takes from it.
            if sum(each.size_bytes for each in self._queues.outbox.copy()) >= _WAITING_BYTES:
                return
            self._queues.outbox.append(self._publication(at))
            self._handed = at
            self._queues.wake()

    def _publication(self, at: datetime) -> Publication:
        clearing = self._store.clearing(at)
        now, then = self._config.market.shadow, bool(self._store.shadow(at, at + clearing.period))
        status = StatusMessage(
            state="online", cleared_at=at, quality=clearing.quality(), shadow=now
        )
        # What has left is told so. An empty payload would clear its topic, but is no JSON.
        topics, due = Topics(self._config.market.name), self._due(at)
        gone = [Node(*map(unquote, name.split("/"))) for name in _below(topics.price(""), due)]
        self.openadr.cancel(gone)
        messages = clearing_messages(clearing, self._config, [*self._nodes, *gone], then)
        for name in map(unquote, _below(topics.dispatch(""), due)):
            messages[topics.dispatch(name)] = _no_setpoints(self._config, name, at, REMOVED)
        if now:
            messages |= self.openadr.ended(self._nodes)
        elif not then:
            messages |= self.openadr.publish(clearing)
        return Publication(messages, status)


def retained_topics(market: str, nodes: Iterable[Node], participants: Iterable[str]) -> set[str]:
    """Those of prices and setpoints."""
    topics = Topics(market)
    return {*(topics.price(*node) for node in nodes), *map(topics.dispatch, participants)}


def _below(root: str, topics: Iterable[str]) -> list[str]:
    return [topic.removeprefix(root) for topic in topics if topic.startswith(root)]


def _in_shadow(config: Config, at: datetime, *others: str) -> dict[str, bytes]:
    names, topics = [*(u.id for u in config.participants), *others], Topics(config.market.name)
    return {topics.dispatch(name): _no_setpoints(config, name, at, SHADOW) for name in names}


def _no_setpoints(config: Config, name: str, at: datetime, reason: str) -> bytes:
    message = DispatchMessage(
        cleared_at=at,
        participant=name,
        period_minutes=config.market.period_minutes,
        expires_at=at,
        quality=Quality.FALLBACK,
        reason=reason,
        periods=[],
    )
    return message.model_dump_json().encode()


# The time allowed for the next clearing to be solved and delivered.
_HANDOVER = timedelta(minutes=1)


def clearing_messages(
    clearing: Clearing, config: Config, nodes: Iterable[Node], shadow: bool = False
) -> dict[str, bytes]:
    """The payloads that publish a clearing, by topic, in the order in which they go.

    A node with no price and a participant with no dispatch are told so, or what the broker
    retains for them would stand. No setpoint goes if the clearing was `shadow`, or the market is.
    """
    prices = _price_messages(clearing, config, nodes, shadow)
    if shadow or config.market.shadow:
        setpoints = _in_shadow(config, clearing.cleared_at, *clearing.dispatch.participants)
    else:
        setpoints = _dispatch_messages(clearing, config)
    # By phase, setpoints carry their own prices, and must not wait behind thousands of others.
    return setpoints | prices if clearing.prices.phases else prices | setpoints


def _price_messages(
    clearing: Clearing, config: Config, nodes: Iterable[Node], shadow: bool
) -> dict[str, bytes]:
    topics, minutes = Topics(config.market.name), config.market.period_minutes
    messages = {}
    for node, periods in _periods(clearing.price_table(), nodes_of(clearing.prices), nodes):
        message = PriceMessage(
            cleared_at=clearing.cleared_at,
            bus=node.bus,
            phase=node.phase,
            period_minutes=minutes,
            shadow=shadow,
            periods=periods,
        )
        messages[topics.price(*node)] = message.model_dump_json().encode()
    return messages


def _dispatch_messages(clearing: Clearing, config: Config) -> dict[str, bytes]:
    topics, names = Topics(config.market.name), [unit.id for unit in config.participants]
    lifetime = clearing.period + timedelta(seconds=config.mqtt.wait_seconds) + _HANDOVER
    messages = {}
    for name, periods in _periods(clearing.dispatch_table(), clearing.dispatch.participants, names):
        message = DispatchMessage(
            cleared_at=clearing.cleared_at,
            participant=name,
            period_minutes=config.market.period_minutes,
            expires_at=clearing.cleared_at + min(lifetime, len(periods) * clearing.period),
            quality=clearing.quality(),
            reason=clearing.reason(),
            periods=periods,
        )
        messages[topics.dispatch(name)] = message.model_dump_json().encode()
    return messages


def _periods(
    table: pd.DataFrame, cleared: Sequence[Key], expected: Iterable[Key]
) -> Iterator[tuple[Key, list[Any]]]:
    """Each key with its rows, of a table that runs through `cleared` once in every period."""
    count = len(cleared)
    starts = [start.to_pydatetime() for start in table["period_start"].iloc[:: count or 1]]
    columns = {name: table[name].to_numpy() for name in table.columns if name not in _HEADINGS}
    names, places = ["period_start", *columns], {key: k for k, key in enumerate(cleared)}
    for key in dict.fromkeys([*expected, *cleared]):
        if key not in places:
            yield key, []
            continue
        own = (column[places[key] :: count].tolist() for column in columns.values())
        yield key, [dict(zip(names, row, strict=True)) for row in zip(starts, *own, strict=True)]
