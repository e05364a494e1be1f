"""Everything that one clearing needs, apart from the grid model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Generic, Literal, TypeAlias, TypeVar

import numpy as np

from dlmp.estimators.arrays import Complexes, Reals
from dlmp.market.participants import Participant

LimitKind: TypeAlias = Literal[
    "voltage",
    "line_p",
    "line_q",
    "substation_p",
    "substation_q",
    # The rest need a known network.
    "line_s",
    "line_i",
    "angle",
    "supply_p",
    "supply_q",
]
P = TypeVar("P", bound=Participant)

SCARCITY_PRICE = 10_000.0


@dataclass(frozen=True)
class Limit:
    """A range for one grid quantity, in p.u., MW, MVAr, MVA or radians. An open side is infinite.

    `line_i` is a current, in MVA at nominal voltage. `supply_p` and `supply_q` are what a slack
    bus lacks where nothing lies upstream.
    """

    kind: LimitKind
    element: str
    """The bus or line."""
    lower: float = -np.inf
    upper: float = np.inf
    far_end: bool = False
    """Whether a line's limit holds at its other end."""
    degrees: float = 0.0
    """Turns a known network's `line_p` towards Q: two sides of a polygon for `s_max_mva`."""

    def describe(self, upper: bool) -> str:
        """One side of the limit, by its key in the configuration."""
        side = "max" if upper else "min"
        return {
            "voltage": f"v_{side}_pu of bus {self.element}",
            "line_p": f"p_max_mw of line {self.element}",
            "line_q": f"q_max_mvar of line {self.element}",
            "substation_p": f"p_{side}_mw of the substation",
            "substation_q": f"q_{side}_mvar of the substation",
            "line_s": f"s_max_mva of line {self.element}",
            "line_i": f"the rated current of line {self.element}",
            "angle": f"the {side}imum angle across line {self.element}",
            "supply_p": f"p_{side}_mw of the generators that balance bus {self.element}",
            "supply_q": f"q_{side}_mvar of the generators that balance bus {self.element}",
        }["line_s" if self.degrees else self.kind]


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
    """The priced buses, the substation first, in the grid model's order."""
    price: Complexes
    """(periods,): the wholesale price per MWh + j per MVArh."""
    load: Complexes
    """(periods, buses): inflexible consumption, MW + j MVAr."""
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

    def fleet(self, kind: type[P]) -> Fleet[P]:
        return Fleet(
            tuple(tuple(u for u in row if isinstance(u, kind)) for row in self.participants)
        )
