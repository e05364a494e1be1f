"""The loads that a clearing expects: the operator's forecasts, or else the market's own."""

from dataclasses import dataclass, replace

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask
from dlmp.common.flags import Flag, Quality
from dlmp.common.text import listed
from dlmp.common.times import duration_ns, from_ns
from dlmp.config import Config
from dlmp.config.root import UNMETERED
from dlmp.engine.schedule import Schedule
from dlmp.estimators.forecast import (
    FEWEST_ERRORS,
    DailyProfile,
    ErrorRecord,
    forecast,
    lasting_offset,
    level_time,
)
from dlmp.market.case import ForecastErrors

# The unmetered forecast is set to the measured level over so much of the past.
LEVEL_NS = 30 * 60 * 10**9
LOSS_SHARE = 0.1
CONTRADICTED, UNEXPLAINED_SHARE = 1.6, 0.15


@dataclass(frozen=True, eq=False)
class MeasuredLoad:
    """Recent inflexible consumption at the buses of a model, and then the unmetered total."""

    buses: tuple[str, ...]
    time_ns: Integers
    load: Complexes
    guessed: tuple[str, ...]
    """The buses at which participants' own power is not known."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadHistory:
    """Columns are the configuration's buses, and then the unmetered total."""

    habits: DailyProfile
    record: ErrorRecord
    issued_ns: tuple[int, ...] = ()
    totals: tuple[Complexes, ...] = ()
    """The total load that each recent clearing expected, by period."""
    binding: Complexes | None = None
    """What the last clearing expected in its first period."""


