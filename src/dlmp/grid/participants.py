"""Generators, storage and flexible loads, and their terms. Injection is positive."""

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
    def legs(self) -> tuple[str, ...]:
        """The phases of the nodes among which its power is shared equally."""
        every = ("ab", "bc", "ca") if self.connection == "delta" else ("a", "b", "c")
        return tuple(leg for leg in every if set(leg) <= set(self.phases))


@dataclass(frozen=True, kw_only=True)
class Generator(Connected):
    """A dispatchable source. It costs `cost_linear * p + cost_quadratic * p**2` an hour."""

    table, noun = "generator", "a generator"
    power_terms = ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar")

    p_min_mw: float = 0.0
    """Lowest active power."""
    p_max_mw: float
    """Highest active power."""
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
        require_not_negative(self, "cost_quadratic", "cost_q_quadratic")
        starts = [step.from_mw for step in self.cost_steps]
        prices = [self.cost_linear, *(step.price for step in self.cost_steps)]
        if starts != sorted(set(starts)) or prices != sorted(prices):
            raise InputError("cost_steps must rise in from_mw, and in price from cost_linear")

    @property
    def range_mw(self) -> tuple[float, float]:
        """Its lowest and highest injection, which include standing still."""
        return min(self.p_min_mw, 0), max(self.p_max_mw, 0)


@dataclass(frozen=True, kw_only=True)
class Storage(Connected):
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
    def initial_mwh(self) -> float:
        return self.energy_initial_mwh

    @property
    def final_mwh(self) -> float:
        """The least energy at the end of a horizon."""
        return self.energy_initial_mwh if self.energy_final_mwh is None else self.energy_final_mwh


@dataclass(frozen=True, kw_only=True)
class FlexibleLoad(Connected):
    """A load that may be served late, but never early. It keeps its desired power factor."""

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

    def __post_init__(self) -> None:
        super().__post_init__()
        require_not_negative(self, "p_min_mw", "desired_mw")
        require_order(self, "p_min_mw", "p_max_mw")
        if self.deadline is not None and self.deadline.utcoffset() is None:
            raise InputError("deadline has no time zone: write it as 2026-06-01T15:15:00Z")

    @property
    def range_mw(self) -> tuple[float, float]:
        return -self.p_max_mw, 0

    @property
    def idle_mva(self) -> complex:
        return -complex(self.desired_mw, self.desired_mvar)

    @property
    def initial_mwh(self) -> float:
        return 0.0


Participant: TypeAlias = Generator | Storage | FlexibleLoad
KINDS: tuple[type[Participant], ...] = get_args(Participant)
