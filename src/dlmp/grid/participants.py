"""Generators, storage and flexible loads, and their terms. Injection is positive."""

import math
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from typing import ClassVar, Literal, TypeAlias, get_args

from dlmp.common.errors import InputError
from dlmp.common.text import quoted


def require_order(owner: object, *names: str) -> None:
    """Refuse fields that do not rise in the order named. A field that is None is passed over."""
    given = [(name, getattr(owner, name)) for name in names if getattr(owner, name) is not None]
    for (low_name, low), (high_name, high) in pairwise(given):
        if not low <= high:
            raise InputError(f"{low_name} ({low:g}) must not exceed {high_name} ({high:g})")


def require_phases(phases: str) -> None:
    if not phases or sorted(phases) != sorted(set(phases) & set("abc")):
        raise InputError(f'phases {quoted(phases)}: give a, b or c, or several, as "ab"')


def require_not_negative(owner: object, *names: str) -> None:
    for name in names:
        value = getattr(owner, name)
        if value is not None and not value >= 0:
            raise InputError(f"{name} ({value:g}) must not be negative")


@dataclass(frozen=True)
class CostStep:
    """One step of a stepwise offer."""

    from_mw: float
    """The output at which the step starts."""
    price: float
    """Cost of each MWh from there on, in place of `cost_linear`."""


@dataclass(frozen=True)
class BidStep:
    """One step of a load's stepwise bid."""

    from_mw: float
    """The consumption at which the step starts."""
    price: float
    """The most that it pays for each MWh from there on, in place of `bid_price`."""


@dataclass(frozen=True, kw_only=True)
class Connected:
    """What every participant has: a name, and a place in the grid."""

    table: ClassVar[str]
    """The name of its kind in the configuration."""
    noun: ClassVar[str]
    """Its kind, for messages."""
    power_terms: ClassVar[tuple[str, ...]]
    """The terms that are zero while it is not available."""

    # Pydantic reads no docstring of an inherited field.
    id: str = field(metadata={"description": "Its name, unique among participants."})
    bus: str = field(metadata={"description": "The bus that it is connected to."})
    phases: str = field(
        default="abc",
        metadata={"description": "Its phases, where prices are by phase."},
    )
    connection: Literal["wye", "delta"] = field(
        default="wye", metadata={"description": "From each phase to ground, or between phases."}
    )

    def __post_init__(self) -> None:
        require_phases(self.phases)
        if not self.legs:
            raise InputError("a delta connection lies between phases: give two or three")

    @property
    def idle_mva(self) -> complex:
        """What it injects when it has no setpoint."""
        return 0j

    @property
    def initial_mwh(self) -> float | None:
        """The energy that it carries into its first clearing, or None if it carries none."""
        return None

    @property
    def is_forecast(self) -> bool:
        """Whether forecasts may name it."""
        return False

    @property
    def legs(self) -> tuple[str, ...]:
        """The phases of the nodes among which its power is shared equally."""
        every = ("ab", "bc", "ca") if self.connection == "delta" else ("a", "b", "c")
        return tuple(leg for leg in every if set(leg) <= set(self.phases))


