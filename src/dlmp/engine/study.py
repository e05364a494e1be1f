"""One clearing on a known network, from a network file or a TOML file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes
from dlmp.common.errors import InputError
from dlmp.common.flags import Cause
from dlmp.common.text import listed
from dlmp.common.times import duration_ns, from_ns, iso, to_ns
from dlmp.config.letter_case import in_lower_case
from dlmp.config.plugins import check_policy, make_policy, require_planned
from dlmp.config.root import UNMETERED
from dlmp.config.study import StudyConfig, StudyNetworkTable, StudySubstationTable, load_study
from dlmp.engine.cases import expecting
from dlmp.engine.schedule import Schedule
from dlmp.engine.study_grids import BalancedGrid, PhasedGrid
from dlmp.files.location import located
from dlmp.files.networks.opendss import read_opendss
from dlmp.files.networks.read import configured_network, is_unbalanced, network_format, read_network
from dlmp.files.tables import read_table
from dlmp.grid.model import GridModel
from dlmp.grid.network import Network
from dlmp.grid.participants import Participant
from dlmp.grid.registration import require_operable
from dlmp.market.case import Case, dollar_size, node_fields
from dlmp.market.clearing import Clearing
from dlmp.market.policy import Policy
from dlmp.market.prices import with_own_prices

LOSS_STUDY_PRICE = 100.0


@dataclass(frozen=True, eq=False)
class Study:
    """A file's market and its network. `case`, `model` and `policy` make what it clears with."""

    path: Path
    config: StudyConfig
    grid: BalancedGrid | PhasedGrid
    chosen: Mapping[str, str | None] = field(default_factory=dict)
    """The `model` and `policy` that override the file's, and its children's."""

    @classmethod
    def load(
        cls,
        path: Path,
        *,
        model: str | None = None,
        policy: str | None = None,
        amend: Callable[[StudyConfig], StudyConfig] = lambda config: config,
    ) -> Self:
        chosen = {"model": model, "policy": policy}
        if (kind := network_format(path)) == "toml":
            config = load_study(path)
        elif kind == "opendss":
            # It has no costs, so its prices are those of its losses, in percent of the source's.
            head = StudySubstationTable(price=LOSS_STUDY_PRICE)
            config = StudyConfig(
                network=StudyNetworkTable(file=path, limits=False), substation=head
            )
        else:
            config = StudyConfig(network=StudyNetworkTable(file=path))
        config, file = amend(config).overridden(**chosen), config.network.file
        if file is None or not is_unbalanced(file):
            network = configured_network(config, path) if kind == "toml" else read_network(path)
            return cls(path, config, BalancedGrid(config, network), chosen)
        config, phased = in_lower_case(config), read_opendss(file)
        with located(path):
            own = make_policy(config.market.policy, config.market.model, config.policy)
            units = (*config.participants, *getattr(own, "units", ()))
            return cls(path, config, PhasedGrid(config, phased, units), chosen)

    @property
    def network(self) -> Network:
        """The balanced network, which a hierarchy needs."""
        if not isinstance(self.grid, BalancedGrid):
            raise self._error("a hierarchy takes only balanced networks: give it another file")
        return self.grid.network

    def clear(self) -> Clearing:
        """Raises `InputError`, or `ClearingError` if no trustworthy solution is found."""
        assert not self.config.child, "a market with children is cleared by `Hierarchy`"
        policy, case, model = self.policy(), self.case(), self.model()
        try:
            check_policy(policy, case.buses, case.participants[0])
            clearing = policy.clear(case, model)
        except InputError as error:
            raise self._error(str(error)) from None
        if case.phases:
            own = getattr(policy, "units", ())
            rows = tuple(row + own for row in case.participants)
            clearing = with_own_prices(replace(case, participants=rows), clearing)
        return self.with_doubts(self.with_fixed_costs(clearing))

    def with_doubts(self, clearing: Clearing) -> Clearing:
        """Flags each period that a forecast skips, as an hourly one does in quarter hours."""
        market = self.config.market
        names = [*self.grid.buses, *self._forecast_units]
        span = (clearing.cleared_at, market.period, market.horizon_periods)
        absent = np.isnan(self._schedule.forecasts(names, *span))
        skipped = absent & ~absent.all(axis=0)
        for column in np.flatnonzero(np.isin(names, [unit.id for unit in self.config.generator])):
            for period in np.flatnonzero(skipped[:, column]).tolist():
                flag = Cause.NO_AVAILABILITY.flag(period, participants=names[column])
                clearing, skipped[period, column] = clearing.flagged(flag), False
        for period in np.flatnonzero(skipped.any(axis=1)).tolist():
            who = listed((names[k] for k in np.flatnonzero(skipped[period])), 3)
            clearing = clearing.flagged(Cause.FORECAST_SKIPS_PERIOD.flag(period, names=who))
        return clearing

    def with_fixed_costs(self, clearing: Clearing) -> Clearing:
        fixed, market = sum(unit.cost_fixed or 0 for unit in self.grid.bidders), self.config.market
        hours = market.horizon_periods * market.period_minutes / 60
        return replace(clearing, cost=clearing.cost + fixed * hours)

    def model(self) -> GridModel:
        return self._model

    @cached_property
    def _model(self) -> GridModel:
        with located(self.path):
            return self.grid.model()

    def policy(self) -> Policy:
        try:
            market = self.config.market
            return make_policy(market.policy, market.model, self.config.policy)
        except InputError as error:
            raise self._error(str(error)) from None

    def case(self) -> Case:
        config, grid, head = self.config, self.grid, self.config.substation
        with located(self.path):
            require_planned(config.market.policy, config.policy)
            units, import_limits = self._participants(), grid.import_limits()
        schedule, named = self._schedule, self._forecast_units
        span = (self.start(), config.market.period, config.market.horizon_periods)
        forecast = schedule.forecasts([*grid.buses, *named, UNMETERED], *span)
        self._check_forecast(forecast, span[0])
        usual = np.tile(grid.load, (span[2], 1))
        with located(str(config.market.forecast_file)):
            given = schedule.node_forecasts(grid.nodes, usual, *span[:2])
        buses, load = grid.buses, np.where(np.isnan(given), usual, given) - grid.generation
        case = Case(
            start=span[0],
            period=span[1],
            **node_fields(self._model),
            price=self._prices(schedule, span[0]) + 1j * head.price_q,
            load=load,
            unmetered=np.zeros(len(load), complex),
            participants=tuple(
                tuple(expecting(unit, expected.get(unit.id, np.nan)) for unit in units)
                for row in forecast[:, len(buses) : -1]
                for expected in [dict(zip(named, row, strict=True))]
            ),
            limits=(*grid.limits, *import_limits),
            scarcity_price=config.market.scarcity_price,
            upstream=head.trades,
        )
        if "scarcity_price" in config.market.model_fields_set:
            return case
        size = dollar_size(case.price.real, case.participants[0])
        return replace(case, scarcity_price=size * case.scarcity_price)

    @property
    def _forecast_units(self) -> list[str]:
        return [unit.id for unit in self.config.participants if unit.is_forecast]

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule.load(self.config, self.grid.buses)

    def _error(self, why: str) -> InputError:
        return InputError(f"{self.path}: {why}")

    def _participants(self) -> tuple[Participant, ...]:
        config, grid = self.config, self.grid
        grid.check()
        if not (grid.bidders or config.generator or config.substation.trades or config.child):
            raise InputError("nothing supplies the network: give [substation] a price")
        for unit in config.participants:
            if unit.is_forecast and unit.id in grid.buses:
                raise InputError(f"{unit.id!r} names a bus and {unit.noun}: rename one")
        units = (*(unit.generator for unit in grid.bidders), *config.participants)
        for unit in units:
            require_operable(unit)
        return units

    def start(self) -> datetime:
        market, period_ns = self.config.market, duration_ns(self.config.market.period)
        if market.start is not None:
            if to_ns(market.start) % period_ns:
                raise self._error("[market] start must begin a period, counted from midnight UTC")
            return from_ns(to_ns(market.start))
        if path := market.forecast_file:
            first = min(rows.times_ns().min() for rows in read_table(path, self.config.recording))
            return from_ns(first + -first % period_ns)
        if self.config.substation.price_file:
            first = min(self._schedule.wholesale)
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
