"""From samples with holes and spikes to the complete ones that a fit needs."""

import numpy as np

from dlmp.estimators.arrays import Complexes, Mask
from dlmp.estimators.window import Window

# With fewer whole rows than this share, short holes are bridged and their rows kept.
WHOLE_SHARE = 0.7
LONGEST_BRIDGE = 3
STEP_SIZE = 6.0
SPIKE_SIZE = 15.0


def present(window: Window) -> Mask:
    """(rows, buses + lines)"""
    return np.hstack(
        [
            np.isfinite(window.voltage) & np.isfinite(window.current),
            np.isfinite(window.line_voltage) & np.isfinite(window.line_current),
        ]
    )


def complete(window: Window) -> Window:
    """Drop the rows with holes or, where many devices leave few rows whole, bridge the holes."""
    known = present(window)
    whole = np.asarray(known.all(axis=1))
    if whole.all():
        return window
    if whole.mean() >= WHOLE_SHARE:
        return window.rows(whole)
    rows = np.arange(len(window))[:, None]
    before = np.maximum.accumulate(np.where(known, rows, -1), axis=0)
    after = np.minimum.accumulate(np.where(known, rows, len(rows))[::-1], axis=0)[::-1]
    bridged = (before >= 0) & (after < len(rows)) & (after - before <= LONGEST_BRIDGE + 1)
    before, after = before.clip(0), after.clip(max=len(rows) - 1)
    weight = (rows - before) / np.maximum(after - before, 1)

    def bridge(values: Complexes) -> tuple[Complexes, Mask]:
        first, last = (np.take_along_axis(values, ends, axis=0) for ends in (before, after))
        moves = abs(np.diff(values, axis=0))
        usual = np.nanmedian(np.where(np.isnan(moves).all(axis=0), 0, moves), axis=0)
        # Nothing tells on which side of a step a missing sample lay.
        return first + weight * (last - first), abs(last - first) <= STEP_SIZE * usual + 1e-12

    source = window.voltage[:, :1]
    drop, level = bridge(np.hstack([window.voltage, window.line_voltage]) - source)
    current, steady = bridge(np.hstack([window.current, window.line_current]))
    count = len(window.buses)
    filled = Window(
        window.buses,
        window.lines,
        window.line_from,
        window.time_ns,
        voltage=drop[:, :count] + source,
        current=current[:, :count],
        line_voltage=drop[:, count:] + source,
        line_current=current[:, count:],
    )
    return filled.rows((bridged & level & steady).all(axis=1) & known[:, 0])


def without_spikes(window: Window) -> Window:
    """Drop each complete row in which a channel stands far from two neighbours that agree."""
    if len(window) < 8:
        return window
    source = window.voltage[:, :1]
    drops = np.hstack([window.voltage[:, 1:], window.line_voltage]) - source
    values = np.hstack([source, drops, window.current, window.line_current])
    usual = np.median(abs(np.diff(values, axis=0)), axis=0) + 1e-5
    # The first row has its neighbours on one side. The last may be a step, so it stays.
    one, other = np.vstack([values[2:3], values[:-2]]), values[1:]
    away = abs(values[:-1] - (one + other) / 2)
    spike = (away > SPIKE_SIZE * usual) & (abs(one - other) < away / 3)
    return window.rows(np.append(~spike.any(axis=1), True))
