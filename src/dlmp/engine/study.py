"""One clearing on a known network, from a network file or a TOML file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.errors import InputError
from dlmp.common.flags import Cause
from dlmp.common.text import listed, suggestion
from dlmp.common.times import duration_ns, from_ns, iso, to_ns
from dlmp.config.plugins import check_policy, make_policy, require_planned
from dlmp.config.root import UNMETERED
from dlmp.config.study import StudyConfig, StudyNetworkTable, load_study
from dlmp.engine.cases import desiring
from dlmp.engine.models import network_model
from dlmp.engine.schedule import Schedule
from dlmp.files.location import located
from dlmp.files.networks.listed import ranged
from dlmp.files.networks.read import configured_network, network_format, read_network
from dlmp.files.tables import read_table
from dlmp.grid.network import Network, Unit
from dlmp.grid.network_model import NetworkModel
from dlmp.grid.participants import FlexibleLoad, Participant
from dlmp.grid.registration import require_operable
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.policy import Policy


@dataclass(frozen=True, eq=False)
class Study:
    """A file's market and its network. `case`, `model` and `policy` make what it clears with."""

    path: Path
    config: StudyConfig
    network: Network
    chosen: Mapping[str, str | None] = field(default_factory=dict)
    """The `model` and `policy` that override the file's, and its children's."""

    @classmethod
    def load(cls, path: Path, *, model: str | None = None, policy: str | None = None) -> Self:
        if network_format(path) == "toml":
            config = load_study(path)
            network = configured_network(config, path)
        else:
            config, network = StudyConfig(network=StudyNetworkTable(file=path)), read_network(path)
        chosen = {"model": model, "policy": policy}
        return cls(path, config.overridden(**chosen), network, chosen)

    def clear(self) -> Clearing:
        """Raises `InputError`, or `ClearingError` if no trustworthy solution is found."""
        assert not self.config.child, "a market with children is cleared by `Hierarchy`"
        model, policy, case = self.model(), self.policy(), self.case()
        try:
            check_policy(policy, case.buses, case.participants[0])
            clearing = policy.clear(case, model)
        except InputError as error:
            raise self._error(str(error)) from None
        return self.with_doubts(self.with_fixed_costs(clearing))

    def with_doubts(self, clearing: Clearing) -> Clearing:
        """Flags each period that a forecast skips, as an hourly one does in quarter hours."""
        market = self.config.market
        names = [*self.network.priced, *(load.id for load in self.config.flexible_load)]
        span = (clearing.cleared_at, market.period, market.horizon_periods)
        absent = np.isnan(self._schedule.forecasts(names, *span))
        skipped = absent & ~absent.all(axis=0)
        for period in np.flatnonzero(skipped.any(axis=1)).tolist():
            who = listed((names[k] for k in np.flatnonzero(skipped[period])), 3)
            clearing = clearing.flagged(Cause.FORECAST_SKIPS_PERIOD.flag(period, names=who))
        return clearing

    def with_fixed_costs(self, clearing: Clearing) -> Clearing:
        fixed, market = sum(unit.cost_fixed or 0 for unit in self._bidders()), self.config.market
        hours = market.horizon_periods * market.period_minutes / 60
        return replace(clearing, cost=clearing.cost + fixed * hours)

    def model(self) -> NetworkModel:
        return network_model(self.config.market.model, self.network, self.config.network)

    def policy(self) -> Policy:
        try:
            market = self.config.market
            return make_policy(market.policy, market.model, self.config.policy)
        except InputError as error:
            raise self._error(str(error)) from None

    def case(self) -> Case:
        config, network, head = self.config, self.network, self.config.substation
        try:
            require_planned(config.market.policy, config.policy)
        except InputError as error:
            raise self._error(str(error)) from None
        buses, units, schedule = network.priced, self._participants(), self._schedule
        span = (self.start(), config.market.period, config.market.horizon_periods)
        flexible = [load.id for load in config.flexible_load]
        forecast = schedule.forecasts([*buses, *flexible, UNMETERED], *span)
        self._check_forecast(forecast, span[0])
        load = np.array([bus.load for bus in network.buses if bus.priced], complex)
        load = np.where(np.isnan(forecast[:, : len(buses)]), load, forecast[:, : len(buses)])
        if not config.network.generators:
            for unit in network.units:
                if network.index[unit.generator.bus] >= network.slacks:
                    load[:, buses.index(unit.generator.bus)] -= unit.setpoint
        return Case(
            start=span[0],
            period=span[1],
            buses=buses,
            price=self._prices(schedule, span[0]) + 1j * head.price_q,
            load=load,
            unmetered=np.zeros(len(load), complex),
            participants=tuple(
                tuple(desiring(unit, desired.get(unit.id, np.nan)) for unit in units)
                for row in forecast[:, len(buses) : -1]
                for desired in [dict(zip(flexible, row, strict=True))]
            ),
            limits=(
                *network.limits,
                *ranged("substation_p", buses[0], head.p_min_mw, head.p_max_mw),
                *ranged("substation_q", buses[0], head.q_min_mvar, head.q_max_mvar),
            ),
            scarcity_price=config.market.scarcity_price,
            upstream=head.trades,
        )

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule.load(self.config, self.network.priced)

    def _error(self, why: str) -> InputError:
        return InputError(f"{self.path}: {why}")

    def _bidders(self) -> list[Unit]:
        """The network file's generators that take part. The configuration's replace namesakes."""
        config, network = self.config, self.network
        own = {unit.id for unit in config.participants}
        return [
            unit
            for unit in network.units
            if unit.generator.id not in own
            and (
                config.network.generators
                if network.index[unit.generator.bus] >= network.slacks
                else not config.substation.trades
            )
        ]

    def _participants(self) -> tuple[Participant, ...]:
        config, index, bidders = self.config, self.network.index, self._bidders()
        if unpriced := [unit.generator for unit in bidders if unit.cost_fixed is None]:
            mend = "give [substation] a price"
            if any(index[unit.bus] >= self.network.slacks for unit in unpriced):
                mend += " and set [network] generators = false"
            raise self._error(
                f"generator {unpriced[0].id} has no cost, so there are no prices: add costs to "
                f"the network, or name it as [network] file in a TOML file, {mend}"
            )
        if not (bidders or config.generator or config.substation.trades or config.child):
            raise self._error("nothing supplies the network: give [substation] a price")
        for unit in config.participants:
            if unit.bus not in self.network.priced:
                hint = suggestion(unit.bus, index, "name one of its buses")
                raise self._error(
                    f"{unit.id!r} is at {unit.bus!r}, no live bus of the network: {hint}"
                )
            if isinstance(unit, FlexibleLoad) and unit.id in index:
                raise self._error(f"{unit.id!r} names a bus and a flexible load: rename one")
        units = (*(unit.generator for unit in bidders), *config.participants)
        with located(self.path):
            for unit in units:
                require_operable(unit)
        return units

    def start(self) -> datetime:
        market, period_ns = self.config.market, duration_ns(self.config.market.period)
        if market.start is not None:
            if to_ns(market.start) % period_ns:
                raise self._error("[market] start must begin a period, counted from midnight UTC")
            return from_ns(to_ns(market.start))
        if path := market.forecast_file or self.config.substation.price_file:
            first = min(rows.times_ns().min() for rows in read_table(path, self.config.recording))
            return from_ns(first + -first % period_ns)
        if any(load.deadline for load in self.config.flexible_load):
            raise self._error("a deadline needs the time: give [market] a start")
        return from_ns(0)

    def _prices(self, schedule: Schedule, start: datetime) -> Complexes:
        market, head = self.config.market, self.config.substation
        if not head.trades:
            return np.zeros(market.horizon_periods, complex)
        price, known = schedule.prices(start, market.period, market.horizon_periods)
        if not known.all():
            missing = iso(start + int(known.argmin()) * market.period)
            raise InputError(
                f"{head.price_file}: no price covers the period at {missing}: add one, "
                "or change [market] start or horizon_periods"
            )
        return price.astype(complex)

    def _check_forecast(self, forecast: Complexes, start: datetime) -> None:
        path = self.config.market.forecast_file
        if np.nan_to_num(forecast[:, -1]).any():
            raise InputError(f"{path}: every bus is known here: give {UNMETERED!r} load by bus")
        if path and np.isnan(forecast).all():
            raise InputError(
                f"{path}: no row lies in the horizon from {iso(start)}: change [market] start"
            )
