"""Everything that one clearing needs, apart from the grid model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.grid.limits import Limit
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import Connections
from dlmp.grid.participants import Participant

P = TypeVar("P", bound=Participant)

SCARCITY_PRICE = 10_000.0


@dataclass(frozen=True)
class Fleet(Generic[P]):
    """The participants of one kind, with their terms in each period."""

    terms: tuple[tuple[P, ...], ...]
    """(periods, units)"""

    @property
    def units(self) -> tuple[P, ...]:
        return self.terms[0]

    def table(self, name: str) -> Reals:
        """One field, as (periods, units)."""
        return np.array([[getattr(unit, name) for unit in row] for row in self.terms], dtype=float)


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """How far consumption has lately been from its forecast."""

    samples: Complexes
    """(samples, buses + 1): measured less forecast, MW + j MVAr, at each bus and for the unmetered
    total. Their mean outer product is the covariance."""
    growth: Reals
    """(periods,): how much larger the errors are in each period than in the first."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """One look-ahead market. Arrays have a row for each period."""

    start: datetime
    period: timedelta
    buses: tuple[str, ...]
    """The bus of each of the grid model's nodes, the substation first."""
    phases: tuple[str, ...] = ()
    """The phase of each, unless the feeder is balanced."""
    priced: Mask | None = None
    """The nodes whose prices are published, unless all are."""
    price: Complexes
    """(periods,): the wholesale price per MWh + j per MVArh."""
    load: Complexes
    """(periods, nodes): inflexible consumption, MW + j MVAr."""
    unmetered: Complexes
    """(periods,): total consumption at all other buses."""
    participants: tuple[tuple[Participant, ...], ...]
    """(periods, units): the same units in each period, each on that period's terms."""
    limits: tuple[Limit, ...] = ()
    energy_mwh: Mapping[str, float] = field(default_factory=dict)
    """At `start`: stored energy (else the initial) and flexible loads' deficits (else zero)."""
    scarcity_price: float = SCARCITY_PRICE
    """What it costs to break a grid limit, per MWh."""
    errors: ForecastErrors | None = None
    """Given to a policy whose `uses_errors` is true, where there are measurements."""
    upstream: bool = True
    """False on a known network that trades with no other: its slack buses then buy nothing, and
    their voltages are free within their limits."""

    @property
    def periods(self) -> int:
        return len(self.price)

    @property
    def hours(self) -> float:
        return self.period / timedelta(hours=1)

    @property
    def period_starts(self) -> tuple[datetime, ...]:
        return tuple(self.start + index * self.period for index in range(self.periods))

    @cached_property
    def connections(self) -> Connections:
        """How its participants are connected to its nodes."""
        return Connections.of(self.participants[0], self)

    def fleet(self, kind: type[P]) -> Fleet[P]:
        return Fleet(
            tuple(tuple(u for u in row if isinstance(u, kind)) for row in self.participants)
        )


def node_fields(model: GridModel) -> dict[str, Any]:
    """The fields of a case that name a model's nodes."""
    phases, priced = getattr(model, "phases", ()), getattr(model, "priced", None)
    return {"buses": model.buses, "phases": phases, "priced": priced}
