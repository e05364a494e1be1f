"""Forecasts of load from its own past, and a record of how wrong forecasts have been."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals

MINUTE_NS = 60 * 10**9
SLOT_NS = 30 * MINUTE_NS
SLOTS = 48
# The level is the mean of so much of the past, and the trend is fitted to so much.
LEVEL_NS, TREND_NS = 15 * MINUTE_NS, 60 * MINUTE_NS
TREND_FADES_NS = 60 * MINUTE_NS
STRETCH_NS = 5 * MINUTE_NS
DAYS_REMEMBERED = 5
ERRORS_KEPT, ERRORS_A_PERIOD, FEWEST_ERRORS = 384, 16, 16


@dataclass(frozen=True, eq=False)
class DailyProfile:
    """Each load's usual day, by half hours."""

    mean: Complexes
    """(slots, loads)"""
    minutes: Reals
    """(slots,): how much of the past is in the mean."""

    @classmethod
    def none(cls, loads: int) -> Self:
        return cls(np.zeros((SLOTS, loads), complex), np.zeros(SLOTS))

    def after(self, time_ns: Integers, load: Complexes, sample_ns: int) -> Self:
        mean, minutes = self.mean.copy(), self.minutes.copy()
        slots = time_ns // SLOT_NS % SLOTS
        for slot in np.unique(slots):
            new = np.count_nonzero(slots == slot) * sample_ns / MINUTE_NS
            minutes[slot] = min(minutes[slot], DAYS_REMEMBERED * SLOT_NS / MINUTE_NS) + new
            mean[slot] += (load[slots == slot].mean(axis=0) - mean[slot]) * new / minutes[slot]
        return replace(self, mean=mean, minutes=minutes)

    def at(self, time_ns: Integers) -> Complexes:
        """(times, loads): NaN for a time of day that has hardly been seen."""
        mean = np.where(self.minutes[:, None] > 0.8 * SLOT_NS / MINUTE_NS, self.mean, np.nan)
        slot, within = np.divmod(time_ns - SLOT_NS // 2, SLOT_NS)
        share = within[:, None] / SLOT_NS
        return np.asarray((1 - share) * mean[slot % SLOTS] + share * mean[(slot + 1) % SLOTS])


def forecast(time_ns: Integers, load: Complexes, ahead_ns: Integers, usual: Complexes) -> Complexes:
    """(ahead, loads) from (times, loads) of recent consumption, which may have holes.

    The present level moves as it usually does, which `usual` gives for `level_time` and then for
    each time ahead. Until a day has been seen, it follows the fading trend of all loads together.
    """
    recent = time_ns > time_ns[-1] - LEVEL_NS
    level, lead_ns = _mean(load[recent]), ahead_ns - level_time(time_ns)
    past = time_ns > time_ns[-1] - TREND_NS
    total = load[past][:, np.isfinite(load[past]).all(axis=0)].real.sum(axis=1)
    fades = (time_ns[past] - time_ns[-1]) / TREND_FADES_NS
    growth = 0.0
    if abs(total.mean()) > 1e-6 and len(total) > 2:
        # A short past tells little of the trend, and none may double the load.
        slope = np.cov(fades, total)[0, 1] / (fades.var() + 0.01)
        growth = float(np.clip(slope / total.mean(), -0.3, 0.3))
    trend = level * growth * -np.expm1(-lead_ns / TREND_FADES_NS)[:, None]
    habit = usual[1:] - usual[0]
    return np.asarray(level + np.where(np.isnan(habit), trend, habit))


def lasting_offset(time_ns: Integers, offsets: Complexes, recent: Mask, usual: float) -> complex:
    """The offset from its forecast that a load will keep, given its `recent` offsets.

    Clouds move that mean at random. What they could explain is drawn toward the `usual` offset.
    """
    stretch = (time_ns[-1] - time_ns) // STRETCH_NS
    means = np.array([offsets[stretch == each].mean() for each in np.unique(stretch)])
    count, found = len(np.unique(stretch[recent])), []
    for part in (np.real, np.imag):
        mean, moves = float(part(offsets[recent]).mean()), np.diff(part(means))
        noise = 2 * float(np.mean(moves**2)) / count if len(moves) else 0.0
        real = max(usual**2, mean**2 - 4 * noise) + 1e-300
        found.append(mean * real / (real + noise))
    return complex(*found)


def level_time(time_ns: Integers) -> int:
    """The instant that the present level stands for."""
    return int(time_ns[-1] - min(LEVEL_NS, time_ns[-1] - time_ns[0]) // 2)


def _mean(values: Complexes) -> Complexes:
    return np.asarray(np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1))


@dataclass(frozen=True, eq=False)
class ErrorRecord:
    """Samples of the binding forecasts' errors, and the size of the total's error by lead."""

    errors: Complexes
    """(samples, loads)"""
    squares: Reals
    """(periods,): fading sums of the total's mean square error."""
    counts: Reals

    @classmethod
    def none(cls, loads: int, periods: int) -> Self:
        return cls(np.zeros((0, loads), complex), np.zeros(periods), np.zeros(periods))

    def after(self, errors: Complexes, total_errors: Reals) -> Self:
        """Add one period: (rows, loads) errors, and the total's (rows, leads), NaN if unknown."""
        rows = np.unique(np.linspace(0, len(errors) - 1, ERRORS_A_PERIOD).round().astype(int))
        square = np.mean(total_errors**2, axis=0)
        fade = 1 - ERRORS_A_PERIOD / ERRORS_KEPT / 4
        return replace(
            self,
            errors=np.vstack([self.errors, errors[rows]])[-ERRORS_KEPT:],
            squares=fade * self.squares + np.nan_to_num(square),
            counts=fade * self.counts + np.isfinite(square),
        )

    def growth(self) -> Reals:
        """The error's growth by lead: never falling, and a random walk's where unseen."""
        seen = int(np.count_nonzero(self.counts > 0))
        leads = np.arange(1, len(self.counts) + 1)
        square = self.squares[:seen] / self.counts[:seen] + 1e-18
        square = np.append(square, square[-1] * leads[seen:] / seen)
        return np.asarray(np.maximum.accumulate(np.sqrt(square / square[0])))
