"""The loads that a clearing expects: the operator's forecasts, or else the market's own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask
from dlmp.common.flags import Cause, Flag
from dlmp.common.text import listed
from dlmp.common.times import duration_ns, from_ns
from dlmp.config.market import MarketTable
from dlmp.config.root import UNMETERED
from dlmp.engine.following import followed
from dlmp.engine.schedule import Schedule
from dlmp.estimators.forecast import (
    FEWEST_ERRORS,
    DailyProfile,
    ErrorRecord,
    forecast,
    lasting_offset,
    level_time,
)
from dlmp.grid.nodes import PHASES, Node, nodes_of
from dlmp.market.case import ForecastErrors
from dlmp.market.hierarchy.quotes import Boundary

# The unmetered forecast is set to the measured level over so much of the past.
LEVEL_NS = 30 * 60 * 10**9
LOSS_SHARE = 0.1
CONTRADICTED, UNEXPLAINED_SHARE = 1.6, 0.15
# A row that is above the whole feeder's load, and this many times its own, is nearer to being in
# kW than in MW. An idle feeder says nothing of its size, so it counts as this large.
ABSURD_RATIO, LEAST_FEEDER_MVA = 30.0, 1.0


@dataclass(frozen=True, eq=False)
class MeasuredLoad:
    """Recent inflexible consumption at the metered nodes, and then the unmetered totals."""

    buses: tuple[str, ...]
    time_ns: Integers
    load: Complexes
    guessed: tuple[str, ...]
    """The buses at which participants' own power is not known."""
    phases: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    """Those at which it is taken from setpoints, for want of reports."""

    def thinned(self) -> Self:
        """About a sample a minute, which is enough to forecast from and small enough to store."""
        step = max(len(self.time_ns) // 60, 1)
        rows = slice((len(self.time_ns) - 1) % step, None, step)
        return replace(self, time_ns=self.time_ns[rows], load=self.load[rows])


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadHistory:
    """What past loads and forecasts have taught, for each bus and for the unmetered total."""

    profile: DailyProfile
    record: ErrorRecord
    issued_ns: tuple[int, ...] = ()
    totals: tuple[Complexes, ...] = ()
    """The total load that each recent clearing expected, by period."""
    binding: Complexes | None = None
    """What the last clearing expected in its first period."""
    followed: Mask | None = None
    """The loads whose level, in the last period, owed nothing to a setpoint not followed."""


@dataclass(frozen=True, eq=False)
class LoadForecast:
    """The consumption that a clearing expects at each metered node, and the unmetered totals."""

    buses: tuple[str, ...]
    load: Complexes
    own: Complexes
    """What the loads' own past foretells, with no forecast of the operator's."""
    errors: ForecastErrors | None
    flags: tuple[Flag, ...]
    phases: tuple[str, ...] = ()
    offset: Complexes | None = None
    """(columns,): what has been added to the operator's rows, to meet the measured level."""

    def tied(self, boundary: Boundary) -> Self:
        """With each child's schedule at its ties, so that only what it strays by is an error."""
        load, sides = self.load.copy(), boundary.children.values()
        ties = [self.buses.index(bus) for side in sides for bus in side.buses]
        load[:, ties] = 0
        for side in sides:
            np.add.at(load.T, [self.buses.index(bus) for bus in side.buses], side.quote.power.T)
        return replace(self, load=load)


def forecast_columns(nodes: Sequence[Node]) -> tuple[Node, ...]:
    """The metered nodes, and then the unmetered total, which by phase is one for each."""
    return (*nodes, *(Node(UNMETERED, phase) for phase in (PHASES if nodes[0].phase else [""])))


class LoadForecaster:
    """The operator's forecasts, completed from the loads' own past. It keeps no state."""

    def __init__(
        self,
        market: MarketTable,
        schedule: Schedule,
        nodes: Sequence[Node],
        hosts: Iterable[str],
        keeps_errors: bool,
        whole_network: bool = False,
    ) -> None:
        """`nodes` start with the substation's, and `hosts` are the buses with participants."""
        self._market, self._schedule, self._keeps_errors = market, schedule, keeps_errors
        self._names, self._hosts = forecast_columns(nodes), [nodes[0].bus, *hosts]
        self._period_ns = duration_ns(market.period)
        # A whole network's model has its losses apart, so no offset is expected there.
        self._usual_offset = 0 if whole_network else LOSS_SHARE / 2

    def resumed(self, history: LoadHistory | None) -> LoadHistory:
        """The history to start from. A changed horizon starts the record of errors afresh."""
        count, periods = len(self._names), self._market.horizon_periods
        if history and len(history.record.counts) == periods:
            return history
        profile = history.profile if history else DailyProfile.none(count)
        return LoadHistory(profile=profile, record=ErrorRecord.none(count, periods))

    def learn(self, history: LoadHistory, at_ns: int, measured: MeasuredLoad) -> LoadHistory:
        """The history after the period that has just ended, if that shows every load."""
        start_ns = at_ns - self._period_ns
        rows = (measured.time_ns >= start_ns) & np.isfinite(measured.load).all(axis=1)
        if not rows.any() or measured.load.shape[1] < len(self._names):
            return history
        load, sample_ns = measured.load[rows], duration_ns(self._market.sample)
        if not measured.guessed:
            history = replace(
                history, profile=history.profile.after(measured.time_ns[rows], load, sample_ns)
            )
        if history.binding is not None and history.issued_ns[-1] == start_ns:
            expected = np.full(self._market.horizon_periods, np.nan)
            for issued_ns, totals in zip(history.issued_ns, history.totals, strict=True):
                if (lead := (start_ns - issued_ns) // self._period_ns) < len(totals):
                    expected[lead] = totals[lead].real
            errors = load - history.binding
            # A guess at the participants' power would pass for an error of the forecast.
            buses, before = [node.bus for node in self._names], history.followed
            borne_out = followed(before, measured.time_ns, measured.load, errors, (start_ns, at_ns))
            unknown = np.isin(buses, measured.guessed)
            unknown |= np.isin(buses, measured.assumed) & ~borne_out
            errors[:, unknown] -= errors[:, unknown].mean(axis=0)
            total = (errors + history.binding).real.sum(axis=1, keepdims=True)
            record = history.record.after(errors, total - expected)
            history = replace(history, record=record, followed=~unknown)
        return history

    def expect(self, history: LoadHistory, at_ns: int, measured: MeasuredLoad) -> LoadForecast:
        names, periods = forecast_columns(nodes_of(measured)), self._market.horizon_periods
        given, doubts = self._given(measured, at_ns, periods), tuple[Flag, ...]()
        offset = np.zeros(len(names), complex)
        for column in range(len(measured.buses), len(names)):
            offset[column], far = self._unmetered_offset(measured, column)
            given[:, column] += offset[column]
            doubts = doubts or far
        doubts += self._contradicted(at_ns, measured)
        ahead_ns = at_ns + self._period_ns * np.arange(periods) + self._period_ns // 2
        usual = history.profile.at(np.append(level_time(measured.time_ns), ahead_ns))
        own = forecast(measured.time_ns, measured.load, ahead_ns, usual[:, self._columns(names)])
        whole = max(abs(own).sum(axis=1).max(), LEAST_FEEDER_MVA)
        absurd = abs(given) > np.maximum(ABSURD_RATIO * abs(own), whole)
        doubts += tuple(
            set_aside(names, given, own, *cell) for cell in np.argwhere(absurd).tolist()
        )
        given[absurd] = np.nan
        # Where the operator's rows end, the market's own forecast goes on from the last of them.
        last = np.maximum.accumulate(np.where(np.isnan(given), -1, np.arange(periods)[:, None]))
        gap = np.take_along_axis(given - own, last.clip(0), axis=0)
        load = np.where(np.isnan(given), own + np.where(last < 0, 0, gap), given)
        doubts += _guesses(names, (last < 0) & np.isin([n.bus for n in names], measured.guessed))
        errors = self._errors(history, names)
        return LoadForecast(measured.buses, load, own, errors, doubts, measured.phases, offset)

    def issued(self, history: LoadHistory, at_ns: int, expected: LoadForecast) -> LoadHistory:
        """The history with what a clearing expected, from which its errors are learnt later."""
        if not self._keeps_errors or expected.load.shape[1] < len(self._names):
            return history
        kept = self._market.horizon_periods
        return replace(
            history,
            issued_ns=(*history.issued_ns, at_ns)[-kept:],
            totals=(*history.totals, expected.load.sum(axis=1))[-kept:],
            binding=expected.load[0],
        )

    def _given(self, measured: MeasuredLoad, start_ns: int, periods: int) -> Complexes:
        """(periods, columns) of the operator's rows, or NaN. A total is shared as the load is."""
        names, span = forecast_columns(nodes_of(measured)), (from_ns(start_ns), self._market.period)
        if not measured.phases:
            return self._schedule.forecasts([node.bus for node in names], *span, periods)
        recent = measured.load[measured.time_ns > measured.time_ns[-1] - self._period_ns]
        usual = np.tile(np.nan_to_num(recent.mean(axis=0)), (periods, 1))
        return self._schedule.node_forecasts(names, usual, *span)

    def _errors(self, history: LoadHistory, names: tuple[Node, ...]) -> ForecastErrors | None:
        """Past errors. Those at a bus that has left the market count as unmetered."""
        record, metered = history.record, [node for node in names if node.bus != UNMETERED]
        if len(record.errors) < FEWEST_ERRORS:
            return None
        columns = self._columns(metered)
        phases = np.delete([node.phase for node in self._names], columns)
        rest = np.delete(record.errors, columns, axis=1)
        totals = [rest[:, phases == node.phase].sum(axis=1) for node in names[len(metered) :]]
        samples = np.column_stack([record.errors[:, columns], *totals])
        return ForecastErrors(samples, record.growth())

    def _contradicted(self, at_ns: int, measured: MeasuredLoad) -> tuple[Flag, ...]:
        """Forecasts far from the meters are most often in other units, or the meters are."""
        rows = measured.time_ns >= at_ns - self._period_ns
        count = len(measured.buses)
        given = self._given(measured, at_ns - self._period_ns, 1)[0, :count]
        plain = np.isfinite(given) & ~np.isin(measured.buses, self._hosts)
        if not rows.any():
            return ()
        load = measured.load[rows].mean(axis=0)
        whole, surplus = abs(load).sum(), np.nan_to_num((given - load[:count]).real) * ~plain
        surplus[np.equal(measured.buses, measured.buses[0])] = 0
        if surplus.max() > UNEXPLAINED_SHARE * whole:
            worst = int(surplus.argmax())
            return (Cause.INJECTION_UNEXPLAINED.flag(bus=measured.buses[worst], mw=surplus[worst]),)
        seen, expected = abs(load[:count][plain]).sum(), abs(given[plain]).sum()
        if max(seen, expected) <= max(CONTRADICTED * min(seen, expected), 0.05 * whole):
            return ()
        return (Cause.FORECAST_CONTRADICTED.flag(forecast_mva=expected, measured_mva=seen),)

    def _columns(self, names: Sequence[Node]) -> list[int]:
        place = {name: index for index, name in enumerate(self._names)}
        return [place[name] for name in names]

    def _unmetered_offset(
        self, measured: MeasuredLoad, column: int
    ) -> tuple[complex, tuple[Flag, ...]]:
        """A model counts losses on unmetered laterals, capacitors and silent buses as load."""
        recent = measured.time_ns > measured.time_ns[-1] - LEVEL_NS
        periods = measured.time_ns // self._period_ns
        count = int(periods[-1] - periods[0]) + self._market.horizon_periods + 1
        given = self._given(measured, int(periods[0]) * self._period_ns, count)[:, column]
        offsets = measured.load[:, column] - given[periods - periods[0]]
        known, level = np.isfinite(offsets), complex(measured.load[recent, column].mean())
        if known[recent].any():
            usual = self._usual_offset * abs(level)
            return lasting_offset(measured.time_ns[known], offsets[known], recent[known], usual), ()
        ahead = given[periods[recent][0] - periods[0] :]
        ahead = ahead[np.isfinite(ahead)]
        if not len(ahead):
            return 0j, ()
        if (
            abs((level - ahead[0]).real)
            <= LOSS_SHARE * abs(level) + 1e-3 * abs(measured.load).sum(axis=1).mean()
        ):
            return complex(level - ahead[0]), ()
        # With no forecast for the past, a large gap may be news or a fault.
        far = Cause.UNMETERED_FORECAST_FAR.flag(forecast_mw=ahead[0].real, measured_mw=level.real)
        return 0j, (far,)


def set_aside(names: Sequence[Node], given: Complexes, own: Complexes, period: int, k: int) -> Flag:
    """The flag for one row of the operator's forecasts, in whose place the market's own stands."""
    name = str(names[k]) if names[k].bus == UNMETERED else f"bus {names[k]}"
    return Cause.FORECAST_SET_ASIDE.flag(
        period, name=name, given=abs(given[period, k]), own=abs(own[period, k])
    )


def _guesses(names: tuple[Node, ...], guessed: Mask) -> tuple[Flag, ...]:
    return tuple(
        Cause.LOAD_GUESSED.flag(
            period, buses=listed(dict.fromkeys(n.bus for n in compress(names, row)))
        )
        for period, row in enumerate(guessed)
        if row.any()
    )
