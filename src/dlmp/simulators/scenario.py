"""A feeder, its market, and what happens to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.errors import InputError
from dlmp.common.times import SECOND_NS, duration_ns, from_ns, to_ns
from dlmp.config import Config
from dlmp.config.market import BusTable, LineTable, MarketTable, SubstationTable
from dlmp.config.root import UNMETERED
from dlmp.engine.cases import expecting
from dlmp.engine.schedule import Schedule
from dlmp.grid.nodes import Node
from dlmp.grid.participants import KINDS, Participant
from dlmp.market.case import Case
from dlmp.simulators.faults import Fault, misconfigured
from dlmp.simulators.feeder import Event, Feeder
from dlmp.simulators.loads import Clouds, Steps, VoltageResponse
from dlmp.simulators.noise import Jitter, Meters, Upstream
from dlmp.simulators.phased import PhasedFeeder
from dlmp.simulators.smart_meters import SmartMeters
from dlmp.simulators.wrong_file import Difference

START = datetime(2026, 6, 1, 15, tzinfo=UTC)
PRICE_FILE = Path("spot.csv")
FORECAST_FILE = Path("forecast.csv")
HOUR_NS = 3600 * SECOND_NS


@dataclass(frozen=True)
class Profile:
    """A day's shape, by values evenly spaced from midnight UTC and joined by straight lines."""

    values: tuple[float, ...]

    def at(self, hours: Reals) -> Reals:
        knots = np.linspace(0, 24, len(self.values), endpoint=False)
        return np.asarray(np.interp(hours, knots, self.values, period=24))


