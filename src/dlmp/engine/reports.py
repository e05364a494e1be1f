"""What one participant has reported of its power and its energy."""

import math
from array import array
from bisect import bisect_left, bisect_right

import numpy as np

from dlmp.common.arrays import Complexes, Integers

MAX_REPORTS = 50_000


class Reports:
    """A reported power holds until the next, and for one period at most."""

    def __init__(self, period_ns: int) -> None:
        self._period_ns = period_ns
        self._time_ns = array("q")
        self._p_mw, self._q_mvar, self._energy_mwh = array("d"), array("d"), array("d")

    def add(
        self, time_ns: int, p_mw: float | None, q_mvar: float | None, energy_mwh: float | None
    ) -> None:
        """A second report for one instant replaces the values that it gives."""
        at = bisect_left(self._time_ns, time_ns)
        columns = (self._p_mw, self._q_mvar, self._energy_mwh)
        if at == len(self._time_ns) or self._time_ns[at] != time_ns:
            self._time_ns.insert(at, time_ns)
            for column in columns:
                column.insert(at, math.nan)
        for column, value in zip(columns, (p_mw, q_mvar, energy_mwh), strict=True):
            if value is not None:
                column[at] = value
        if len(self._time_ns) > MAX_REPORTS:
            self.forget(self._time_ns[1])

    def forget(self, before_ns: int) -> None:
        count = bisect_left(self._time_ns, before_ns)
        for column in (self._time_ns, self._p_mw, self._q_mvar, self._energy_mwh):
            del column[:count]

    def energy(self, since_ns: int, until_ns: int) -> tuple[int, float] | None:
        """The last energy reported in a span, both ends included, and its time."""
        times = self._time_ns
        for at in reversed(range(bisect_left(times, since_ns), bisect_right(times, until_ns))):
            if not math.isnan(self._energy_mwh[at]):
                return times[at], self._energy_mwh[at]
        return None

    def power(self, time_ns: Integers) -> Complexes:
        """The power that holds at each instant, or NaN."""
        start_ns, end_ns, power = self._spans()
        if not len(power):
            return np.full(len(time_ns), complex(np.nan, np.nan))
        at = start_ns.searchsorted(time_ns, "right") - 1
        return np.where((at >= 0) & (time_ns < end_ns[at]), power[at], complex(np.nan, np.nan))

    def mean_power(self, start_ns: int) -> complex | None:
        """Over a period, if reports hold for at least half of it."""
        begin, end, power = self._spans()
        bounds = (start_ns, start_ns + self._period_ns)
        held_ns = end.clip(*bounds) - begin.clip(*bounds)
        if 2 * held_ns.sum() < self._period_ns:
            return None
        return complex(np.average(power, weights=held_ns))

    def _spans(self) -> tuple[Integers, Integers, Complexes]:
        power = np.array(self._p_mw) + 1j * np.array(self._q_mvar)
        known = np.isfinite(power)
        start_ns = np.array(self._time_ns, np.int64)[known]
        end_ns = start_ns + self._period_ns
        end_ns[:-1] = np.minimum(end_ns[:-1], start_ns[1:])
        return start_ns, end_ns, power[known]
