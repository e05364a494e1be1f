"""Scans for network changes: which samples a scan learns from, and which it tests."""

from collections.abc import Callable, Collection, Hashable

import numpy as np

from dlmp.common.arrays import Mask
from dlmp.estimators.alarms import FEWEST_MOVES, STEP_CHANGES_PER_WEEK, WEEK_NS
from dlmp.estimators.changes import Change, find_change
from dlmp.estimators.changes.baseline import Baseline
from dlmp.estimators.changes.shifts import WIDTHS
from dlmp.estimators.changes.slopes import changed_slopes
from dlmp.estimators.window import Window

# Rows. An hour of them at five seconds holds some dozens of each load's steps.
HISTORY_ROWS = 720
# With this many rows behind it, a baseline is learnt anew only every five minutes.
SETTLED_ROWS = 120
RENEWAL_NS = 300 * 10**9
# Rows: a shift is tested again until this many follow it.
LOOK_BACK = max(WIDTHS)
# Rows before those, which must reach across a device's dropout.
CONTEXT_ROWS = 4 * LOOK_BACK

Recent = Callable[[int], Window]


class Watch:
    """A scanner for changes. It caches its baseline, but findings depend on the samples alone."""

    def __init__(self, units: Collection[str], window_ns: int) -> None:
        self._units, self._window_ns = units, window_ns
        self._key: Hashable = None
        self._baseline: Baseline | None = None

    def scan(
        self, recent: Recent, new: int, switched_ns: int, steps_ns: tuple[int, ...], state: Hashable
    ) -> Change | None:
        """Test the `new` last rows. `recent` gives so many rows, screened by some `state`."""
        rows = recent(new + LOOK_BACK + CONTEXT_ROWS)
        now_ns = int(rows.time_ns[-1])
        since_ns = int(rows.time_ns[max(len(rows) - new - LOOK_BACK, 0)])
        renewed_ns = now_ns - now_ns % RENEWAL_NS
        key = renewed_ns, switched_ns, steps_ns, state
        if key != self._key:
            self._key, self._baseline = key, None
            past = recent(new + 2 * HISTORY_ROWS).since(renewed_ns + RENEWAL_NS - self._window_ns)
            past = past.rows(slice(max(int(past.time_ns.searchsorted(renewed_ns)) - LOOK_BACK, 0)))
            if len(past.since(switched_ns)) >= SETTLED_ROWS:
                self._baseline = _learnt(past, switched_ns, steps_ns)
        baseline = self._baseline
        if baseline is None:
            past = recent(new + 2 * SETTLED_ROWS).since(now_ns - self._window_ns)
            before = past.time_ns < since_ns
            before[: _fewest(past, new)] = True
            baseline = _learnt(past.rows(before), switched_ns, steps_ns)
            if baseline is None or before.all():
                return None
            since_ns = int(past.time_ns[before.sum()])
        rows = rows.since(max([switched_ns, *steps_ns]))
        return find_change(rows, baseline, since_ns, self._units)


def find_hidden(
    rows: Window, start_ns: int, period_ns: int, steps_ns: tuple[int, ...]
) -> Change | None:
    """Compare the slopes before and after the largest step since about `start_ns`."""
    rows = rows.rows(np.isfinite(rows.injection[:, 0]))
    first = max(int(rows.time_ns.searchsorted(start_ns)), CONTEXT_ROWS)
    if first > len(rows) - CONTEXT_ROWS:
        return None
    moves = abs(np.diff(rows.injection[first - 1 : 1 - CONTEXT_ROWS], axis=0))
    cut = first + int(np.nansum(moves, axis=1).argmax())
    chance = STEP_CHANGES_PER_WEEK * period_ns / WEEK_NS
    # Neither side takes the sample before the step, which may hold part of it.
    element = changed_slopes(
        rows.rows(slice(cut - 1)), rows.rows(slice(cut, None)), steps_ns, chance
    )
    return None if element is None else Change(int(rows.time_ns[cut]), "switching", element, True)


def _fewest(past: Window, new: int) -> int:
    """The fewest rows to learn from: at the start, rows are tested as soon as these exist."""
    led: Mask = np.isfinite(past.voltage[:, 0])
    return min(int(led.cumsum().searchsorted(2 * FEWEST_MOVES)), len(past) - new)


def _learnt(past: Window, switched_ns: int, steps_ns: tuple[int, ...]) -> Baseline | None:
    return Baseline.learn(past.rows(slice(-HISTORY_ROWS, None)), switched_ns, steps_ns)
