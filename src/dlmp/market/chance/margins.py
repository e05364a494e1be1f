"""The room that forecast errors need inside each grid limit."""

import numpy as np

from dlmp.common.arrays import Complexes, Integers, Reals
from dlmp.grid.limits import Limit
from dlmp.market.affine import Affine
from dlmp.market.chance.balancing import Balancers
from dlmp.market.chance.settings import ChanceSettings
from dlmp.market.chance.spread import Spread, by_source, unit_rows
from dlmp.market.problem import Problem, Solution

_FLOWS = ("line_p", "line_q", "line_s", "line_i", *(f"substation_{x}" for x in "pqsi"))
# A multiplier below this share of the highest price is the solver's rounding of none.
_LEAST_PRICE = 1e-7


class ChanceMargins:
    """`z * std(gradient @ (shares * total error - errors))`

    Balancing acts only along the total error, so however many buses there are, the standard
    deviation is `hypot(along - gradient @ swing, across)`: a cone of three dimensions, or a
    constant where the shares are fixed. Each row is scaled to MW at the bus that moves it most.
    """

    def __init__(
        self, settings: ChanceSettings, spread: Spread, balancers: Balancers, squared: bool
    ) -> None:
        """`squared` tells whether the grid limits squared voltages."""
        self.spread, self.balancers = spread, balancers
        self._voltage_sigma = settings.voltage_sigma_pu * (2 if squared else 1)
        self._quantiles = dict.fromkeys(_FLOWS, settings.quantile(settings.flow_risk))
        for kind in ("voltage", "unbalance"):
            self._quantiles[kind] = settings.quantile(settings.voltage_risk)

    def add_to(
        self,
        problem: Problem,
        limits: tuple[Limit, ...],
        periods: Integers,
        which: Integers,
        gradient: Complexes,
    ) -> Affine:
        slopes, quantile = by_source(gradient), self._quantile(limits)[which]
        scale = abs(slopes).max(axis=1, initial=0)
        rows = np.flatnonzero((quantile > 0) & (scale > 1e-9))
        self._rows, self._count = rows, len(which)
        self._z, self._scale = quantile[rows], scale[rows]
        self.periods, self.slopes = periods[rows], slopes[rows] / scale[rows, None]
        along, self._across = self.spread.split(self.periods, self.slopes)
        outside = self._outside(limits)[which[rows]] / scale[rows]
        self._across = np.column_stack([self._across, outside])
        across = np.linalg.norm(self._across, axis=1)
        self._left = along - self._relief(self.balancers.swing, self.periods, self.slopes)
        if self.balancers.optimised:
            sigma = problem.variables("limit sigma", rows.shape)
            problem.cone("chance", Affine.join([self._left[:, None], across[:, None]]), sigma)
        else:
            # A variable, so that its multiplier is the price of the margin on any grid.
            known = np.hypot(self._left.offset, across)
            sigma = problem.variables("limit sigma", rows.shape, known, known)
        margin: Affine = sigma * (quantile * scale)[rows]
        return margin.grouped(rows, len(which))

    def widths(self, solution: Solution, limits: tuple[Limit, ...], gradient: Complexes) -> Reals:
        shape = gradient.shape[:2]
        periods = np.repeat(np.arange(shape[0]), shape[1])
        slopes = by_source(gradient.reshape(-1, gradient.shape[2]))
        along, across = self.spread.split(periods, slopes)
        swing = solution[self.balancers.swing][periods, :-1]
        left = along - (self.at_generators(periods, slopes) * swing).sum(axis=1)
        sigma = np.hypot(left, np.linalg.norm(across, axis=1)).reshape(shape)
        return np.asarray(np.hypot(sigma, self._outside(limits)) * self._quantile(limits))

    def at_generators(self, periods: Integers, slopes: Reals) -> Reals:
        """(rows, generators): the slopes in each one's output, with any tied reactive power."""
        active, reactive = map(self.balancers.connections.seen, np.split(slopes, 2, axis=1))
        return np.asarray(active + reactive * self.balancers.mvar_per_mw[periods])

    def pressure(self, solution: Solution) -> Reals:
        """(guarded rows, factors): the cost's gradient in each row's error.

        It is `z * mu` times that error's direction. The cone's multiplier gives it even where
        balancing has left the row no error, and so no direction.
        """
        heading = np.pad(self.spread.heading[self.periods], ((0, 0), (0, 1)))
        if self.balancers.optimised:
            dual = solution.duals["chance"]
            pressure = -dual[:, 1:2] * heading - dual[:, 2:] * unit_rows(self._across)
        else:
            error = self._left.offset[:, None] * heading + self._across
            pressure = solution.duals["limit sigma"][:, None] * unit_rows(error)
        return np.asarray(pressure[:, :-1])

    def marginal(self, solution: Solution) -> tuple[Reals, Complexes]:
        """The derivative is the likeliest error that uses up the margin, net of its balancing."""
        spread, balancers, periods = self.spread, self.balancers, self.periods
        duals, heading = solution.duals, spread.heading[periods]
        price = duals["chance"][:, 0] if balancers.optimised else duals["limit sigma"]
        binds = price > _LEAST_PRICE * abs(duals["balance"]).max()
        error = solution[self._left][:, None] * np.pad(heading, ((0, 0), (0, 1))) + self._across
        noise = unit_rows(error)[:, :-1]
        noise[binds] = self.pressure(solution)[binds] / price[binds, None]
        active, reactive = np.split(noise @ spread.pattern * spread.sigma[periods], 2, axis=1)
        swing = solution[balancers.swing][periods, :-1] * (noise * heading).sum(axis=1)[:, None]
        net = active + 1j * reactive
        balancers.connections.injected(-swing * (1 + 1j * balancers.mvar_per_mw[periods]), net)
        prices, errors = np.zeros(self._count), np.zeros((self._count, net.shape[1]), complex)
        prices[self._rows] = price * binds / (self._z * self._scale)
        errors[self._rows] = self._z[:, None] * net
        return prices, errors

    def _quantile(self, limits: tuple[Limit, ...]) -> Reals:
        """A quantity with no bounds, such as a tie's, needs no margin."""
        bounded = [limit.lower > -np.inf or limit.upper < np.inf for limit in limits]
        return np.where(bounded, [self._quantiles.get(limit.kind, 0.0) for limit in limits], 0.0)

    def _outside(self, limits: tuple[Limit, ...]) -> Reals:
        """The one error that is no bus's, and that balancing does not touch."""
        return np.array([self._voltage_sigma * (limit.kind == "voltage") for limit in limits])

    def _relief(self, swing: Affine, periods: Integers, slopes: Reals) -> Affine:
        weights = np.column_stack([self.at_generators(periods, slopes), np.zeros(len(periods))])
        return swing.dot(np.where(abs(weights) > 1e-12, weights, 0), periods)
