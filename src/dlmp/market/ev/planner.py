"""Fleets, the modes open to their vehicles, and the plan that is cheapest at given prices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import ArrayLike

from dlmp.common.arrays import Integers, Reals
from dlmp.common.errors import InputError
from dlmp.market.ev.cheapest import cheapest
from dlmp.market.ev.modes import Mode, Modes, failing, modes_of
from dlmp.market.ev.needs import needs_of
from dlmp.market.ev.settings import EvFleet, EvSettings
from dlmp.market.settings import require_known


@dataclass(frozen=True, eq=False, kw_only=True)
class Charging:
    """The plan that some of a fleet's vehicles each follow."""

    fleet: str
    bus: str
    vehicles: int
    power_kw: Reals
    """(periods,): what each takes."""
    unserved: tuple[int, ...]
    """The patterns that the plan does not fit, counted from zero."""
    failure_probability: float
    """Their total probability."""


class Options:
    """Every fleet's modes, as rows. Plans are (rows, periods) in kWh for one vehicle."""

    def __init__(
        self,
        settings: EvSettings,
        fleets: Sequence[EvFleet],
        start: datetime,
        period: timedelta,
        charge_max_mw: Reals,
        energy_mwh: Mapping[str, float],
    ) -> None:
        """`charge_max_mw` is (fleets, periods)."""
        self.fleets, self.hours = tuple(fleets), period / timedelta(hours=1)
        self.slope = settings.price_sensitivity / self.hours
        self.vehicles = np.array([fleet.vehicles for fleet in fleets], np.int64)
        self.energy_mwh = np.array(
            [energy_mwh.get(f.id, settings.unit_of(f).energy_initial_mwh) for f in fleets]
        )
        known: dict[object, Modes] = {}
        self.modes: list[Modes] = []
        """Each fleet's. Like fleets in a like state share one."""
        for fleet, most, energy in zip(fleets, charge_max_mw, self.energy_mwh, strict=True):
            vehicle, driving = settings.vehicle_of(fleet), settings.driving_of(fleet)
            kw = np.round(np.minimum(1e3 * most / fleet.vehicles, vehicle.charge_max_kw), 9)
            kwh, risk = round(1e3 * float(energy) / fleet.vehicles, 6), settings.risk_of(fleet)
            if (key := (vehicle.id, driving.id, risk, kwh, kw.tobytes())) not in known:
                needs = needs_of(vehicle, driving, settings.time_zone, start, period, kw, kwh)
                known[key] = modes_of(needs, risk, settings.max_sets)
            self.modes.append(known[key])
        self.rows = [mode for modes in self.modes for mode in modes.found]
        counts = [len(modes.found) for modes in self.modes]
        self.fleet = np.repeat(np.arange(len(fleets)), counts)
        """Each row's fleet."""
        self.starts = np.cumsum([0, *counts])
        self._periods = charge_max_mw.shape[1]
        self.bounds = self._stacked(self.rows)

    def respond(self, price: Reals) -> tuple[Reals, Reals]:
        """Each row's cheapest plan at (fleets, periods) prices, and its cost."""
        plans = cheapest(price[self.fleet], self.slope, *self.bounds)
        return plans, self.cost(price[self.fleet], plans)

    def cost(self, price: Reals | float, plans: Reals) -> Reals:
        """For one vehicle, with its price sensitivity."""
        return np.asarray(((price + self.slope * plans / 2) * plans).sum(axis=1) / 1e3)

    def best(self, cost: Reals) -> Integers:
        """Each fleet's cheapest row."""
        return np.asarray(np.lexsort((cost, self.fleet))[self.starts[:-1]])

    def unfound(self, price: Reals, cost: Reals) -> float:
        """The most that all vehicles could save by modes that their searches did not reach."""
        outer = {f: modes.outer for f, modes in enumerate(self.modes) if modes.outer is not None}
        cut = list(outer)
        plans = cheapest(price[cut], self.slope, *self._stacked(list(outer.values())))
        saving = cost[self.best(cost)][cut] - self.cost(price[cut], plans)
        return float(self.vehicles[cut] @ np.maximum(saving, 0))

    def charging(self, row: int, vehicles: int, plan: Reals) -> Charging:
        fleet, needs = self.fleets[self.fleet[row]], self.modes[self.fleet[row]].needs
        unserved = failing(needs, self.rows[row], plan)
        return Charging(
            fleet=fleet.id,
            bus=fleet.bus,
            vehicles=int(vehicles),
            power_kw=plan / self.hours,
            unserved=tuple(np.flatnonzero(unserved).tolist()),
            failure_probability=float(needs.probability @ unserved),
        )

    def _stacked(self, modes: Sequence[Mode]) -> tuple[Reals, Reals, Reals]:
        bounds = np.array([(mode.cap, mode.low, mode.high) for mode in modes])
        cap, low, high = bounds.reshape(-1, 3, self._periods).transpose(1, 0, 2)
        return cap, low, high


def plan_charging(
    settings: EvSettings,
    aggregator: str,
    prices: Mapping[str, ArrayLike],
    start: datetime,
    period: timedelta,
    energy_mwh: Mapping[str, float] | None = None,
) -> tuple[Charging, ...]:
    """An aggregator's own cheapest plan for each of its fleets: the paper's (36).

    `prices` are each bus's `price_p`, for the periods from `start`. `energy_mwh` is what each
    fleet holds then, if not its initial charge. Where no plan keeps the risk, the nearest is
    given, with its failure probability.
    """
    require_known("the plan", [aggregator], "aggregator", {f.aggregator for f in settings.fleet})
    fleets = [fleet for fleet in settings.fleet if fleet.aggregator == aggregator]
    if start.utcoffset() is None or period <= timedelta(0):
        raise InputError("start needs a time zone, and period a length above zero")
    rows = [np.atleast_1d(np.asarray(prices.get(fleet.bus, ()), float)) for fleet in fleets]
    for fleet, row in zip(fleets, rows, strict=True):
        if not len(row) or row.shape != (max(map(len, rows)),) or not np.isfinite(row).all():
            raise InputError(f"bus {fleet.bus!r} needs a finite price for every period")
    price = np.array(rows)
    unlimited = np.full(price.shape, np.inf)
    options = Options(settings, fleets, start, period, unlimited, energy_mwh or {})
    plans, cost = options.respond(price)
    return tuple(
        options.charging(row, fleet.vehicles, plans[row])
        for fleet, row in zip(fleets, options.best(cost), strict=True)
    )