DAILY_LOAD = Profile((0.68, 0.61, 0.6, 0.7, 0.86, 0.88, 0.85, 0.83, 0.9, 1.04, 0.98, 0.81))
DAILY_PRICE = Profile((23.0, 21.0, 20.5, 25.0, 33.0, 29.0, 26.0, 24.0, 27.0, 38.0, 34.0, 27.0))
DAILY_SUN = Profile((0.0, 0.0, 0.0, 0.05, 0.45, 0.85, 1.0, 0.95, 0.7, 0.3, 0.0, 0.0))


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A feeder, its market, its meters and its events. Vary one with `dataclasses.replace`.

    Each `[[line]]` of the configuration is the feeder's branch of that id. A flexible load's
    `desired_mw` and `desired_mvar` are nominal, and follow its bus's profile. A generator with an
    `available_mw` is solar, and has its `p_max_mw` at the sun's peak.
    """

    feeder: Feeder
    config: Config
    start: datetime = START
    seed: int = 0
    events: tuple[Event, ...] = ()
    load_profile: Profile = DAILY_LOAD
    price_profile: Profile = DAILY_PRICE
    jitter: Jitter = field(default_factory=Jitter)
    steps: Steps | None = None
    voltage_response: VoltageResponse | None = None
    sun_profile: Profile = DAILY_SUN
    clouds: Clouds = field(default_factory=Clouds)
    upstream: Upstream = field(default_factory=Upstream)
    meters: Meters = field(default_factory=Meters)
    frames_per_second: float = 0.2
    initial: Mapping[str, complex] = field(default_factory=dict)
    """Injections until the first dispatch. Others idle, or consume what they desire."""
    faults: tuple[Fault, ...] = ()
    """Add them by `with_faults`, which also spoils the configuration where they call for it."""
    smart_meters: SmartMeters | None = None
    differences: tuple[Difference, ...] = ()
    """The taps, switches, capacitors and phases that the operator's file has wrong."""

    def __post_init__(self) -> None:
        if not 1 / 60 <= self.frames_per_second <= 240:
            raise InputError("the frame rate must be between one a minute and 240 a second")
        if self.start.utcoffset() is None or to_ns(self.start) % self.period_ns:
            raise InputError("the start must be a period's boundary, with a time zone")
        if self.config.substation.bus != self.feeder.buses[0].id:
            raise InputError("the substation must be the feeder's first bus")
        by_phase = isinstance(self.feeder, PhasedFeeder)
        if self.config.market.per_phase != by_phase or (self.smart_meters and not by_phase):
            raise InputError(
                "per_phase and smart meters go with an unbalanced feeder, and no other"
            )
        names = {bus.id for bus in self.feeder.buses}
        for bus in self.config.bus:
            if bus.id not in names:
                raise InputError(f"bus {bus.id!r} is metered, but the feeder does not have it")
        ends = self.feeder.from_buses
        for line in self.config.line:
            if ends.get(line.id) != line.from_bus:
                raise InputError(f"the feeder has no branch {line.id!r} from {line.from_bus!r}")

    @property
    def period_ns(self) -> int:
        return duration_ns(self.config.market.period)

    @cached_property
    def metered(self) -> Integers:
        """Where the configuration's buses stand among the feeder's, the substation first."""
        return np.array([k for bus in self.config.buses for k in self._places[bus.id]])

    @cached_property
    def _places(self) -> Mapping[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, bus in enumerate(self.feeder.buses):
            places.setdefault(bus.id, []).append(place)
        return places

    def with_faults(self, *faults: Fault) -> Self:
        config = self.config
        for fault in faults:
            fault.among(config.devices)
            if fault.kind == "wrong-kv":
                config = misconfigured(config, fault)
        return replace(self, config=config, faults=self.faults + faults)

    def feeder_at(self, time: datetime) -> Feeder:
        past = sorted((e for e in self.events if e.time <= time), key=lambda event: event.time)
        return reduce(type(self.feeder).after, past, self.feeder)

    def period_starts(self, start: datetime, periods: int | None = None) -> Integers:
        """The periods' starts in nanoseconds, for one horizon or so many `periods`."""
        count = self.config.market.horizon_periods if periods is None else periods
        return to_ns(start) + self.period_ns * np.arange(count)

    def demand(self, time_ns: Integers) -> Complexes:
        """(times, all buses): inflexible consumption at each instant, before jitter."""
        nominal = np.array([bus.load_mva for bus in self.feeder.buses], complex)
        return np.asarray(nominal * self._shape(time_ns, range(len(nominal))))

    def solar(self, time_ns: Integers) -> Reals:
        """(times, all buses): rooftop solar at each instant, under average cloud."""
        peak = [bus.solar_mw for bus in self.feeder.buses]
        return np.outer(self.sun_profile.at(_hours(time_ns)), peak)

    def load(self, time_ns: Integers) -> Complexes:
        """(times, all buses): demand less solar."""
        return self.demand(time_ns) - self.solar(time_ns)

    def expected_load(self, time_ns: Integers) -> Complexes:
        """(times, all buses): `load` in the middle of the period that holds each instant."""
        return self.load(self._middle(time_ns))

    def desire(self, time_ns: Integers) -> Complexes:
        """(times, flexible loads): desired consumption, constant within a period."""
        loads = self.config.flexible_load
        nominal = np.array([complex(u.desired_mw, u.desired_mvar) for u in loads], complex)
        buses = [self._places[unit.bus][0] for unit in loads]
        return np.asarray(nominal * self._shape(self._middle(time_ns), buses))

    def sunshine(self, time_ns: Integers) -> Reals:
        """(times, generators): what solar has available under average cloud, or else NaN."""
        peak = [u.p_max_mw if u.is_forecast else np.nan for u in self.config.generator]
        return np.outer(self.sun_profile.at(_hours(time_ns)), peak)

    def price(self, time_ns: Integers) -> Reals:
        """The wholesale price per MWh, constant within a period."""
        if self.config.substation.price is not None:
            return np.full(len(time_ns), self.config.substation.price)
        return np.round(self.price_profile.at(_hours(self._middle(time_ns))), 2)

    def forecast(self, time_ns: Integers) -> dict[str, Complexes]:
        """The forecast file's series, by their labels."""
        return {node.label: power for node, power in self.node_forecast(time_ns).items()}

    def node_forecast(self, time_ns: Integers) -> dict[Node, Complexes]:
        """Metered buses, participants and the unmetered total, by phase where there are any."""
        config = self.config
        nodes, load = self.feeder.own_power(self.expected_load(time_ns))
        place = {node: k for k, node in enumerate(nodes)}
        metered = {m.node: place[m.node] for m in config.meters if not m.on_line}
        forecast = {node: load[:, k] for node, k in metered.items()}
        for unit, desire in zip(config.flexible_load, self.desire(time_ns).T, strict=True):
            forecast[Node(unit.id)] = desire
        for source, mw in zip(
            config.generator, self.sunshine(self._middle(time_ns)).T, strict=True
        ):
            if source.is_forecast:
                forecast[Node(source.id)] = mw.astype(complex)
        for phase in sorted({node.phase for node in nodes}):
            others = [k for k, node in enumerate(nodes) if node.phase != phase or node in metered]
            forecast[Node(UNMETERED, phase)] = np.delete(load, others, axis=1).sum(axis=1)
        return forecast

    def starts_for(self, duration: timedelta) -> Integers:
        """The periods that the clearings of a run this long look at."""
        market = self.config.market
        return self.period_starts(self.start, duration // market.period + market.horizon_periods)

    def schedule(self, duration: timedelta, *, forecasts: bool = True) -> Schedule:
        """Wholesale prices and exact forecasts, for every clearing of a run this long."""
        starts = self.starts_for(duration)
        times = [from_ns(time_ns) for time_ns in starts]
        schedule = Schedule(self.config.substation.price)
        schedule.set_prices(dict(zip(times, self.price(starts).tolist(), strict=True)))
        for node, power in self.node_forecast(starts).items() if forecasts else ():
            for time_ns, own in zip(starts.tolist(), power.tolist(), strict=True):
                schedule.set_node(node, time_ns, own)
        return schedule

    def case(
        self,
        start: datetime,
        periods: int | None = None,
        energy_mwh: Mapping[str, float] | None = None,
    ) -> Case:
        """The market that clears at `start`, with exact forecasts.

        By phase it has every node's own load, and of the limits only the substation's.
        """
        config, starts = self.config, self.period_starts(start, periods)
        forecast = self.forecast(starts)

        def terms(unit: Participant, period: int) -> Participant:
            return expecting(unit, forecast[unit.id][period]) if unit.is_forecast else unit

        if config.market.per_phase:
            buses, phases = zip(*(bus.node for bus in self.feeder.buses), strict=True)
            load, unmetered = self.expected_load(starts), np.zeros(len(starts), complex)
            limits = tuple(
                n
                for n in config.model_copy(update={"network": None}).limits
                if n.kind.startswith("substation")
            )
        else:
            buses, phases, limits = tuple(bus.id for bus in config.buses), (), config.limits
            load, unmetered = np.column_stack([forecast[bus] for bus in buses]), forecast[UNMETERED]
        return Case(
            start=start,
            period=config.market.period,
            buses=buses,
            phases=phases,
            price=np.asarray(self.price(starts) + 1j * config.substation.price_q, complex),
            load=load,
            unmetered=unmetered,
            participants=tuple(
                tuple(terms(unit, t) for unit in config.participants) for t in range(len(starts))
            ),
            limits=limits,
            energy_mwh=energy_mwh or {},
            scarcity_price=config.market.scarcity_price,
        )

    def _middle(self, time_ns: Integers) -> Integers:
        return time_ns - time_ns % self.period_ns + self.period_ns // 2

    def _shape(self, time_ns: Integers, buses: Sequence[int]) -> Reals:
        lags = np.array([self.feeder.buses[bus].lag_hours for bus in buses], float)
        return self.load_profile.at(_hours(time_ns)[:, None] - lags)


def _hours(time_ns: Integers) -> Reals:
    return time_ns % (24 * HOUR_NS) / HOUR_NS


def market_config(
    name: str,
    feeder: Feeder,
    metered: Sequence[str],
    participants: Sequence[Participant],
    lines: Sequence[LineTable] = (),
    voltage_pu: tuple[float, float] = (0.95, 1.05),
) -> Config:
    """A configuration for any feeder, which names the files that a simulation writes."""
    units: dict[str, Any] = {k.table: [u for u in participants if isinstance(u, k)] for k in KINDS}
    return Config(
        market=MarketTable(name=name, forecast_file=FORECAST_FILE),
        substation=SubstationTable(bus=feeder.buses[0].id, price_file=PRICE_FILE),
        bus=tuple(
            BusTable(
                id=bus,
                device=f"pmu{bus}",
                nominal_kv=feeder.buses[feeder.index[bus]].nominal_kv,
                v_min_pu=voltage_pu[0],
                v_max_pu=voltage_pu[1],
            )
            for bus in metered
        ),
        line=tuple(lines),
        **units,
    )
