"""The wholesale prices and the forecasts that the market knows."""

import cmath
import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.errors import InputError
from dlmp.common.text import listed
from dlmp.common.times import duration_ns, from_ns, iso, to_ns
from dlmp.config.root import UNMETERED, Config
from dlmp.config.study import StudyConfig
from dlmp.estimators.calibrated.sites import Sites
from dlmp.estimators.readings import MeterLog
from dlmp.files.location import located
from dlmp.files.meter_file import read_meters
from dlmp.files.prices.read import WholesalePrices, read_prices
from dlmp.files.schedules import read_forecasts
from dlmp.grid.nodes import Node
from dlmp.grid.registration import require_forecast
from dlmp.market.case import usual_size

log = logging.getLogger(__name__)

_NO_METERS = 'this model uses no smart meters: give [market] model = "calibrated"'
_KEPT_PRICES = 96  # Enough past rows to tell how long a sent one holds.
HOUR_NS = 3600 * 10**9
_ANY_PRICE = -math.inf, math.inf
# Two misplaced digits pass this, and so does a price per kWh or in cents.
_UNUSUAL_FACTOR = 30


class Schedule:
    """Prices and forecasts by time. `price` stands wherever no row of prices does."""

    def __init__(self, price: float | None = None) -> None:
        self._fixed = price
        self.wholesale: dict[int, float] = {}
        self.held: dict[int, float] = {}
        """Implausible prices, which count only once they are confirmed."""
        self._file_ends: dict[int, int] = {}
        self.loads: dict[str, dict[int, complex]] = {}
        self.readings = MeterLog()
        self._sites: Sites | None = None
        self._phases: dict[str, dict[int, dict[str, complex]]] = {}

    @classmethod
    def load(
        cls, config: Config | StudyConfig, buses: Iterable[str] | None = None, hold: bool = True
    ) -> Self:
        """Read the files that a configuration names. `buses` stand in for its own.

        Without `hold`, implausible prices count too, as where nobody is there to confirm one.
        """
        market, options = config.market, config.recording
        schedule = cls(config.substation.price)
        if config.substation.price_file:
            schedule.set_filed(read_prices(config.substation, options, market.period))
            if hold and isinstance(config, Config):
                schedule._hold_filed(config)
        if isinstance(config, Config) and config.market.meter_file and not config.whole_network:
            raise InputError(f"[market] meter_file: {_NO_METERS}")
        if market.forecast_file:
            metered = config.buses if isinstance(config, Config) else ()
            names = [*(buses or (bus.id for bus in metered)), UNMETERED]
            names += [unit.id for unit in config.participants if unit.is_forecast]
            solar = [unit.id for unit in config.generator if unit.is_forecast]
            rows = read_forecasts(
                market.forecast_file, options, names, market.period, forecast_check(config), solar
            )
            for node, own in rows.items():
                with located(market.forecast_file):
                    require_phase(config, node)
                for time_ns, power in own.items():
                    schedule.set_node(node, time_ns, power)
        return schedule

    def set_filed(self, filed: WholesalePrices) -> None:
        starts = filed.start_ns.tolist()
        self.wholesale = dict(zip(starts, filed.per_mwh.tolist(), strict=True))
        self._file_ends = dict(zip(starts, filed.end_ns.tolist(), strict=True))

    def _hold_filed(self, config: Config) -> None:
        path = config.substation.price_file
        self.held = {t: p for t, p in self.wholesale.items() if not is_plausible(config, p)}
        self.wholesale = {t: p for t, p in self.wholesale.items() if t not in self.held}
        if not self.wholesale:
            raise InputError(
                f"{path}: every price is {implausible(config)}: check the unit, or widen that"
            )
        if self.held:
            first_ns = min(self.held)
            log.warning(
                "%s: prices %s are held until confirmed: %d, the first being %g at %s",
                *(path, implausible(config), len(self.held)),
                *(self.held[first_ns], iso(from_ns(first_ns))),
            )

    def read_meters(self, config: Config, sites: Sites) -> None:
        """Learn which smart meters the market may have, and read its file of them."""
        self._sites, market = sites, config.market
        if market.meter_file:
            names = [*dict.fromkeys(sites.model.buses), *(unit.id for unit in sites.units)]
            filed = read_meters(
                market.meter_file, config.recording, market, names, self.require_meter
            )
            for meter, rows in filed.rows.items():
                self.readings.rows[meter] = rows | self.readings.rows.get(meter, {})

    def require_meter(self, meter: Node) -> None:
        """Raise `InputError` for a smart meter that the market cannot have."""
        if self._sites is None:
            raise InputError(_NO_METERS)
        self._sites.require_meter(meter)

    def set_prices(self, prices: Mapping[datetime, float]) -> None:
        """Add or replace wholesale prices, each by the time from which it holds."""
        rows = {_key(time, price): float(price) for time, price in prices.items()}
        self.wholesale.update(rows)
        for time_ns in rows:
            self.held.pop(time_ns, None)

    def set_forecasts(self, name: str, power: Mapping[datetime, complex]) -> None:
        """Add or replace one name's consumption (MW + j MVAr), each by its period's start."""
        for time_ns, value in [(_key(time, value), value) for time, value in power.items()]:
            self.set_node(Node(name), time_ns, complex(value))

    def set_node(self, node: Node, time_ns: int, power: complex) -> None:
        """Add or replace one row. A name's rows by phase add up to its total."""
        phases = self._phases.setdefault(node.bus, {})
        if node.phase:
            phases.setdefault(time_ns, {})[node.phase] = power
            power = sum(phases[time_ns].values())
        else:
            phases.pop(time_ns, None)
        self.loads.setdefault(node.bus, {})[time_ns] = power

    def row(self, node: Node, time_ns: int) -> complex | None:
        """The forecast that was given for just this node and time."""
        split = self._phases.get(node.bus, {}).get(time_ns, {})
        if node.phase or split:
            return split.get(node.phase)
        return self.loads.get(node.bus, {}).get(time_ns)

    def forget(self, before: datetime) -> None:
        """Drop what no clearing from an instant on can need."""
        before_ns = to_ns(before)
        for time in sorted(time for time in self.wholesale if time < before_ns)[:-_KEPT_PRICES]:
            del self.wholesale[time]
        for time in sorted(time for time in self.held if time < before_ns)[:-_KEPT_PRICES]:
            del self.held[time]
        for name, rows in self.loads.items():
            self.loads[name] = {t: power for t, power in rows.items() if t >= before_ns}
        for name, split in self._phases.items():
            self._phases[name] = {t: own for t, own in split.items() if t >= before_ns}

    def prices(self, start: datetime, period: timedelta, periods: int) -> tuple[Reals, Mask]:
        """Each period's mean price, and whether rows cover all of that period.

        Time that no row covers, or only a held one, takes the nearest known price.
        """
        if not self.wholesale:
            if self._fixed is None:
                raise InputError("no wholesale price is known: give price or price_file")
            return np.full(periods, float(self._fixed)), np.ones(periods, bool)
        period_ns = duration_ns(period)
        begin, end = self.spans(self.wholesale, period)
        # A held row must not cut short the row of a file that it would replace in part.
        filed = np.array([self._file_ends.get(time, 0) for time in begin.tolist()])
        end = np.maximum(end, np.minimum(filed, np.append(begin[1:], filed[-1])))
        bounds = to_ns(start) + period_ns * np.arange(periods + 1)
        halfway = end[:-1] + (begin[1:] - end[:-1]) // 2
        # Between two cuts, neither the price nor whether it is known changes.
        cuts = np.unique(np.concatenate([bounds, begin, end, halfway]).clip(bounds[0], bounds[-1]))
        left = cuts[:-1]
        row = np.searchsorted(halfway, left, "right")
        known = (begin[row] <= left) & (left < end[row])
        price = np.array([self.wholesale[time] for time in begin[row].tolist()])
        if self._fixed is not None:
            price, known = np.where(known, price, self._fixed), np.ones_like(known)
        first = np.searchsorted(left, bounds[:-1])
        mean = np.add.reduceat(price * (np.diff(cuts) / period_ns), first)
        return mean, np.logical_and.reduceat(known, first)

    def spans(self, times_ns: Iterable[int], period: timedelta) -> tuple[Integers, Integers]:
        """The starts and ends of some rows of prices, in order, as if none were held."""
        begin = np.sort(np.fromiter(self.wholesale.keys() | self.held.keys(), np.int64))
        end = _ends(begin, self._file_ends, duration_ns(period))
        own = np.isin(begin, list(times_ns))
        return begin[own], end[own]

    def held_prices(self, start: datetime, period: timedelta, periods: int) -> dict[int, float]:
        """For each period that a held price is meant for, the first such price."""
        if not self.held:
            return {}
        begin, end = self.spans(self.held, period)
        rows = first_overlap(begin, end, start, period, periods)
        return {t: self.held[int(begin[row])] for t, row in enumerate(rows.tolist()) if row >= 0}

    def forecasts(
        self, names: Sequence[str], start: datetime, period: timedelta, periods: int
    ) -> Complexes:
        """(periods, names) of consumption, MW + j MVAr. NaN where there is no row."""
        times = [to_ns(start + t * period) for t in range(periods)]
        missing = complex(math.nan, math.nan)
        power = np.full((periods, len(names)), missing)
        for column, name in enumerate(names):
            if rows := self.loads.get(name):
                power[:, column] = [rows.get(time, missing) for time in times]
        return power

    def node_forecasts(
        self, nodes: Sequence[Node], usual: Complexes, start: datetime, period: timedelta
    ) -> Complexes:
        """(periods, nodes) of consumption, or NaN for a bus with no row.

        A bus's total is shared as its `usual` loads are, and a node that has no row keeps its own.
        A row for one phase is all of that phase's power, with its part of any load between phases.
        """
        power = np.full(usual.shape, complex(math.nan, math.nan))
        columns: dict[str, list[int]] = {}
        for column, node in enumerate(nodes):
            if node.bus in self.loads:
                columns.setdefault(node.bus, []).append(column)
        for bus, own in columns.items():
            phases = [nodes[column].phase for column in own]
            for t, total in enumerate(self.forecasts([bus], start, period, len(usual))[:, 0]):
                split = self._phases.get(bus, {}).get(to_ns(start + t * period))
                if not split or phases == [""]:
                    power[t, own] = total * _shares(usual[t, own], phases)
                    continue
                if unknown := [p for p in split if p not in phases and split[p]]:
                    raise InputError(
                        f"the forecast for bus {bus} has phase {unknown[0]}, and that bus is "
                        f"priced at {', '.join(phases)}: mend the row"
                    )
                power[t, own] = _by_phase(split, dict(zip(phases, usual[t, own], strict=True)), bus)
        return power


