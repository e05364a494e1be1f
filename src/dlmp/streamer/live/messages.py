"""The messages that the daemon publishes."""

from collections import defaultdict
from datetime import timedelta
from typing import Any, Literal

import pandas as pd
from pydantic import AwareDatetime, BaseModel, ConfigDict

from dlmp.market.clearing import Clearing, Quality
from dlmp.streamer.config import Config
from dlmp.streamer.live.topics import Topics

# The time allowed for the next clearing to be solved and delivered.
_HANDOVER = timedelta(minutes=1)


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1


class _Period(BaseModel):
    # Policies add columns of their own.
    model_config = ConfigDict(frozen=True, extra="allow")

    period_start: AwareDatetime


class PricePeriod(_Period):
    price_p: float
    price_q: float
    energy: float
    loss: float
    congestion: float
    voltage: float
    quality: Quality
    reason: str


class PriceMessage(_Message):
    """One bus's prices. The first period binds."""

    cleared_at: AwareDatetime
    bus: str
    period_minutes: float
    periods: list[PricePeriod]


class DispatchPeriod(_Period):
    p_mw: float
    q_mvar: float
    energy_mwh: float | None


class DispatchMessage(_Message):
    """One participant's setpoints. None of them holds after `expires_at`."""

    cleared_at: AwareDatetime
    participant: str
    period_minutes: float
    expires_at: AwareDatetime
    quality: Quality
    reason: str
    periods: list[DispatchPeriod]


class StatusMessage(_Message):
    state: Literal["online", "offline"]
    cleared_at: AwareDatetime | None = None
    """The last clearing whose messages have all reached the broker."""
    quality: Quality | None = None


def clearing_messages(clearing: Clearing, config: Config) -> dict[str, bytes]:
    """The payloads that publish a clearing, by topic."""
    topics, minutes = Topics(config.market.name), config.market.period_minutes
    messages: dict[str, _Message] = {
        topics.price(bus): PriceMessage(
            cleared_at=clearing.cleared_at, bus=bus, period_minutes=minutes, periods=periods
        )
        for bus, periods in _periods(clearing.price_table(), "bus").items()
    }
    setpoints = _periods(clearing.dispatch_table(), "participant")
    lifetime = clearing.period + timedelta(seconds=config.mqtt.wait_seconds) + _HANDOVER
    # A participant with no dispatch is told so, or its retained setpoints would stand.
    for name in dict.fromkeys([*(unit.id for unit in config.participants), *setpoints]):
        periods = setpoints.get(name, [])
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
