"""`[policy.ev-tariff]`"""

from collections import Counter
from typing import Literal, Self, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, field_validator, model_validator

from dlmp.grid.participants import Storage, require_order
from dlmp.market.settings import PolicySettings, require_known


class Vehicle(PolicySettings):
    """`[[policy.ev-tariff.vehicle]]`: a type of vehicle, with its charger."""

    id: str
    """Its name."""
    battery_kwh: float = Field(gt=0, le=1e5)
    """The battery's capacity."""
    charge_max_kw: float = Field(gt=0, le=1e5)
    """Highest power taken from the feeder."""
    kwh_per_km: float = Field(gt=0, le=100)
    """What driving takes from the battery."""
    charge_efficiency: float = Field(default=1, ge=0.1, le=1)
    """The share of power taken that is stored."""
    soc_min: float = Field(default=0, ge=0, le=1)
    """The share of capacity that must be left after driving."""
    soc_max: float = Field(default=1, ge=0, le=1)
    """The share of capacity at which charging stops."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "soc_min", "soc_max")
        return self


class Pattern(PolicySettings):
    """One way that a day may go. The distance is spread evenly over the time away."""

    leave_hour: float = Field(ge=0, le=24)
    """When the first trip starts: 7.5 is half past seven."""
    return_hour: float = Field(ge=0, le=48)
    """When the last trip ends: 26 is two the next morning. `leave_hour` for a day at home."""
    km: float = Field(ge=0, le=1e4)
    """The day's distance."""
    probability: float = Field(gt=0, le=1)
    """How likely it is."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        away = self.return_hour - self.leave_hour
        if away < 0:
            raise ValueError("return_hour is before leave_hour: for the next day, add 24")
        if away > 24:
            raise ValueError("return_hour is over 24 hours after leave_hour: a pattern is one day")
        if self.km and not away:
            raise ValueError("km takes time to drive: put return_hour after leave_hour")
        return self


class Driving(PolicySettings):
    """`[[policy.ev-tariff.driving]]`: the days that a kind of driver may have."""

    id: str
    """Its name."""
    patterns: tuple[Pattern, ...] = Field(min_length=1, max_length=5000)
    """Whatever their probabilities lack of one counts as days that any plan serves."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (total := sum(pattern.probability for pattern in self.patterns)) > 1.001:
            raise ValueError(f"the probabilities add up to {total:g}: make that at most 1")
        return self


class EvFleet(PolicySettings):
    """`[[policy.ev-tariff.fleet]]`: like vehicles of one aggregator at one bus."""

    id: str
    """Its name, unique among participants."""
    aggregator: str
    """Who plans and pays for its charging."""
    bus: str
    """The bus at which it charges."""
    phases: str = "abc"
    """The phases that its chargers are spread over, where prices are by phase."""
    connection: Literal["wye", "delta"] = "wye"
    """From each phase to ground, or between phases."""
    vehicles: int = Field(ge=1, le=10_000_000)
    """How many there are."""
    soc_initial: float = Field(default=0.5, ge=0, le=1)
    """The share of capacity that is stored at the first clearing."""
    vehicle: str | None = None
    """Their type. By default, the only one."""
    driving: str | None = None
    """How they are driven. By default, the only way."""
    risk: float | None = Field(default=None, ge=0, lt=1)
    """In place of the table's own."""


T = TypeVar("T", Vehicle, Driving)


class EvSettings(PolicySettings):
    """`[policy.ev-tariff]`"""

    risk: float = Field(default=0.05, ge=0, lt=1)
    """The highest chance that a vehicle's plan does not fit its day."""
    price_sensitivity: float = Field(default=0.001, ge=1e-8, le=1e8)
    """The rise in price per MWh that a vehicle expects for each kW of its own. It makes the
    cheapest plan unique, so that an aggregator finds the operator's."""
    time_zone: str = "UTC"
    """The clock of the patterns' hours, such as Europe/Copenhagen."""
    max_sets: int = Field(default=2000, ge=1, le=1_000_000)
    """How many sets of patterns are tried, for each fleet, as those to leave unserved."""
    max_rounds: int = Field(default=20, ge=0, le=1000)
    """How many clearings each stage of the search for the cheapest sets may solve."""
    vehicle: tuple[Vehicle, ...] = ()
    driving: tuple[Driving, ...] = ()
    fleet: tuple[EvFleet, ...] = ()

    def vehicle_of(self, fleet: EvFleet) -> Vehicle:
        return _chosen(fleet, "vehicle", fleet.vehicle, self.vehicle)

    def driving_of(self, fleet: EvFleet) -> Driving:
        return _chosen(fleet, "driving", fleet.driving, self.driving)

    def risk_of(self, fleet: EvFleet) -> float:
        return self.risk if fleet.risk is None else fleet.risk

    def unit_of(self, fleet: EvFleet) -> Storage:
        """The fleet as the market knows it: one battery that only charges."""
        vehicle = self.vehicle_of(fleet)
        capacity = fleet.vehicles * vehicle.battery_kwh / 1e3
        return Storage(
            id=fleet.id,
            bus=fleet.bus,
            phases=fleet.phases,
            connection=fleet.connection,
            charge_max_mw=fleet.vehicles * vehicle.charge_max_kw / 1e3,
            discharge_max_mw=0.0,
            energy_max_mwh=capacity,
            energy_initial_mwh=fleet.soc_initial * capacity,
            charge_efficiency=vehicle.charge_efficiency,
        )

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError("no zone has that name: give one such as Europe/Copenhagen") from None
        return name

    @model_validator(mode="after")
    def _check(self) -> Self:
        for what in ("vehicle", "driving", "fleet"):
            for name, count in Counter(table.id for table in getattr(self, what)).items():
                if count > 1:
                    raise ValueError(f"{name!r} names more than one {what}: rename one")
        for fleet in self.fleet:
            self.vehicle_of(fleet)
            driving = self.driving_of(fleet)
            if sum(p.probability for p in driving.patterns) <= self.risk_of(fleet) + 1e-9:
                raise ValueError(
                    f"the risk of fleet {fleet.id!r} lets all of driving {driving.id!r} go "
                    "unserved: lower it, or give probabilities that add up to 1"
                )
        return self


def _chosen(fleet: EvFleet, what: str, name: str | None, tables: tuple[T, ...]) -> T:
    if not tables:
        raise ValueError(f"fleet {fleet.id!r} has no {what}: add [[policy.ev-tariff.{what}]]")
    if name is None:
        if len(tables) > 1:
            raise ValueError(f"fleet {fleet.id!r} needs a {what}, as there are several: name one")
        return tables[0]
    known = {table.id: table for table in tables}
    require_known(f"fleet {fleet.id!r}", [name], what, known)
    return known[name]
