"""Everything that one clearing needs, apart from the grid model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from dlmp.common.arrays import Complexes, Mask, Reals
from dlmp.grid.limits import Limit
from dlmp.grid.model import GridModel
from dlmp.grid.nodes import Connections
from dlmp.grid.participants import Generator, Participant

P = TypeVar("P", bound=Participant)

SCARCITY_PRICE = 10_000.0
# The usual price of a MWh, in `Case.price_unit`.
USUAL_PRICE = 30.0
# The most that any amount of money may be for each MWh, in any currency.
MOST_MONEY = 1e12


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
    def price_unit(self) -> float:
        """About a dollar, in the case's currency. Every tolerance on money is a multiple of it.

        It follows the wholesale price, so that neither a spike nor a dear reserve loosens them.
        """
        units = (unit for unit in self.participants[0] if isinstance(unit, Generator))
        offered = usual_size(np.abs([_marginal_costs(unit)[0] for unit in units]))
        wholesale = usual_size(np.abs(self.price))
        usual = max(wholesale, offered / USUAL_PRICE) if wholesale else offered
        if not usual:
            return self.scarcity_price / SCARCITY_PRICE
        # A price near zero says nothing of the currency, and penalties must stay within reach.
        return max(usual, 1e-6 * self.scarcity_price) / USUAL_PRICE

    @cached_property
    def offers(self) -> Reals:
        """(periods, generators, 2): the marginal cost at half of full output, and at all of it."""
        costs = [[_marginal_costs(unit) for unit in row] for row in self.fleet(Generator).terms]
        return np.array(costs, float).reshape(self.periods, -1, 2)

    @cached_property
    def connections(self) -> Connections:
        """How its participants are connected to its nodes."""
        return Connections.of(self.participants[0], self)

    def fleet(self, kind: type[P]) -> Fleet[P]:
        return Fleet(
            tuple(tuple(u for u in row if isinstance(u, kind)) for row in self.participants)
        )


def _marginal_costs(unit: Generator) -> tuple[float, float]:
    rise = unit.cost_quadratic * unit.p_max_mw if np.isfinite(unit.p_max_mw) else 0.0
    last = unit.cost_steps[-1].price if unit.cost_steps else unit.cost_linear
    return (unit.cost_linear + last) / 2 + rise, last + 2 * rise


def usual_size(values: Reals) -> float:
    """The lower median of those that are not zero."""
    given = np.sort(values[values > 0])
    return float(given[(len(given) - 1) // 2]) if len(given) else 0.0


def usual_scarcity_price(case: Case) -> float:
    """`SCARCITY_PRICE`, moved by a power of ten where the prices are clearly not in dollars."""
    unit = replace(case, scarcity_price=1e-9).price_unit
    dearest = max(abs(case.price).max(), abs(case.offers).max(initial=0))
    if not dearest or (dearest >= 3 and unit * USUAL_PRICE <= 1000):
        return SCARCITY_PRICE
    return SCARCITY_PRICE * 10.0 ** round(float(np.log10(unit)))


def node_fields(model: GridModel) -> dict[str, Any]:
    """The fields of a case that name a model's nodes."""
    phases, priced = getattr(model, "phases", ()), getattr(model, "priced", None)
    return {"buses": model.buses, "phases": phases, "priced": priced}