@dataclass(frozen=True, kw_only=True)
class Rated(Connected):
    """A participant whose inverter or machine may limit `p**2 + q**2`."""

    s_max_mva: float | None = field(
        default=None, metadata={"description": "Highest apparent power: its inverter's rating."}
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.s_max_mva is not None and not self.s_max_mva > 0:
            raise InputError(f"s_max_mva ({self.s_max_mva:g}) must be above 0")

    @property
    def ranges(self) -> tuple[float, float, float, float]:
        """Its lowest and highest active injection, and then reactive, but for its rating."""
        raise NotImplementedError

    @property
    def rating_can_bind(self) -> bool:
        low, high, q_low, q_high = self.ranges
        return math.hypot(max(-low, high), max(-q_low, q_high)) > (self.s_max_mva or math.inf)

    def room(self, other: float) -> float:
        """The most active power that its rating leaves beside some reactive, or the reverse."""
        return math.sqrt(max((self.s_max_mva or math.inf) ** 2 - other**2, 0))

    def within(self, power: complex) -> complex:
        """A power, brought within its ranges and then its rating. Active power gives way first."""
        low, high, q_low, q_high = self.ranges
        most = self.room(min(max(0, low), high))
        q = min(max(power.imag, q_low, -most), q_high, most)
        return complex(min(max(power.real, low, -self.room(q)), high, self.room(q)), q)


@dataclass(frozen=True, kw_only=True)
class Generator(Rated):
    """A source, such as solar. It costs `cost_linear * p + cost_quadratic * p**2` an hour."""

    table, noun = "generator", "a generator"
    power_terms = ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar")

    p_min_mw: float = 0.0
    """Lowest active power."""
    p_max_mw: float
    """Highest active power."""
    available_mw: float | None = None
    """Makes it follow the sun or the wind: what it can give where no forecast says, such as 0."""
    q_min_mvar: float = 0.0
    """Lowest reactive power."""
    q_max_mvar: float = 0.0
    """Highest reactive power."""
    cost_linear: float = 0.0
    """Cost per MWh."""
    cost_quadratic: float = 0.0
    """Cost per hour and squared MW."""
    cost_steps: tuple[CostStep, ...] = ()
    """Steps that raise the linear cost at higher output."""
    cost_q_linear: float = 0.0
    """Cost per MVArh."""
    cost_q_quadratic: float = 0.0
    """Cost per hour and squared MVAr."""
    mvar_per_mw: float | None = None
    """Ties reactive power to active power, within its range. By default it is free."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_order(self, "p_min_mw", "p_max_mw")
        require_order(self, "q_min_mvar", "q_max_mvar")
        require_not_negative(self, "cost_quadratic", "cost_q_quadratic", "available_mw")
        starts = [step.from_mw for step in self.cost_steps]
        prices = [self.cost_linear, *(step.price for step in self.cost_steps)]
        if starts != sorted(set(starts)) or prices != sorted(prices):
            raise InputError("cost_steps must rise in from_mw, and in price from cost_linear")

    @property
    def range_mw(self) -> tuple[float, float]:
        """Its lowest and highest injection, which include standing still."""
        return min(self.p_min_mw, 0), max(self.p_max_mw, 0)

    @property
    def is_forecast(self) -> bool:
        return self.available_mw is not None

    @property
    def ranges(self) -> tuple[float, float, float, float]:
        high = self.p_max_mw if self.available_mw is None else min(self.p_max_mw, self.available_mw)
        return min(self.p_min_mw, high), high, self.q_min_mvar, self.q_max_mvar

    def active_range(self, q_mvar: float = 0.0) -> tuple[float, float]:
        """Its lowest and highest output, at its tied power factor or else at this reactive."""
        low, high, q_low, q_high = self.ranges
        most = self.room(q_mvar)
        if ratio := self.mvar_per_mw:
            least, greatest = sorted((q_low / ratio, q_high / ratio))
            low, high = max(low, least), min(high, greatest)
            most = self.room(0) / math.hypot(1, ratio)
        return max(low, -most), min(high, most)

    def hourly_cost(self, power: complex) -> float:
        p, q, before = power.real, power.imag, self.cost_linear
        cost = (before + self.cost_quadratic * p) * p
        for step in self.cost_steps:
            cost += (step.price - before) * max(p - step.from_mw, 0)
            before = step.price
        return cost + (self.cost_q_linear + self.cost_q_quadratic * q) * q


@dataclass(frozen=True, kw_only=True)
class Storage(Rated):
    """A battery. It never charges and discharges in one period."""

    table, noun = "storage", "a battery"
    power_terms = ("charge_max_mw", "discharge_max_mw", "q_min_mvar", "q_max_mvar")

    charge_max_mw: float
    """Highest power taken from the feeder."""
    discharge_max_mw: float
    """Highest power given to the feeder."""
    energy_min_mwh: float = 0.0
    """Lowest stored energy."""
    energy_max_mwh: float
    """Highest stored energy."""
    energy_initial_mwh: float = 0.0
    """Stored energy at the first clearing."""
    energy_final_mwh: float | None = None
    """Least energy at the end of each horizon. By default, `energy_initial_mwh`."""
    charge_efficiency: float = 1.0
    """The share of power taken that is stored."""
    discharge_efficiency: float = 1.0
    """The share of energy released that reaches the feeder."""
    discharge_cost: float = 0.0
    """Cost of wear, per MWh given to the feeder."""
    q_min_mvar: float = 0.0
    """Lowest reactive power."""
    q_max_mvar: float = 0.0
    """Highest reactive power."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_not_negative(
            self, "charge_max_mw", "discharge_max_mw", "energy_min_mwh", "discharge_cost"
        )
        require_order(self, "energy_min_mwh", "energy_initial_mwh", "energy_max_mwh")
        require_order(self, "energy_min_mwh", "energy_final_mwh", "energy_max_mwh")
        require_order(self, "q_min_mvar", "q_max_mvar")
        for name in ("charge_efficiency", "discharge_efficiency"):
            if not 0 < getattr(self, name) <= 1:
                raise InputError(f"{name} ({getattr(self, name):g}) must be above 0 and at most 1")

    @property
    def range_mw(self) -> tuple[float, float]:
        return -self.charge_max_mw, self.discharge_max_mw

    @property
    def ranges(self) -> tuple[float, float, float, float]:
        return *self.range_mw, self.q_min_mvar, self.q_max_mvar

    def hourly_cost(self, power: complex) -> float:
        return self.discharge_cost * max(power.real, 0)

    @property
    def initial_mwh(self) -> float:
        return self.energy_initial_mwh

    @property
    def final_mwh(self) -> float:
        """The least energy at the end of a horizon."""
        return self.energy_initial_mwh if self.energy_final_mwh is None else self.energy_final_mwh