class Loads:
    def __init__(self, config: Config, schedule: Schedule, keeps_errors: bool) -> None:
        self._market, self._schedule, self._keeps_errors = config.market, schedule, keeps_errors
        self._names = (*(bus.id for bus in config.buses), UNMETERED)
        self._hosts = [config.substation.bus, *(unit.bus for unit in config.participants)]
        self._period_ns = duration_ns(config.market.period)
        count, periods = len(self._names), config.market.horizon_periods
        self.memory = LoadHistory(
            habits=DailyProfile.none(count), record=ErrorRecord.none(count, periods)
        )

    def restore(self, memory: LoadHistory) -> None:
        """A changed horizon starts the record of errors afresh."""
        if len(memory.record.counts) == self._market.horizon_periods:
            self.memory = memory
        else:
            self.memory = replace(self.memory, habits=memory.habits)

    def learn(self, at_ns: int, measured: MeasuredLoad) -> None:
        """From the period that has just ended, if it shows every load."""
        memory, start_ns = self.memory, at_ns - self._period_ns
        rows = (measured.time_ns >= start_ns) & np.isfinite(measured.load).all(axis=1)
        if not rows.any() or len(measured.buses) + 1 < len(self._names):
            return
        load, sample_ns = measured.load[rows], duration_ns(self._market.sample)
        if not measured.guessed:
            memory = replace(
                memory, habits=memory.habits.after(measured.time_ns[rows], load, sample_ns)
            )
        if memory.binding is not None and memory.issued_ns[-1] == start_ns:
            expected = np.full(self._market.horizon_periods, np.nan)
            for issued_ns, totals in zip(memory.issued_ns, memory.totals, strict=True):
                if (lead := (start_ns - issued_ns) // self._period_ns) < len(totals):
                    expected[lead] = totals[lead].real
            errors = load - memory.binding
            # A guess at the participants' power would pass for an error of the forecast.
            unknown = np.isin(self._names, measured.guessed)
            errors[:, unknown] -= errors[:, unknown].mean(axis=0)
            total = (errors + memory.binding).real.sum(axis=1, keepdims=True)
            memory = replace(memory, record=memory.record.after(errors, total - expected))
        self.memory = memory

    def expect(self, at_ns: int, measured: MeasuredLoad) -> tuple[Complexes, tuple[Flag, ...]]:
        """(periods, buses + 1), and why any of it is in doubt."""
        names, periods = (*measured.buses, UNMETERED), self._market.horizon_periods
        given = self._schedule.forecasts(names, from_ns(at_ns), self._market.period, periods)
        offset, doubts = self._unmetered_offset(measured)
        given[:, -1] += offset
        doubts += self._contradicted(at_ns, measured)
        ahead_ns = at_ns + self._period_ns * np.arange(periods) + self._period_ns // 2
        usual = self.memory.habits.at(np.append(level_time(measured.time_ns), ahead_ns))
        own = forecast(measured.time_ns, measured.load, ahead_ns, usual[:, self._columns(names)])
        # Where the operator's rows end, the market's own forecast goes on from the last of them.
        last = np.maximum.accumulate(np.where(np.isnan(given), -1, np.arange(periods)[:, None]))
        gap = np.take_along_axis(given - own, last.clip(0), axis=0)
        load = np.where(np.isnan(given), own + np.where(last < 0, 0, gap), given)
        return load, doubts + _guesses(names, (last < 0) & np.isin(names, measured.guessed))

    def issue(self, at_ns: int, buses: tuple[str, ...], load: Complexes) -> None:
        """Remember what a clearing expected, to learn its errors."""
        memory, kept = self.memory, self._market.horizon_periods
        if self._keeps_errors and len(buses) + 1 == len(self._names):
            self.memory = replace(
                memory,
                issued_ns=(*memory.issued_ns, at_ns)[-kept:],
                totals=(*memory.totals, load.sum(axis=1))[-kept:],
                binding=load[0],
            )

    def errors(self, buses: tuple[str, ...]) -> ForecastErrors | None:
        """The errors at a bus that has left the market count as unmetered."""
        record, columns = self.memory.record, self._columns(buses)
        if len(record.errors) < FEWEST_ERRORS:
            return None
        rest = np.delete(record.errors, columns, axis=1).sum(axis=1)
        samples = np.column_stack([record.errors[:, columns], rest])
        return ForecastErrors(samples, record.growth())

    def _contradicted(self, at_ns: int, measured: MeasuredLoad) -> tuple[Flag, ...]:
        """Forecasts far from the meters are most often in other units, or the meters are."""
        rows = measured.time_ns >= at_ns - self._period_ns
        start = from_ns(at_ns - self._period_ns)
        given = self._schedule.forecasts(measured.buses, start, self._market.period, 1)[0]
        plain = np.isfinite(given) & ~np.isin(measured.buses, self._hosts)
        if not rows.any():
            return ()
        load = measured.load[rows].mean(axis=0)
        whole, surplus = abs(load).sum(), np.nan_to_num((given - load[:-1]).real) * ~plain
        if surplus[1:].max(initial=0) > UNEXPLAINED_SHARE * whole:
            worst = 1 + int(surplus[1:].argmax())
            reason = (
                f"bus {measured.buses[worst]} injects {surplus[worst]:.3g} MW more than its "
                "forecast and its participants explain: check both, and its current's ratio"
            )
            return (Flag(Quality.DEGRADED, reason),)
        seen, expected = abs(load[:-1][plain]).sum(), abs(given[plain]).sum()
        if max(seen, expected) <= max(CONTRADICTED * min(seen, expected), 0.05 * whole):
            return ()
        reason = (
            f"the last period's forecasts add up to {expected:.3g} MVA where the devices measured "
            f"{seen:.3g}: check the units of both"
        )
        return (Flag(Quality.DEGRADED, reason),)

    def _columns(self, names: tuple[str, ...]) -> list[int]:
        place = {name: index for index, name in enumerate(self._names)}
        return [place[name] for name in names]

    def _unmetered_offset(self, measured: MeasuredLoad) -> tuple[complex, tuple[Flag, ...]]:
        """A model counts losses on unmetered laterals, capacitors and silent buses as load."""
        recent = measured.time_ns > measured.time_ns[-1] - LEVEL_NS
        periods = measured.time_ns // self._period_ns
        first = from_ns(int(periods[0]) * self._period_ns)
        count = int(periods[-1] - periods[0]) + self._market.horizon_periods + 1
        given = self._schedule.forecasts([UNMETERED], first, self._market.period, count)[:, 0]
        offsets = measured.load[:, -1] - given[periods - periods[0]]
        known, level = np.isfinite(offsets), complex(measured.load[recent, -1].mean())
        if known[recent].any():
            usual = LOSS_SHARE / 2 * abs(level)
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
        reason = (
            f"the first forecast of {UNMETERED} load, {ahead[0].real:.3g} MW, is far from the "
            f"measured {level.real:.3g} MW"
        )
        return 0j, (Flag(Quality.DEGRADED, reason),)


def _guesses(names: tuple[str, ...], guessed: Mask) -> tuple[Flag, ...]:
    return tuple(
        Flag(
            Quality.DEGRADED,
            f"the load at bus {listed([names[k] for k in np.flatnonzero(row)])} is a guess: it has "
            "no forecast, and its participants' own power is not known",
            period,
        )
        for period, row in enumerate(guessed)
        if row.any()
    )