def first_overlap(
    begin: Integers, end: Integers, start: datetime, period: timedelta, periods: int
) -> Integers:
    """For each period, the first of some ordered spans that reaches into it, or -1."""
    starts = to_ns(start) + duration_ns(period) * np.arange(periods)
    row = np.searchsorted(end, starts, "right").clip(max=len(end) - 1)
    return np.where((end[row] > starts) & (begin[row] < starts + duration_ns(period)), row, -1)


def is_plausible(config: Config, price: float) -> bool:
    """Whether a wholesale price may bind with no confirmation."""
    low, high = config.substation.plausible_prices or _ANY_PRICE
    return low <= price <= high


def implausible(config: Config) -> str:
    """What is said of a price that may not."""
    low, high = config.substation.plausible_prices or _ANY_PRICE
    return f"outside [substation] plausible_prices ({low:g} to {high:g})"


def unusual(config: Config, prices: Iterable[float], others: Iterable[float]) -> str:
    """What is said of prices that look mistyped beside others, where no bounds are set."""
    largest, usual = max(prices, key=abs), usual_size(abs(np.fromiter(others, float)))
    if config.substation.plausible_prices or not (largest and usual):
        return ""
    far = not 1 / _UNUSUAL_FACTOR < abs(largest) / usual < _UNUSUAL_FACTOR
    return f"{largest:g} is far from the usual price, {usual:g}" * far


