"""The messages between a parent and a child."""

from datetime import datetime, timedelta
from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
from pydantic import (
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    model_validator,
)
from pydantic_core import from_json

from dlmp.common.flags import Quality
from dlmp.common.json_limits import require_few
from dlmp.market.hierarchy.operator import Message
from dlmp.market.hierarchy.quotes import Award, Bid, Close, Gap, Quote, W

MAX_QUANTITIES = 1200
"""Four for each tie and period. The slopes between them are held as a square."""
MAX_BYTES = 32_000_000
"""Enough for that many, with a slope between every two."""
_SLOPES = MAX_QUANTITIES * (MAX_QUANTITIES + 1) // 2
_ROOM = 10_000
_MOST = {b'"': _ROOM, b"{": _ROOM, b"[": _SLOPES + _ROOM, b",": 3 * _SLOPES + _ROOM}

_Number: TypeAlias = Annotated[float, Field(ge=-1e15, le=1e15)]
_Row: TypeAlias = Annotated[list[_Number], Field(fail_fast=True)]
_Table: TypeAlias = Annotated[
    list[Annotated[list[_Row], Field(fail_fast=True)]], Field(fail_fast=True)
]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


class QuotePart(_Part):
    """For a step d from the schedule, the sender's cost per hour rises by d'Sd/2, plus price'd for
    a parent and minus price'd for a child."""

    schedule: _Table
    """By period, quantity and tie. The quantities are MW and MVAr into the child, the squared
    voltage in p.u., and the angle in radians by which a tie leads the first."""
    price: _Table
    """What the child pays an hour for one more unit of each."""
    slope: Annotated[list[tuple[int, int, _Number]], Field(fail_fast=True)]
    """Row, column and value of the upper triangle of S, over the flattened schedule. It is
    positive semidefinite, and zero where no entry is given."""
    size_mva: float = Field(ge=1e-4, le=1e7)
    """The child's size, roughly."""

    @classmethod
    def of(cls, quote: Quote) -> Self:
        rows, columns = np.nonzero(np.triu(quote.slope))
        values = quote.slope[rows, columns].tolist()
        return cls.model_construct(
            schedule=quote.schedule.tolist(),
            price=quote.price.tolist(),
            slope=list(zip(rows.tolist(), columns.tolist(), values, strict=True)),
            size_mva=quote.size_mva,
        )

    def read(self) -> Quote:
        schedule = np.array(self.schedule)
        slope = np.zeros((schedule.size,) * 2)
        for row, column, value in self.slope:
            slope[row, column] = slope[column, row] = value
        price = np.array(self.price)
        return Quote(schedule=schedule, price=price, slope=slope, size_mva=self.size_mva)

    @model_validator(mode="after")
    def _check(self) -> Self:
        shape = np.shape(self.schedule)
        size = int(np.prod(shape))
        if len(shape) != 3 or shape[1] != 4 or np.shape(self.price) != shape or not size:
            raise ValueError("schedule and price must both be periods by 4 by ties")
        if size > MAX_QUANTITIES:
            raise ValueError(f"periods times ties must be at most {MAX_QUANTITIES // 4}")
        if not all(0 <= row <= column < size for row, column, _ in self.slope):
            raise ValueError("each slope must lie in the upper triangle")
        quote = self.read()
        if not (quote.schedule[:, W] > 0).all():
            raise ValueError("squared voltages must be above zero")
        values = np.linalg.eigvalsh(quote.slope / np.outer(quote.scale, quote.scale))
        if values[0] < -1e-12 * values[-1]:
            raise ValueError("the slopes must be positive semidefinite")
        return self


class GapPart(_Part):
    """The most by which the two sides of a tie differ."""

    mw: float = Field(ge=0)
    """In power, or in a voltage or an angle of which 0.1 counts as the child's size."""
    price: float = Field(ge=0)
    """In price, per MWh."""


class _Envelope(_Part):
    version: Literal[1] = 1
    """The version of the message's format. Fields may be added within one."""
    cleared_at: AwareDatetime
    """The clearing that it belongs to."""
    period_seconds: float
    """The length of the sender's periods."""


class _Round(_Envelope):
    round: int = Field(ge=0)
    """Opening bids are round 0. An award, and the bid that answers it, count from 1."""
    quality: tuple[Quality, ...] = Field(max_length=MAX_QUANTITIES // 4, fail_fast=True)
    """Of the sender's prices, in each period."""


class BidMessage(_Round):
    """A child's generalised bid function."""

    kind: Literal["bid"] = "bid"
    """Which message it is."""
    quote: QuotePart
    """The child's cost."""
    gap: GapPart
    """What this round's award left, at the child's ties and at all below them."""


class AwardMessage(_Round):
    """A parent's schedule and prices."""

    kind: Literal["award"] = "award"
    """Which message it is."""
    quote: QuotePart
    """The parent's cost."""
    caution: float = Field(ge=0, le=1)
    """How far the answer's slopes are to be evened out."""


class CloseMessage(_Round):
    """This round's award stands. With round 0, the parent has cleared without the child."""

    kind: Literal["close"] = "close"
    """Which message it is."""
    gap: GapPart
    """Over the whole hierarchy."""


class PendingMessage(_Envelope):
    """The sender is at work on this clearing."""

    kind: Literal["pending"] = "pending"
    """Which message it is."""


Upward: TypeAlias = Annotated[BidMessage | PendingMessage, Field(discriminator="kind")]
Downward: TypeAlias = Annotated[
    AwardMessage | CloseMessage | PendingMessage, Field(discriminator="kind")
]
Sent: TypeAlias = BidMessage | AwardMessage | CloseMessage | PendingMessage
_READERS: dict[bool, TypeAdapter[Sent]] = {True: TypeAdapter(Upward), False: TypeAdapter(Downward)}


def encode(message: Message | None, at: datetime, period: timedelta) -> bytes:
    """With no message, a sign of life."""
    fields: dict[str, object] = {"cleared_at": at, "period_seconds": period.total_seconds()}
    fields |= vars(message) if message else {}
    if isinstance(message, Bid | Award):
        fields["quote"] = QuotePart.of(message.quote)
    if isinstance(message, Bid | Close):
        fields["gap"] = GapPart(**vars(message.gap))
    kinds: dict[type, type[Sent]] = {Bid: BidMessage, Award: AwardMessage, Close: CloseMessage}
    kind = kinds.get(type(message), PendingMessage)
    return kind.model_construct(None, **fields).model_dump_json().encode()


def decode(payload: bytes, from_child: bool) -> tuple[datetime, float, Message | None]:
    """The clearing, the period's seconds and the message. Raises `ValueError`."""
    require_few(payload, _MOST)
    # Parsed apart, since `validate_json` would copy the message for each field that it lacks.
    sent = _READERS[from_child].validate_python(from_json(payload))
    message: Message | None = None
    if isinstance(sent, BidMessage):
        gap = Gap(sent.gap.mw, sent.gap.price)
        message = Bid(round=sent.round, quote=sent.quote.read(), gap=gap, quality=sent.quality)
    elif isinstance(sent, AwardMessage):
        quote = sent.quote.read()
        message = Award(round=sent.round, quote=quote, caution=sent.caution, quality=sent.quality)
    elif isinstance(sent, CloseMessage):
        gap = Gap(sent.gap.mw, sent.gap.price)
        message = Close(round=sent.round, gap=gap, quality=sent.quality)
    return sent.cleared_at, sent.period_seconds, message
