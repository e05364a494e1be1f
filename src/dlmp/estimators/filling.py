"""Series with their holes filled, for the arithmetic that needs whole rows."""

from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.estimators.window import Window, unshift

# The longest hole that is crossed is so long, or so many rows if that is more.
REACH_NS, REACH_ROWS = 150 * 10**9, 32
# A step is this many times what the liveliest device usually moves in so many rows.
STEP_SIZE, STEP_LAG = 4.0, 8


def reach(time_ns: Integers) -> int:
    """The most rows in a hole that is crossed."""
    return max(REACH_ROWS, REACH_NS // int(np.diff(time_ns).min(initial=REACH_NS)))


def fillable(power: Complexes, longest: int) -> Mask:
    """The rows whose holes are all short, have a sample on either side, and hide no step.

    `power` is (rows, devices), the substation first.
    """
    heard = np.isfinite(power)
    before, after = hole_ends(heard)
    closed = np.take_along_axis(heard, before, 0) & np.take_along_axis(heard, after, 0)
    short = (closed & (after - before <= longest + 1)).all(axis=1)
    return np.asarray(short & heard.any(axis=1) & ~unplaced_steps(power))


def last_known(known: Mask) -> Integers:
    """For each cell, the last row up to its own in which its column is known, or else row 0."""
    return np.maximum.accumulate(np.where(known, np.arange(len(known))[:, None], 0), axis=0)


def hole_ends(heard: Mask) -> tuple[Integers, Integers]:
    """For each cell, the nearest rows before and after it that were heard, or the outermost."""
    return last_known(heard), len(heard) - 1 - last_known(heard[::-1])[::-1]


def unplaced_steps(power: Complexes) -> Mask:
    """The rows of each hole that a step fell in: nothing tells on which side of it they lay.

    A step that is undone within the hole, as by an outage, shows only at the substation.
    """
    heard = np.isfinite(power)
    if heard.all() or len(power) <= STEP_LAG:
        return np.zeros(len(power), bool)
    before, after = hole_ends(heard)
    jumps = abs(np.take_along_axis(power, after, 0) - np.take_along_axis(power, before, 0))
    moves = np.sort(abs(power[STEP_LAG:] - power[:-STEP_LAG]), axis=0)
    usual = np.take_along_axis(moves, np.isfinite(moves).sum(axis=0)[None] * 3 // 4, 0)[0]
    usual = np.nan_to_num(usual)
    steps = (jumps > STEP_SIZE * np.maximum(usual, usual[1:].max())).any(axis=1)
    return np.asarray(steps | _undone_steps(power, before, after))


def _undone_steps(power: Complexes, before: Integers, after: Integers) -> Mask:
    """The rows in which the substation stops supplying what the silent devices drew."""
    head, ends = power[:, 0], (before.min(axis=1), after.max(axis=1))
    moves = abs(np.diff(head))
    if not np.isfinite(moves).any():
        return np.zeros(len(power), bool)
    away = np.minimum(*(abs(head - head[end]) for end in ends))
    silent = abs(np.nansum(np.take_along_axis(power, before, 0) * ~np.isfinite(power), axis=1))
    # From row to row, since the outage itself would count among the longer moves.
    step = STEP_SIZE * np.sqrt(STEP_LAG) * np.nanmedian(moves)
    return np.asarray(away > np.maximum(step, silent / 2))


def activity(series: Reals) -> Reals:
    """A clock that runs as fast as the columns move, so that a step falls where the others step."""
    moves = abs(np.diff(series, axis=0))
    heard = np.isfinite(moves)
    moves = np.where(heard, moves, 0)
    usual = moves.sum(axis=0) / np.maximum(heard.sum(axis=0), 1) + 1e-12
    pace = np.sum((moves / usual) ** 2, axis=1) / np.maximum(heard.sum(axis=1), 1)
    return np.asarray(np.append(0, np.cumsum(pace + 1e-3)))


def bridged(series: Complexes, clock: Reals) -> Complexes:
    """The series with each column's holes interpolated linearly in that clock."""
    heard, series = np.isfinite(series), series.copy()
    for column in np.flatnonzero(heard.any(axis=0) & ~heard.all(axis=0)):
        known = heard[:, column]
        series[~known, column] = np.interp(clock[~known], clock[known], series[known, column])
    return series


def shared_move(series: Complexes) -> Complexes:
    """(rows, 1): what all columns do together, whichever of them are heard."""
    heard = np.isfinite(series)
    values, move = np.where(heard, series, 0), np.zeros((len(series), 1), complex)
    for _ in range(3):
        own = np.sum((values - move) * heard, axis=0) / np.maximum(heard.sum(axis=0), 1)
        move = np.sum((values - own) * heard, axis=1, keepdims=True)
        move /= np.maximum(heard.sum(axis=1, keepdims=True), 1)
    return move


def filled(window: Window) -> Window:
    """Every row, with a silent device's power and its voltage against the others' bridged."""
    voltage = np.hstack([window.voltage, window.line_voltage])
    power = np.hstack([window.injection, window.flow])
    heard, count = np.isfinite(power), len(window.buses)
    if heard.all():
        return window
    clock = activity(np.hstack([power.real, power.imag]))
    shared = shared_move(np.where(heard, abs(voltage), np.nan) + 0j)
    if window.phases:
        shared = shared * unshift(voltage).conj()
    voltage = bridged(np.where(heard, voltage, np.nan) - shared, clock) + shared
    if window.phases:
        power = bridged(np.where(heard, power, np.nan), clock)
    else:
        power = balanced(power, heard, count, clock)
    with np.errstate(invalid="ignore"):
        current = (power / voltage).conj()
    return replace(
        window,
        voltage=voltage[:, :count],
        current=current[:, :count],
        line_voltage=voltage[:, count:],
        line_current=current[:, count:],
    )


def balanced(flows: Complexes, heard: Mask, buses: int, clock: Reals) -> Complexes:
    """The flows with holes bridged. For the substation's, only the unmetered rest is bridged."""
    whole = bridged(np.where(heard, flows, np.nan), clock)
    others = whole[:, 1:buses].sum(axis=1, keepdims=True)
    rest = bridged(np.where(heard[:, :1], whole[:, :1] + others, np.nan), clock)
    whole[:, :1] = np.where(heard[:, :1], whole[:, :1], rest - others)
    return whole
