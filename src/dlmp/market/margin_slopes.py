"""How margins move with the operating point, which belongs in the rows and in the prices.

A margin is `gradient @ error`, for the forecast error that just uses it up. Its slope is therefore
the limited quantity's Hessian times that error: the change in the gradient along it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Mask, Reals
from dlmp.common.errors import ClearingError, ModelError
from dlmp.common.flags import Cause, Flag
from dlmp.grid.model import GridModel
from dlmp.market.affine import Affine
from dlmp.market.case import Case
from dlmp.market.clearing import Prices
from dlmp.market.limits import LimitSet, Margins
from dlmp.market.problem import Solution
from dlmp.market.solver.program import ORDINARY_PRICE, POWER_TOLERANCE, PRICE_TOLERANCE

# Central differences span this share of the error, so they suit a feeder of any size.
NUDGE_SHARE = 0.01
# Margins are not convex, so rounds may creep. After so many, the slopes are held so that they end.
MOST_UPDATES = 35

Differentiate: TypeAlias = Callable[[Integers, Integers, Complexes], Reals]
"""From (rows,) periods and limits and (rows, nodes + 1) errors, the (rows, variables) slopes."""


@runtime_checkable
class MovingMargins(Protocol):
    """`Margins` that depend on the gradients, and say how."""

    def marginal(self, solution: Solution) -> tuple[Reals, Complexes]:
        """For the rows of the last `add_to`: each margin's cost per unit, zero unless it binds,
        and the margin's derivative in that row's gradient."""


class MarginSlopes:
    """The slopes of the margins that have bound, in a grid's own variables for one period."""

    def __init__(self, margins: Margins | None, case: Case, scale: Reals, megawatts: Reals) -> None:
        """The grid's rows are `scale` times each limit, and each variable counts as `megawatts`."""
        self._margins, self._unit = margins, case.price_unit
        self._scale, self._megawatts = scale, megawatts
        self._price = np.zeros((case.periods, len(scale)))
        self._rounds, self._missed = 0, np.zeros(case.periods)
        self.moving: Mask = np.zeros(self._price.shape, bool)
        """(periods, limits). One that stops binding keeps its slope, or the rounds could cycle."""
        self.slopes = np.zeros((0, len(megawatts)))
        """A row for each that is moving."""

    def update(self, solution: Solution, rows: Mask, differentiate: Differentiate) -> bool:
        """Take the slopes at a new point. True if the round's own slopes may stand."""
        if not isinstance(self._margins, MovingMargins):
            return True
        self._price[rows], errors = self._margins.marginal(solution)
        self._price /= self._scale
        moving = self.moving | (self._price > 0)
        if not moving.any():
            return True
        used = np.zeros((moving.sum(), len(self._megawatts)))
        used[self.moving[moving]] = self.slopes
        try:
            found = differentiate(*np.nonzero(moving), errors[moving[rows]])
        except ModelError as error:
            raise ClearingError(f"the feeder cannot carry a forecast error: {error}") from None
        self.moving, self._rounds = moving, self._rounds + 1
        self.slopes = used if self._rounds > MOST_UPDATES else found
        missed = abs(self._cost(found - used, True) / self._megawatts).max(axis=1)
        level = max(self._unit, abs(solution.duals["balance"]).max() / ORDINARY_PRICE)
        self._missed = np.where(missed > 5 * PRICE_TOLERANCE * level, missed, 0)
        return self._rounds > MOST_UPDATES or not self._missed.any()

    def flags(self) -> tuple[Flag, ...]:
        """For the periods whose slopes had to be held before they settled."""
        periods = np.flatnonzero(self._missed * (self._rounds > MOST_UPDATES)).tolist()
        return tuple(Cause.MARGINS_UNSETTLED.flag(t, price=self._missed[t]) for t in periods)

    def cost(self, limits: Mask) -> Reals:
        """(periods, variables): the gradient of what these limits' margins cost."""
        return self._cost(self.slopes, limits)

    def moved(self, step: Affine, variables: Integers | slice = slice(None)) -> Affine:
        """(periods, limits): what a step in these variables adds to each margin."""
        moved = step.dot(self.slopes[:, variables], np.nonzero(self.moving)[0])
        spread = moved.grouped(np.flatnonzero(self.moving), self.moving.size)
        return spread.reshape(*self.moving.shape)

    def stale(self, widths: Reals, kept: Reals, room: Reals) -> Mask:
        """Where a margin is not the one that was kept, and that matters. All are in MW."""
        short = widths - np.maximum(kept, room)
        return np.asarray(np.where(self._price > 0, abs(widths - kept), short) > POWER_TOLERANCE)

    def priced(self, prices: Prices, is_voltage: Mask) -> Prices:
        """With the margins' cost, where the variables are `[p, q]` at every node."""
        if not self.moving.any():
            return prices
        flows, voltages = (np.split(self.cost(own), 2, axis=1) for own in (~is_voltage, is_voltage))
        return replace(
            prices,
            congestion=prices.congestion - flows[0],
            voltage=prices.voltage - voltages[0],
            price_q=prices.price_q - flows[1] - voltages[1],
        )

    def _cost(self, slopes: Reals, limits: Mask | bool) -> Reals:
        total = np.zeros((len(self.moving), slopes.shape[1]))
        weights = (self._price * limits)[self.moving, None]
        np.add.at(total, np.nonzero(self.moving)[0], weights * slopes)
        return total


def in_injections(
    model: GridModel, limits: LimitSet, injection: Complexes, unmetered: Complexes
) -> Differentiate:
    """Slopes in `[p, q]` at every node, from any model's own gradients."""

    def differentiate(periods: Integers, which: Integers, errors: Complexes) -> Reals:
        slopes = np.zeros((len(which), injection.shape[1]), complex)
        rank = np.arange(len(periods)) - np.searchsorted(periods, periods)
        # One power flow of the horizon serves a row in each period.
        for rows in (rank == turn for turn in range(rank.max() + 1)):
            step = np.zeros((len(injection), errors.shape[1]), complex)
            chosen = np.full((len(injection), 1), -1)
            step[periods[rows]], chosen[periods[rows], 0] = NUDGE_SHARE * errors[rows], which[rows]
            weights = limits.unit_weights(chosen)
            up, down = (
                model.solve(injection + s[:, :-1], unmetered - s[:, -1]).gradient(weights)
                for s in (step, -step)
            )
            slopes[rows] = (up - down)[periods[rows], 0] / (2 * NUDGE_SHARE)
        return np.hstack([slopes.real, slopes.imag])

    return differentiate
