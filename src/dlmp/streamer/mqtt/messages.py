"""The messages that the daemon publishes."""

from typing import Literal, TypeAlias

from pydantic import AwareDatetime, BaseModel, ConfigDict

from dlmp.common.fields import omitted
from dlmp.common.flags import Quality

REMOVED = "this participant is no longer registered"
"""The reason in its last dispatch message."""
Code: TypeAlias = Literal[
    "malformed",
    "invalid",
    "beyond_limit",
    "price_cap",
    "gate_closed",
    "unknown_bid",
    "id_used",
    "too_many",
    "too_large",
    "too_fast",
]


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    version: Literal[1] = 1
    """The version of the message's format. Fields may be added within one."""


class _Period(BaseModel):
    # Policies add columns of their own.
    model_config = ConfigDict(frozen=True, extra="allow", use_attribute_docstrings=True)

    period_start: AwareDatetime
    """When the period starts."""


class PricePeriod(_Period):
    """Models and policies add numbers of their own, which are null where unknown."""

    price_p: float
    """The cost of one more MWh of load. It is the sum of the four parts."""
    price_q: float
    """The cost of one more MVArh."""
    energy: float
    """The part that is the wholesale price."""
    loss: float
    """The part that losses add."""
    congestion: float
    """The part that the limits of lines and of the substation add."""
    voltage: float
    """The part that voltage limits add."""
    quality: Quality
    """How far the price can be trusted."""
    reason: str
    """Why it is less than good."""


class PriceMessage(_Message):
    """On `price/<bus>` or `price/<bus>/<phase>`, retained: one node's prices."""

    cleared_at: AwareDatetime
    """The clearing, and the start of its first period."""
    bus: str
    """The bus."""
    phase: str = omitted("")
    """Only by phase: `a`, `b` or `c` to ground, or `ab`, `bc` or `ca` between two."""
    period_minutes: float
    """The length of a period."""
    periods: list[PricePeriod]
    """The first binds, and the rest are advisory. Empty if the node could not be priced."""
    shadow: bool = omitted(False)
    """Only in shadow mode: nobody is dispatched or billed at these prices."""


class DispatchPeriod(_Period):
    """Policies add numbers of their own."""

    p_mw: float
    """Active injection: negative for consumption."""
    q_mvar: float
    """Reactive injection."""
    energy_mwh: float | None
    """At the period's end: a battery's stored energy, or a flexible load's deficit."""
    price_p: float | None = omitted(None)
    """Only by phase: the participant's own price per MWh, the mean over its legs."""
    price_q: float | None = omitted(None)
    """Only by phase: the same per MVArh."""
    ceiling_mw: float | None = omitted(None)
    """Only for solar, in the binding period: the most that it may give, if it has more sun."""


class DispatchMessage(_Message):
    """On `dispatch/<participant>`, retained: one participant's setpoints."""

    cleared_at: AwareDatetime
    """The clearing, and the start of its first period."""
    participant: str
    """The participant."""
    period_minutes: float
    """The length of a period."""
    expires_at: AwareDatetime
    """No setpoint of this message holds from here on."""
    quality: Quality
    """That of the first period's prices."""
    reason: str
    """Why it is less than good."""
    periods: list[DispatchPeriod]
    """The first binds, and the rest are advisory. Empty if there is no setpoint."""


class ReplyMessage(_Message):
    """On `reply/<participant>` or `operator/reply`: the answer to one request."""

    request: str
    """`bid`, `report`, `wholesale`, `forecast` or `meter`."""
    id: str | None
    """The request's, if it had one that could be read."""
    accepted: bool
    """If true, the request is on disk. If false, none of it was used."""
    code: Code | None = None
    """The kind of refusal, or of the fault for which an accepted bid has been amended."""
    reason: str = ""
    """What to mend. Of the operator's prices and forecasts, what they did."""
    start: AwareDatetime | None = None
    """From when an accepted bid or withdrawal holds. Null for the first clearing."""
    end: AwareDatetime | None = None
    """Until when the bid holds, if it has an end."""
    changed: int | None = omitted(None)
    """Of prices and forecasts: how many periods that are yet to be cleared they change."""
    too_late: int | None = omitted(None)
    """How many periods they were meant to change that have been cleared, and stay as they are."""
    held: int | None = omitted(None)
    """How many of the prices are implausible, and do not count until they are confirmed."""


class ReloadOutcome(BaseModel):
    """What came of the last attempt to change the configuration while the daemon ran."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    outcome: Literal["accepted", "applied", "unchanged", "refused"]
    """One that is `accepted` waits for a period's start, and is then `applied`."""
    time: AwareDatetime
    """When that was so, by the daemon's machine."""
    start: AwareDatetime | None = None
    """The first period under the new configuration, if that is known."""
    reason: str = ""
    """Why it was refused. MQTT gives only the kind of fault, since every participant reads it."""


class StatusMessage(_Message):
    """On `status`, retained: whether the daemon is there."""

    state: Literal["online", "offline"]
    """`online` once it is subscribed. The broker sends `offline` for a daemon that died."""
    cleared_at: AwareDatetime | None = None
    """The last clearing whose messages have all reached the broker."""
    quality: Quality | None = None
    """That of its first period."""
    reason: str = ""
    """Why it is offline."""
    shadow: bool = omitted(False)
    """Only in shadow mode: the daemon prices, and sends no setpoints."""
    reload: ReloadOutcome | None = omitted(None)
    """Only once the daemon has been asked to reload its configuration."""