def _by_phase(rows: Mapping[str, complex], usual: Mapping[str, complex], bus: str) -> list[complex]:
    power = {**usual, **rows}
    for phase in usual.keys() - rows.keys():
        ends = set(phase) - {"n"}
        if ends and ends <= rows.keys():
            power[phase] = 0
        elif ends & rows.keys() and usual[phase]:
            raise InputError(
                f"the forecast for bus {bus} has phase {min(ends & rows.keys())}, which shares a "
                f"load with phase {min(ends - rows.keys())}: give both a row, or give {phase} one"
            )
    return [power[phase] for phase in usual]


def _shares(usual: Complexes, phases: Sequence[str]) -> Reals:
    """In proportion to the usual loads, or else evenly among the simplest nodes."""
    simplest = np.array([len(phase) for phase in phases]) == min(map(len, phases))
    weights = abs(usual) if usual.any() and np.isfinite(usual).all() else 1.0 * simplest
    return np.asarray(weights / weights.sum())


def require_phase(config: Config | StudyConfig, node: Node) -> None:
    """Raise `InputError` for a forecast at a phase that a market's device does not measure."""
    if not (node.phase and isinstance(config, Config) and config.by_phase):
        return
    phases = next((bus.phases for bus in config.buses if bus.id == node.bus), "abc")
    if node.phase not in tuple(phases):
        raise InputError(
            f"the forecast for {node.bus} has phase {node.phase}, and it is measured at "
            f"{listed(sorted(phases))}: give each of those its own power to ground"
        )


def forecast_check(config: Config | StudyConfig) -> Callable[[str, complex], None]:
    """The check of a name's forecast against its registration. It raises `InputError`."""
    units = {unit.id: unit for unit in config.participants if unit.is_forecast}

    def check(name: str, power: complex) -> None:
        if name in units:
            require_forecast(units[name], power, config.market.horizon_periods)

    return check


def _key(time: datetime, value: complex) -> int:
    if time.utcoffset() is None:
        raise InputError(f"the time {time} has no zone: give it one")
    if not cmath.isfinite(value):
        raise InputError(f"the value at {iso(time)} is {value}: give a finite number")
    return to_ns(time)


def _ends(begin: Integers, filed: Mapping[int, int], period_ns: int) -> Integers:
    """Until when each row of prices holds: as its file says, or else as it was sent."""
    # Rows that are sent one by one may be far apart with nothing meant for the time between.
    gaps, longest = np.diff(begin), max(period_ns, HOUR_NS)
    before = np.append(period_ns, np.where(gaps <= longest, gaps, period_ns))
    sent = begin + np.append(np.where(gaps > longest, before[:-1], gaps), before[-1])
    ends = np.array([filed.get(*row) for row in zip(begin.tolist(), sent.tolist(), strict=True)])
    return np.append(np.minimum(ends[:-1], begin[1:]), ends[-1])
