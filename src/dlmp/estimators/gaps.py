"""From samples with holes and spikes to the complete ones that a fit needs."""

import numpy as np

from dlmp.common.arrays import Mask
from dlmp.estimators.filling import fillable, filled, reach
from dlmp.estimators.window import Window

# With fewer whole rows than this share, holes are filled and their rows kept.
WHOLE_SHARE = 0.7
SPIKE_SIZE = 15.0


def present(window: Window) -> Mask:
    """(rows, buses + lines): where a device has both its voltage and its current."""
    return np.hstack(
        [
            np.isfinite(window.voltage) & np.isfinite(window.current),
            np.isfinite(window.line_voltage) & np.isfinite(window.line_current),
        ]
    )


def complete(window: Window) -> Window:
    """Drop the rows with holes or, where many devices leave few rows whole, fill the holes."""
    known = present(window)
    whole = np.asarray(known.all(axis=1))
    if whole.all():
        return window
    if whole.mean() >= WHOLE_SHARE:
        return window.rows(whole)
    power = np.hstack([window.injection, window.flow])
    return filled(window).rows(fillable(power, reach(window.time_ns)))


def without_spikes(window: Window) -> Window:
    """Drop each complete row in which a channel stands far from two neighbours that agree."""
    if len(window) < 8:
        return window
    level = window.unshifted() if window.phases else window
    source = level.voltage[:, :1]
    drops = np.hstack([level.voltage[:, 1:], level.line_voltage]) - source
    values = np.hstack([source, drops, window.current, window.line_current])
    usual = np.median(abs(np.diff(values, axis=0)), axis=0) + 1e-5
    # The first row has its neighbours on one side. The last may be a step, so it stays.
    one, other = np.vstack([values[2:3], values[:-2]]), values[1:]
    away = abs(values[:-1] - (one + other) / 2)
    spike = (away > SPIKE_SIZE * usual) & (abs(one - other) < away / 3)
    return window.rows(np.append(~spike.any(axis=1), True))
