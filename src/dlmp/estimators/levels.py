"""The screen that tells a sag or swell from a new level of voltage, by waiting to see it last."""

import numpy as np

from dlmp.common.arrays import Mask, Reals
from dlmp.common.times import SECOND_NS
from dlmp.estimators.alarms import FEWEST_MOVES, median, usual
from dlmp.estimators.window import Window

# Sags and swells last up to about a minute, by their usual definition. Half as long again is safe.
LASTING_NS = 90 * SECOND_NS
# In p.u.: just above a usual tap's step. Loads make smaller moves all day, so those are left to the
# tests of changes.
DEPARTURE_PU = 0.015
# In usual moves from row to row: what a meter's noise does not reach.
DEPARTURE_MOVES = 5.0
# The rows that give the level, and those that give the usual move and the slopes.
LEVEL_ROWS, NOISE_ROWS = 12, 60
# In lasting times: a voltage that settles nowhere for so long is simply restless.
RESTLESS = 3
# Of the currents' largest move: a fainter one teaches no slope.
_FAINTEST = 1e-3


class LevelScreen:
    """Holds the rows in which a voltage has left its level.

    They are dropped if it returns, and pass once the new level has lasted. What passes depends
    only on the rows and the pieces that they come in, so a restart can screen them again.
    """

    def __init__(self, period_ns: int) -> None:
        # Dispatch may move the voltages at every boundary, and that level must have time to pass.
        self.lasting_ns = min(LASTING_NS, period_ns // 2)
        self._passed: Window | None = None
        self._level_rows = 0
        self._held: list[Window] = []
        self._run = 0
        """The first of the held rows that agree with the latest."""
        self._last_ns = 0

    @property
    def held(self) -> Window | None:
        """The rows since a voltage went to a level that has not yet lasted."""
        return self._held[0].followed_by(*self._held[1:]) if self._held else None

    def admit(self, rows: Window) -> Window:
        """The rows that pass now, of these and of those held."""
        if rows.time_ns[0] - self._last_ns > RESTLESS * LASTING_NS:
            self._passed, self._held, self._level_rows = None, [], 0
        self._last_ns = int(rows.time_ns[-1])
        if (past := self._passed) is None or len(past) <= FEWEST_MOVES:
            return self._pass(rows)
        reach = np.fmax(DEPARTURE_MOVES * usual(np.diff(_sizes(past), axis=0)), DEPARTURE_PU)
        if not self._held and not self._departed(rows, reach).any():
            return self._pass(rows)
        slopes = _slopes(past)
        parts = [self._judge(rows.rows(slice(k, k + 1)), reach, slopes) for k in range(len(rows))]
        return parts[0].followed_by(*parts[1:])

    def _level(self, slopes: Reals | None) -> Reals:
        assert self._passed is not None
        rows = self._passed.rows(slice(-min(self._level_rows, LEVEL_ROWS), None))
        return median(_sizes(rows, slopes))

    def _departed(self, rows: Window, reach: Reals, slopes: Reals | None = None) -> Mask:
        """Where a voltage is off its level, and the feeder's own currents do not say why."""
        far = abs(_sizes(rows) - self._level(None)) > reach
        if slopes is not None:
            far &= ~(abs(_sizes(rows, slopes) - self._level(slopes)) <= reach)
        return np.asarray(far)

    def _pass(self, rows: Window) -> Window:
        passed = rows if self._passed is None else self._passed.followed_by(rows)
        self._passed = passed.rows(slice(-NOISE_ROWS, None))
        self._level_rows += len(rows)
        return rows

    def _judge(self, row: Window, reach: Reals, slopes: Reals) -> Window:
        none = row.rows(slice(0))
        if not self._departed(row, reach, slopes).any():
            # The row in which it returns may hold a part of it.
            ended, self._held = bool(self._held), []
            return none if ended else self._pass(row)
        self._run = self._run if self._held else 0
        self._held.append(row)
        held = self._held[0].followed_by(*self._held[1:])
        sizes, time_ns = _sizes(held, slopes), held.time_ns
        old, new = self._level(slopes), median(sizes[self._run :])
        if (abs(sizes[self._run :] - new) > reach).any():
            self._run = len(held) - 1
        if time_ns[-1] - time_ns[self._run] >= self.lasting_ns:
            # Rows on the way from one level to the other are sound. A sag among them is not.
            low, high = np.minimum(old, new) - reach, np.maximum(old, new) + reach
            held = held.rows(np.flatnonzero(~((sizes < low) | (sizes > high)).any(axis=1)))
        elif time_ns[-1] - time_ns[0] < RESTLESS * self.lasting_ns:
            return none
        self._held = []
        self._pass(held)
        self._level_rows = len(sizes) - self._run
        return held


def _sizes(rows: Window, slopes: Reals | None = None) -> Reals:
    """Each device's voltage magnitude, and their median, in which the meters' noise is less.

    With `slopes`, it is less the drop that the currents explain.
    """
    sizes: Reals = abs(np.hstack([rows.voltage, rows.line_voltage])).astype(float)
    if slopes is not None:
        sizes -= (_currents(rows) * slopes).sum(axis=-1)
    # The median of other devices is another quantity.
    whole = np.where(np.isfinite(sizes).all(axis=1), median(sizes.T), np.nan)
    return np.column_stack([sizes, whole])


def _currents(rows: Window) -> Reals:
    """(rows, devices, 4): each device's active and reactive current, and the substation's."""
    own = np.hstack([rows.injection, rows.flow])
    own *= 1 / abs(np.hstack([rows.voltage, rows.line_voltage]))
    head = np.broadcast_to(own[:, :1], own.shape)
    return np.stack([own.real, own.imag, head.real, head.imag], axis=-1)


def _slopes(rows: Window) -> Reals:
    """(devices, 4): how each drop from the substation follows those currents, as under clouds."""
    sizes = _sizes(rows)[:, :-1]
    drops, currents = (np.diff(part, axis=0) for part in (sizes - sizes[:, :1], _currents(rows)))
    known = np.isfinite(drops) & np.isfinite(currents).all(axis=-1)
    currents = np.where(known[..., None], currents, 0).swapaxes(0, 1)
    inverse = np.linalg.pinv(currents, _FAINTEST)
    return np.asarray((inverse @ np.where(known, drops, 0).T[..., None])[..., 0])
