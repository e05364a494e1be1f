"""What one operator tells another of the ties between them, and nothing else does.

Arrays are (periods, 4, ties). The four are the MW and the MVAr that flow into the child, the
squared voltage in p.u., and the angle in radians by which a tie leads the first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Reals
from dlmp.common.flags import Quality

P, Q, W, ANGLE = range(4)
# A child's whole size is taken to move a squared voltage or an angle by this much.
_SWING = 0.1
# Times the price for the child's whole size: a slope that holds a quantity still.
STEEPEST = 1e4
_LOW_PRICE = 10.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Quote:
    """The sender's cost per hour, to second order about a schedule that it can keep.

    For a step `d` from `schedule`, a parent's cost rises by `price @ d + d @ slope @ d / 2`, and a
    child's by `-price @ d + d @ slope @ d / 2`. A child's is its generalised bid function.
    """

    schedule: Reals
    price: Reals
    """What the child pays an hour for one more unit of each quantity."""
    slope: Reals
    """Square, over the flattened schedule, and positive semidefinite."""
    size_mva: float
    """The child's size, roughly. It puts voltages and angles on the scale of power."""

    @classmethod
    def flat(cls, price: Complexes, squared_voltage: Reals, size_mva: float) -> Self:
        """Any power at each period's price, with each tie's voltage held."""
        schedule, prices = np.zeros((2, len(price), 4, len(squared_voltage)))
        schedule[:, W] = squared_voltage
        prices[:, P], prices[:, Q] = price.real[:, None], price.imag[:, None]
        quote = cls(schedule=schedule, price=prices, slope=np.zeros(0), size_mva=size_mva)
        held = quote.scale**2 * STEEPEST * quote.price_level / size_mva
        held[:, [P, Q]] = 0
        return replace(quote, slope=np.diag(held.ravel()))

    @property
    def scale(self) -> Reals:
        """The MW that one unit of each quantity counts as."""
        scale = np.ones_like(self.schedule)
        scale[:, [W, ANGLE]] = self.size_mva / _SWING
        return scale

    @property
    def price_level(self) -> float:
        return max(float(abs(self.price[:, P]).max()), _LOW_PRICE)

    @property
    def power(self) -> Complexes:
        """(periods, ties): MW + j MVAr into the child."""
        return self.schedule[:, P] + 1j * self.schedule[:, Q]

    @property
    def power_price(self) -> Complexes:
        """(periods, ties): per MWh + j per MVArh."""
        return self.price[:, P] + 1j * self.price[:, Q]

    def later(self, periods: int) -> Self:
        """For a horizon that starts so many periods on. The last period stands in for new ones."""
        count, width = len(self.schedule), self.schedule[0].size
        rows = np.minimum(np.arange(count) + periods, count - 1)
        blocks = self.slope.reshape(count, width, count, width)
        slope = np.zeros_like(blocks)
        slope[np.arange(count), :, np.arange(count)] = blocks[rows, :, rows]
        return replace(
            self,
            schedule=self.schedule[rows],
            price=self.price[rows],
            slope=slope.reshape(self.slope.shape),
        )


@dataclass(frozen=True)
class Gap:
    """The most by which the two sides of any tie disagree. At zero they are at the optimum."""

    mw: float = 0.0
    price: float = 0.0
    """Per MWh."""

    @classmethod
    def between(cls, one: Quote, other: Quote) -> Self:
        return cls(
            float(abs((one.schedule - other.schedule) * one.scale).max()),
            float(abs((one.price - other.price) / one.scale).max()),
        )

    def __or__(self, other: "Gap") -> "Gap":
        return Gap(max(self.mw, other.mw), max(self.price, other.price))

    def within(self, other: "Gap") -> bool:
        return self.mw <= other.mw and self.price <= other.price

    def __str__(self) -> str:
        return f"{self.mw:.2g} MW and {self.price:.2g} per MWh"


@dataclass(frozen=True, eq=False, kw_only=True)
class Bid:
    """From a child: its opening bid in round 0, and then its answer to each award."""

    round: int
    quote: Quote
    gap: Gap = Gap()
    """What that round's award left, at these ties and at all below them."""
    quality: tuple[Quality, ...]
    """For each period. It gives no reason, which would name a part of the network."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Award:
    """From a parent: a schedule and its prices, in rounds from 1."""

    round: int
    quote: Quote
    caution: float = 0.0
    """From 0 to 1: how far slopes are to be evened out, since the rounds make no headway."""
    quality: tuple[Quality, ...]


@dataclass(frozen=True, kw_only=True)
class Close:
    """From a parent: the award of this round stands. Round 0 tells a child that it is left out."""

    round: int
    gap: Gap = Gap()
    """Over the whole hierarchy."""
    quality: tuple[Quality, ...] = ()


@dataclass(frozen=True, eq=False)
class Side:
    """A neighbour's quote, at our own buses."""

    buses: tuple[str, ...]
    quote: Quote


@dataclass(frozen=True, eq=False, kw_only=True)
class Boundary:
    """All that a clearing takes from other operators."""

    parent: Side | None = None
    children: Mapping[str, Side] = field(default_factory=dict)
