"""The intervals that a calibration rests on, with every device's means over each."""

from dataclasses import dataclass, is_dataclass, replace
from typing import Any, Self, TypeVar, cast

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.common.errors import ModelError
from dlmp.common.times import SECOND_NS
from dlmp.estimators.estimate import Surroundings
from dlmp.estimators.filling import filled
from dlmp.estimators.gaps import present
from dlmp.estimators.readings import Means
from dlmp.estimators.window import Window

T = TypeVar("T")

# So many are spread over the window. The last that were read come besides, to show how the
# loads move from one to the next, and then the last periods.
SPREAD, RUNNING, RECENT = 15, 5, 4
# So many from before a switching give each load's usual share.
EARLIER = 8
# The last interval is this long, and gives the taps and the source's voltage as they now stand.
PRESENT_NS = 60 * SECOND_NS
# A mean needs this share of its interval.
HEARD_SHARE = 0.4
# An interval needs samples in this share of it. What they miss of it counts as noise.
SAMPLED_SHARE = 0.6


@dataclass(frozen=True, eq=False)
class Intervals:
    """Every table is (intervals, ...), oldest first, with NaN where nothing is known."""

    start_ns: Integers
    end_ns: Integers
    phasors: Complexes
    """Each column's voltage, and then each one's current."""
    noise: Reals
    """The variance that the samples' own noise leaves in each part of those means."""
    injection: Complexes
    """At the metered nodes."""
    meters: Means
    reported: Complexes
    """Each participant's injection, by its own word."""
    asked: Complexes
    first: int = 0
    """Those before it are of another topology, and show only the loads."""

    def __len__(self) -> int:
        return len(self.start_ns)

    @classmethod
    def of(
        cls, window: Window, steps_ns: tuple[int, ...], around: Surroundings, since_ns: int
    ) -> Self:
        time_ns, now_ns = window.time_ns, around.at_ns
        cut = int(time_ns.searchsorted(since_ns))
        earlier = _spans(time_ns[:cut], around)[-EARLIER:] if cut else []
        spans = earlier + _spans(time_ns[cut:], around)
        is_led = np.asarray(np.isfinite(window.injection[:, : window.heads]).all(axis=1))
        led = time_ns[is_led]
        if not len(led):
            raise ModelError("the substation's device has no sample of all its phases")
        first_ns = min(max([int(led[-1]) - PRESENT_NS + 1, since_ns, *steps_ns]), int(led[-1]))
        start_ns, end_ns = np.array([*spans, (first_ns, int(led[-1]) + around.sample_ns)]).T
        bounds = time_ns.searchsorted(np.column_stack([start_ns, end_ns]))
        heard = [window.rows(slice(*own)) for own in bounds]
        # Without the substation's voltage, nothing tells a tap from the source.
        heard[-1] = heard[-1].rows(is_led[slice(*bounds[-1])])
        parts = [_bridged(rows) for rows in heard]
        whole = (end_ns - start_ns) / _row_ns(time_ns, around)
        return cls(
            start_ns,
            end_ns,
            np.array([_phasors(rows).mean(axis=0) for rows in parts]),
            np.array([_noise(_phasors(rows), due) for rows, due in zip(heard, whole, strict=True)]),
            np.array([rows.injection.mean(axis=0) for rows in parts]),
            around.readings.means(start_ns, end_ns, now_ns),
            np.array([_mean(around.reported(rows.time_ns)) for rows in parts]),
            np.array([_mean(around.asked(rows.time_ns)) for rows in parts]),
            len(earlier),
        )


def from_row(table: T, first: int) -> T:
    """A dataclass of (intervals, ...) arrays, and of others like it, without its first rows."""
    parts = {
        name: from_row(own, first) if is_dataclass(own) else own[first:]
        for name, own in vars(table).items()
        if is_dataclass(own) or isinstance(own, np.ndarray)
    }
    return cast(T, replace(cast(Any, table), **parts))


def _row_ns(time_ns: Integers, around: Surroundings) -> float:
    """Devices may report less often than the market samples."""
    return float(np.median(np.diff(time_ns))) if len(time_ns) > 1 else around.sample_ns


def _spans(time_ns: Integers, around: Surroundings) -> list[tuple[int, int]]:
    """The smart meters' own intervals as far as they have come in, and periods after that."""
    first_ns, period_ns = int(time_ns[0]), around.period_ns
    meter_ns, read_ns = around.readings.reach(around.at_ns)
    step_ns = max(meter_ns, period_ns)
    row_ns = _row_ns(time_ns, around)

    def sampled(start_ns: int, end_ns: int, step_ns: int) -> list[tuple[int, int]]:
        starts = np.arange(start_ns - start_ns % step_ns, end_ns - step_ns + 1, step_ns)
        rows = time_ns.searchsorted(starts + step_ns) - time_ns.searchsorted(starts)
        kept = starts[(rows > 0) & (rows * row_ns >= SAMPLED_SHARE * step_ns)]
        return [(start, start + step_ns) for start in kept.tolist()]

    read = sampled(first_ns, read_ns, step_ns)
    later = sampled(read[-1][1] if read else first_ns, around.at_ns, period_ns)
    older, running = (read[:-RUNNING], read[-RUNNING:]) if read else (later[:-RECENT], [])
    chosen = np.unique(np.linspace(len(older) - 1, 0, min(len(older), SPREAD)).round().astype(int))
    return [*(older[k] for k in chosen), *running, *later[-RECENT:]]


def _phasors(rows: Window) -> Complexes:
    return np.hstack([rows.voltage, rows.line_voltage, rows.current, rows.line_current])


def _bridged(rows: Window) -> Window:
    """With the holes filled, but for those of a device that is seldom heard."""
    seldom = np.where(present(rows).mean(axis=0) < HEARD_SHARE, np.nan, 1)
    bus, line = np.split(seldom, [len(rows.buses)])
    rows = filled(rows)
    return replace(
        rows,
        voltage=rows.voltage * bus,
        current=rows.current * bus,
        line_voltage=rows.line_voltage * line,
        line_current=rows.line_current * line,
    )


def _mean(series: Complexes) -> Complexes:
    """Of the columns that are known often enough."""
    count = np.isfinite(series).sum(axis=0)
    mean = np.where(np.isfinite(series), series, 0).sum(axis=0) / np.maximum(count, 1)
    return np.where(count >= HEARD_SHARE * len(series), mean, complex(np.nan, np.nan))


def _noise(series: Complexes, whole: float) -> Reals:
    """A mean over fewer than the `whole` interval's rows also misses some of what others saw."""
    count = np.maximum(np.isfinite(series).sum(axis=0), 1)
    moves = np.nan_to_num(abs(np.diff(series, axis=0)) ** 2).sum(axis=0)
    swings = np.nan_to_num(abs(series - _mean(series)) ** 2).sum(axis=0) / count
    return np.asarray(moves / (4 * count**2) + swings * (1 - count / max(whole, len(series))) ** 2)
