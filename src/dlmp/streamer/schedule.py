"""The wholesale prices and the forecasts that the market knows."""

import cmath
import csv
import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self

import numpy as np

from dlmp.estimators.arrays import Complexes, Integers, Mask, Reals
from dlmp.market.errors import InputError
from dlmp.streamer.config.field import RecordingTable
from dlmp.streamer.config.root import UNMETERED, Config
from dlmp.streamer.tables import read_table
from dlmp.streamer.tables.series import forecast_rows, price_column
from dlmp.streamer.text import Names, guard_cell, quoted, suggestion, write_whole
from dlmp.streamer.times import duration_ns, from_ns, iso, to_ns

HOLE_STEPS = 4
"""A gap between prices of more than this many usual steps is a hole, not a price that holds."""

_KEPT_PRICES = 96  # Enough past rows to tell their usual step.
HOUR_NS = 3600 * 10**9
_PRICE_COLUMNS = ("time", "price")
_FORECAST_COLUMNS = ("time", "name", "p_mw", "q_mvar")


class Schedule:
    """Prices and forecasts by time. `price` stands wherever no row of prices does."""

    def __init__(self, price: float | None = None) -> None:
        self._fixed = price
        self._prices: dict[int, float] = {}
        self._file_ns: set[int] = set()
        self._forecasts: dict[str, dict[int, complex]] = {}

    @classmethod
    def load(cls, config: Config) -> Self:
        """Read the price and the files that a configuration names."""
        schedule = cls(config.substation.price)
        options = config.recording
        if config.substation.price_file:
            schedule._read_prices(config.substation.price_file, options)
        if config.market.forecast_file:
            schedule._read_forecasts(config.market.forecast_file, options, config)
        return schedule

    def set_prices(self, prices: Mapping[datetime, float]) -> None:
        """Add or replace wholesale prices, each by the time from which it holds."""
        self._prices.update({_key(time, price): float(price) for time, price in prices.items()})

    def set_forecasts(self, name: str, power: Mapping[datetime, complex]) -> None:
        """Add or replace one name's consumption (MW + j MVAr), each by its period's start."""
        rows = {_key(time, value): complex(value) for time, value in power.items()}
        self._forecasts.setdefault(name, {}).update(rows)

    def forget(self, before: datetime) -> None:
        """Drop what no clearing from an instant on can need."""
        before_ns = to_ns(before)
        for time in sorted(time for time in self._prices if time < before_ns)[:-_KEPT_PRICES]:
            del self._prices[time]
        for name, rows in self._forecasts.items():
            self._forecasts[name] = {t: power for t, power in rows.items() if t >= before_ns}

    def prices(self, start: datetime, period: timedelta, periods: int) -> tuple[Reals, Mask]:
        """Each period's mean price, and whether rows cover all of that period.

        Time that no row covers takes the nearest known price.
        """
        if not self._prices:
            if self._fixed is None:
                raise InputError("no wholesale price is known: give price or price_file")
            return np.full(periods, float(self._fixed)), np.ones(periods, bool)
        period_ns = duration_ns(period)
        begin = np.sort(np.fromiter(self._prices, np.int64))
        end = _ends(begin, np.isin(begin, list(self._file_ns)), period_ns)
        bounds = to_ns(start) + period_ns * np.arange(periods + 1)
        halfway = end[:-1] + (begin[1:] - end[:-1]) // 2
        # Between two cuts, neither the price nor whether it is known changes.
        cuts = np.unique(np.concatenate([bounds, begin, end, halfway]).clip(bounds[0], bounds[-1]))
        left = cuts[:-1]
        row = np.searchsorted(halfway, left, "right")
        known = (begin[row] <= left) & (left < end[row])
        price = np.array([self._prices[time] for time in begin[row].tolist()])
        if self._fixed is not None:
            price, known = np.where(known, price, self._fixed), np.ones_like(known)
        first = np.searchsorted(left, bounds[:-1])
        mean = np.add.reduceat(price * (np.diff(cuts) / period_ns), first)
        return mean, np.logical_and.reduceat(known, first)

    def forecasts(
        self, names: Sequence[str], start: datetime, period: timedelta, periods: int
    ) -> Complexes:
        """(periods, names) of consumption, MW + j MVAr. NaN where there is no row."""
        times = [to_ns(start + t * period) for t in range(periods)]
        missing = complex(math.nan, math.nan)
        power = np.full((periods, len(names)), missing)
        for column, name in enumerate(names):
            if rows := self._forecasts.get(name):
                power[:, column] = [rows.get(time, missing) for time in times]
        return power

    def write_prices(self, path: Path) -> None:
        with write_whole(path) as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(_PRICE_COLUMNS)
            writer.writerows((iso(from_ns(t)), price) for t, price in sorted(self._prices.items()))

    def write_forecasts(self, path: Path) -> None:
        rows = [(t, name, s) for name, own in self._forecasts.items() for t, s in own.items()]
        with write_whole(path) as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(_FORECAST_COLUMNS)
            for time, name, power in sorted(rows, key=lambda row: row[0]):
                writer.writerow((iso(from_ns(time)), guard_cell(name), power.real, power.imag))

    def _read_prices(self, path: Path, options: RecordingTable) -> None:
        for rows in read_table(path, options):
            pairs = zip(rows.times_ns().tolist(), price_column(rows).tolist(), strict=True)
            for row, (time, price) in enumerate(pairs):
                self._file_ns.add(time)
                if self._prices.setdefault(time, price) != price:
                    raise rows.error(
                        row,
                        f"the price at {iso(from_ns(time))} is {price} here and "
                        f"{self._prices[time]} above: remove one of the rows",
                    )

    def _read_forecasts(self, path: Path, options: RecordingTable, config: Config) -> None:
        known = [UNMETERED, *(b.id for b in config.bus), *(f.id for f in config.flexible_load)]
        finder = Names(known)
        for rows in read_table(path, options):
            times = rows.times_ns()
            rows.refuse(
                times % duration_ns(config.market.period) != 0,
                rows.sheet.time_columns[-1],
                f"starts no period: give one row for each {config.market.period_minutes:g} "
                "minutes, counted from midnight UTC",
            )
            for names, own, power in forecast_rows(rows):
                for label, row, value in zip(names, own.tolist(), power.tolist(), strict=True):
                    name, time = finder.find(label), int(times[row])
                    if name is None:
                        # Numbered buses all look alike, so the nearest is a hint and not the mend.
                        hint = suggestion(label, sorted(known), "check its spelling.")
                        raise rows.error(
                            row,
                            f"name {quoted(label)} is no [[bus]] or [[flexible_load]]: {hint} "
                            f"Load at buses with no device is summed as {UNMETERED!r}",
                        )
                    if self._forecasts.setdefault(name, {}).setdefault(time, value) != value:
                        raise rows.error(
                            row,
                            f"a row above gives {name!r} another forecast at "
                            f"{iso(from_ns(time))}: remove one of the rows",
                        )


def _key(time: datetime, value: complex) -> int:
    if time.utcoffset() is None:
        raise InputError(f"the time {time} has no zone: give it one")
    if not cmath.isfinite(value):
        raise InputError(f"the value at {iso(time)} is {value}: give a finite number")
    return to_ns(time)


def _ends(begin: Integers, filed: Mask, period_ns: int) -> Integers:
    """Until when each row of prices holds. A lone row holds for one period."""
    gaps = np.diff(begin[filed])
    usual = int(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else period_ns
    # Rows that are sent one by one may be far apart with nothing meant for the time between.
    gaps, longest = np.diff(begin), max(period_ns, HOUR_NS)
    before = np.append(period_ns, np.where(gaps <= longest, gaps, period_ns))
    alone, reach = np.where(filed, usual, before), np.where(filed, HOLE_STEPS * usual, longest)
    spans = np.where(gaps > reach[:-1], alone[:-1], gaps)
    return np.asarray(begin + np.append(spans, alone[-1]))
