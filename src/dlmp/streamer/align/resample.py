"""One row from devices that share too few instants, by interpolation with a bounded error."""

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.streamer.align.meters import SUBSTATION

_CURRENT_SLACK = 10  # A current drops under 0.1 p.u. of voltage, so it may err ten times more.
_SMALL_CURRENT_PU = 0.01


def resampled_row(
    counts: Integers, time_ns: Integers, phasors: Complexes, error_pu: Reals, tolerance_pu: float
) -> Complexes:
    """(devices, 2): means over the slowest device's instants, NaN where they would be in doubt.

    The frames are in order of device and time, `counts` of each, timed from the row's start.
    """
    mean = np.full((len(counts), 2), np.nan, complex)
    devices = np.flatnonzero(counts)
    counts = counts[devices]
    ends = counts.cumsum()
    starts = ends - counts
    slowest = counts.argmin()
    at_ns = time_ns[starts[slowest] : ends[slowest]]

    # With the devices laid end to end in time, one search serves them all.
    shift_ns = np.arange(len(devices)) * (int(time_ns.max()) + 1)
    time_ns = time_ns + shift_ns.repeat(counts)
    at_ns = shift_ns[:, None] + at_ns
    first, last = starts[:, None], ends[:, None] - 1
    frame = np.clip(time_ns.searchsorted(at_ns, "right") - 1, first, last)
    value, error = phasors[frame], error_pu[frame]
    between = time_ns[frame] != at_ns
    error[between] = np.inf
    k, j = np.nonzero(between & (counts > 2)[:, None])
    value[k, j], error[k, j] = _interpolate(
        time_ns, phasors, error_pu, at_ns[k, j], frame[k, j], starts[k], ends[k] - 1
    )

    # Errors are taken as independent, so n instants may each have sqrt(n) times the tolerance.
    fit = error <= tolerance_pu * np.sqrt(at_ns.shape[1])
    fit &= fit[SUBSTATION]
    columns = fit[:, fit.sum(axis=0).argmax()]
    instants = fit[columns].all(axis=0)
    columns = columns & (
        np.linalg.norm(error[:, instants], axis=1) <= tolerance_pu * instants.sum()
    )
    if columns[SUBSTATION]:
        mean[devices[columns]] = value[columns][:, instants].mean(axis=1)
    return mean


def _interpolate(
    time_ns: Integers,
    phasors: Complexes,
    error_pu: Reals,
    at_ns: Integers,
    frame: Integers,
    first: Integers,
    last: Integers,
) -> tuple[Complexes, Reals]:
    """Linear interpolation, and its error as a voltage, from the bends on either side.

    The error is right for white jitter, and four times too large for a smooth curve.
    """
    span_ns = np.maximum(np.diff(time_ns), 1).astype(float)
    slope = np.diff(phasors, axis=0) * (1 / span_ns)[:, None]
    bend = np.abs(np.diff(slope, axis=0)) / (span_ns[1:] + span_ns[:-1])[:, None]
    left = np.minimum(frame, last - 1)
    past_ns = (at_ns - time_ns[left]).astype(float)
    value = phasors[left] + slope[left] * past_ns[:, None]
    worst = np.maximum(bend[np.maximum(left - 1, first)], bend[np.minimum(left, last - 2)])
    voltage, current = worst.T * (4 * np.abs(past_ns * (span_ns[left] - past_ns)))
    current /= _CURRENT_SLACK * (np.abs(value[:, 1]) + _SMALL_CURRENT_PU)
    error = np.maximum(voltage, current) + np.maximum(error_pu[left], error_pu[left + 1])
    error[(past_ns < -span_ns[left]) | (past_ns > 2 * span_ns[left])] = np.inf
    return value, error