@dataclass(frozen=True, kw_only=True)
class FlexibleLoad(Connected):
    """A load that is served late, or that bids a price. It keeps its desired power factor."""

    table, noun = "flexible_load", "a flexible load"
    power_terms = ("p_min_mw", "p_max_mw", "desired_mw", "desired_mvar")

    p_min_mw: float = 0.0
    """Lowest consumption, while it desires at least that much."""
    p_max_mw: float
    """Highest consumption."""
    desired_mw: float = 0.0
    """Desired consumption, in periods for which the forecast gives none."""
    desired_mvar: float = 0.0
    """Reactive consumption at `desired_mw`."""
    deadline: datetime | None = None
    """When all deferred energy must have been served. The horizon's end is always a deadline."""
    bid_price: float | None = None
    """The most that it pays per MWh. With it, what is not served is forgone, and not deferred."""
    bid_steps: tuple[BidStep, ...] = ()
    """Steps that lower `bid_price` at higher consumption."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_not_negative(self, "p_min_mw", "desired_mw")
        require_order(self, "p_min_mw", "p_max_mw")
        if self.deadline is not None and self.deadline.utcoffset() is None:
            raise InputError("deadline has no time zone: write it as 2026-06-01T15:15:00Z")
        if self.bid_price is None:
            if self.bid_steps:
                raise InputError("bid_steps need a bid_price")
            return
        if self.deadline is not None:
            raise InputError("a load with a bid_price defers nothing: remove its deadline")
        starts = [0, *(step.from_mw for step in self.bid_steps)]
        prices = [self.bid_price, *(step.price for step in self.bid_steps)]
        if starts != sorted(set(starts)) or prices != sorted(prices, reverse=True):
            raise InputError(
                "bid_steps must rise in from_mw from above 0, and fall in price from bid_price"
            )

    @property
    def range_mw(self) -> tuple[float, float]:
        return -self.p_max_mw, 0

    @property
    def idle_mva(self) -> complex:
        return -complex(self.desired_mw, self.desired_mvar)

    @property
    def initial_mwh(self) -> float | None:
        return 0.0 if self.bid_price is None else None

    @property
    def is_forecast(self) -> bool:
        return True

    def as_generator(self) -> Generator:
        """A load that bids a price is a source of negative power, which costs what it forgoes."""
        assert self.bid_price is not None
        prices = [self.bid_price, *(step.price for step in self.bid_steps)]
        steps = [CostStep(-s.from_mw, p) for s, p in zip(self.bid_steps, prices, strict=False)]
        return Generator(
            id=self.id,
            bus=self.bus,
            p_min_mw=-min(self.p_max_mw, self.desired_mw),
            p_max_mw=-min(self.p_min_mw, self.desired_mw),
            q_min_mvar=-abs(self.desired_mvar),
            q_max_mvar=abs(self.desired_mvar),
            cost_linear=prices[-1],
            cost_steps=tuple(steps[::-1]),
            mvar_per_mw=self.desired_mvar / self.desired_mw if self.desired_mw else 0.0,
        )

    def hourly_cost(self, power: complex) -> float:
        """What it has bid for the part of its desire that it forgoes."""
        if self.bid_price is None:
            return 0.0
        own = self.as_generator()
        return own.hourly_cost(power) - own.hourly_cost(self.idle_mva)


Participant: TypeAlias = Generator | Storage | FlexibleLoad
KINDS: tuple[type[Participant], ...] = get_args(Participant)
