"""The prices of balancing and of variability, from a chance-constrained solution."""

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.market.chance.margins import ChanceMargins
from dlmp.market.problem import Solution

# A smaller share is the solver's rounding of none.
_LEAST_SHARE = 1e-5


class RiskPrices:
    """By the envelope theorem, so every derivative holds the shares and the dispatch still."""

    def __init__(self, margins: ChanceMargins, solution: Solution) -> None:
        self.margins, self.solution = margins, solution
        self.spread, self.balancers = margins.spread, margins.balancers
        self.total = self.spread.total[:, None]
        self.shares = self.balancers.shares(solution)
        self.pressure = margins.pressure(solution)
        self.on_variance = 2 * self.balancers.cost * self.total * self.shares
        """(periods, balancers): the rise in expected cost for a MW more of swing."""
        self.on_reserve = self.balancers.reserve_price(solution)
        along = (self.pressure * self.spread.heading[margins.periods]).sum(axis=1, keepdims=True)
        self.correction = -self.total * self._by_period(along * margins.slopes)
        """(periods, sources): the paper's `nu`, what a share there does to the margins' cost."""
        own = margins.at_generators(np.arange(len(self.total)), self.correction)
        self.own_correction = np.column_stack([own, np.zeros(len(own))])
        self.price, self.parts = self._balancing_price()

    def bus_columns(self) -> dict[str, Reals]:
        correction = self._at_buses(self.correction)[0]
        columns = {
            "balancing_price": self.price,
            **self.parts,
            "balancing_correction": correction,
            "total_sigma_mw": self.total,
            "total_reserve_mw": self.total * self.balancers.quantile,
            "sigma_mw": self._at_buses(self.spread.sigma)[0],
        }
        return {name: column + np.zeros_like(correction) for name, column in columns.items()}

    def generator_columns(self) -> dict[str, Reals]:
        """A fixed share is paid its own marginal cost, which makes it a best response too."""
        price = self.price - self.own_correction
        if not self.balancers.optimised:
            price = self.total * (self.on_variance + self.on_reserve)
        return {
            "participation": self.shares[:, :-1],
            "participation_price": price[:, :-1],
            "payment_balancing": (price * self.shares)[:, :-1],
        }

    def variability(self) -> Reals:
        """(periods, sources): the rise in expected cost per hour, per unit of each one's sigma."""
        margins, spread = self.margins, self.spread
        reach = margins.at_generators(margins.periods, margins.slopes)
        balanced = (reach * self.shares[margins.periods, :-1]).sum(axis=1, keepdims=True)
        exposure = margins.slopes - balanced * spread.active
        on_limits = self._by_period((self.pressure @ spread.pattern) * exposure)
        on_total = ((self.on_variance + self.on_reserve) * self.shares).sum(axis=1, keepdims=True)
        return np.asarray(on_limits + on_total * (spread.heading @ spread.pattern) * spread.active)

    def variability_columns(self) -> dict[str, Reals]:
        price = self.variability()
        lpv, lpv_q = self._at_buses(price)
        return {
            "lpv": lpv,
            "lpv_q": lpv_q,
            "sigma_mvar": self._at_buses(self.spread.sigma)[1],
            "charge_variability": np.add(*self._at_buses(price * self.spread.sigma)),
        }

    def _balancing_price(self) -> tuple[Reals, dict[str, Reals]]:
        """The paper's (33): each balancer's marginal cost, weighted by `b = 1 / (2 * cost)`.

        Fixed shares have no common marginal cost, so they are weighted as they stand.
        """
        weights, cost = self.shares, self.balancers.cost
        if self.balancers.optimised:
            weights = (self.shares > _LEAST_SHARE) / np.maximum(cost, 1e-12)
            weights = weights / weights.sum(axis=1, keepdims=True)
        variance, reserve, grid = (
            (weights * part).sum(axis=1, keepdims=True)
            for part in (
                self.total * self.on_variance,
                self.total * self.on_reserve,
                self.own_correction,
            )
        )
        price = variance + reserve + grid
        if self.balancers.optimised:
            price = self.total * self.solution.duals["shares"][:, None]
        return price, {
            "balancing_variance": price - reserve - grid,
            "balancing_reserve": reserve,
            "balancing_grid": grid,
        }

    def _by_period(self, rows: Reals) -> Reals:
        sums = np.zeros_like(self.spread.sigma)
        np.add.at(sums, self.margins.periods, rows)
        return sums

    @staticmethod
    def _at_buses(sources: Reals) -> tuple[Reals, Reals]:
        active, reactive = np.split(sources, 2, axis=1)
        return active[:, :-1], reactive[:, :-1]
