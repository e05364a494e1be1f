"""Generators that follow shares of the total forecast error."""

from dataclasses import replace

import numpy as np

from dlmp.common.arrays import Reals
from dlmp.common.errors import ClearingError, InputError
from dlmp.common.flags import Cause, Flag
from dlmp.grid.nodes import Connections
from dlmp.market.affine import Affine
from dlmp.market.blocks import Generators, Offer
from dlmp.market.case import Case
from dlmp.market.chance.settings import ChanceSettings
from dlmp.market.chance.spread import Spread
from dlmp.market.problem import Problem, Solution
from dlmp.market.solver.program import POWER_TOLERANCE


class Balancers:
    """`p_min + z * swing <= p <= p_max - z * swing`, at an expected `cost * swing**2`.

    A balancer's swing is its share times the total error's standard deviation: in MW, so that
    the solver's tolerances suit errors of any size. The balancers are the generators, and last
    the substation.
    """

    def __init__(self, case: Case, settings: ChanceSettings, spread: Spread) -> None:
        self.generators = Generators(case)
        fleet, self.total, self.upstream = self.generators.fleet, spread.total, case.upstream
        self.connections = Connections.of(fleet.units, case)
        self.mvar_per_mw = np.nan_to_num(fleet.table("mvar_per_mw"))
        self.quantile = settings.quantile(settings.generation_risk)
        self.optimised = settings.participation == "optimised"
        ranges = np.array([[unit.active_range() for unit in row] for row in fleet.terms])
        self.low, self.high = np.moveaxis(ranges.reshape(case.periods, -1, 2), -1, 0)
        self.cost = np.array(
            [
                [settings.balancing_cost.get(unit.id, unit.cost_quadratic) for unit in row]
                + [settings.substation_balancing_cost]
                for row in fleet.terms
            ]
        )
        self.flags: list[Flag] = []
        self.fixed = np.zeros_like(self.cost) if self.optimised else self._fixed(settings)
        if not case.upstream and (self._most().sum(axis=1) < 1).any():
            raise ClearingError("the generators' ranges are too narrow for the forecast errors")

    def add_to(self, problem: Problem) -> Offer:
        offer = self.generators.add_to(problem)
        self.swing = Affine.of(self.fixed * self.total[:, None])
        if self.optimised:
            most = np.append(
                np.full(self.connections.units, np.inf), np.inf if self.upstream else 0
            )
            self.swing = problem.variables("swing", self.cost.shape, 0, most)
            problem.equate("shares", self.swing.sum(), self.total)
        problem.cost_squares(self.cost, self.swing)
        reserve = self.swing[:, :-1] * self.quantile
        held = self._held = (self.optimised | (self.fixed[:, :-1] > 0)) & (self.quantile > 0)
        self._free = held & self.generators.rating.binds & (self.mvar_per_mw == 0)
        problem.require("reserve up", (offer.p_mw + reserve)[held], upper=self.high[held])
        problem.require("reserve down", (offer.p_mw - reserve)[held], lower=self.low[held])
        for side, moved in (("up", offer.p_mw + reserve), ("down", offer.p_mw - reserve)):
            self.generators.rating.require(
                problem, f"rating {side}", moved, offer.q_mvar, self._free
            )
        return replace(offer, flags=(*offer.flags, *self.flags))

    def refine(self, solution: Solution) -> bool:
        return self.generators.refine(solution)

    def shares(self, solution: Solution) -> Reals:
        """(periods, balancers). With no total error, the generators have no share."""
        if not self.optimised:
            return self.fixed
        swing = np.maximum(solution[self.swing], 0)
        swing[self.total <= POWER_TOLERANCE] = np.eye(swing.shape[1])[-1]
        return np.asarray(swing / swing.sum(axis=1, keepdims=True))

    def reserve_price(self, solution: Solution) -> Reals:
        """(periods, balancers): the paper's `z * (delta+ + delta-)`, per MW of swing."""
        price = np.zeros_like(self.cost)
        price[:, :-1][self._held] = solution.duals["reserve down"] - solution.duals["reserve up"]
        if self._free.any():
            duals = solution.duals["rating down"] - solution.duals["rating up"]
            price[:, :-1][self._free] += duals[:, 1]
        return np.asarray(self.quantile * price)

    def _most(self) -> Reals:
        """(periods, generators): the largest share that each one's range can hold."""
        needed = 2 * self.quantile * self.total[:, None]
        room = np.maximum(self.high - self.low, 0)
        return np.asarray(np.divide(room, needed, out=np.ones_like(room), where=needed > room))

    def _fixed(self, settings: ChanceSettings) -> Reals:
        """What a generator cannot take of its share passes to the substation."""
        names = [unit.id for unit in self.generators.fleet.units]
        asked = np.array([settings.shares.get(name, 0.0) for name in names])
        shares = np.minimum(asked, self._most())
        rest = np.maximum(1 - shares.sum(axis=1), 0)
        if not self.upstream and (rest * self.total > POWER_TOLERANCE).any():
            raise InputError(
                "nothing lies upstream to balance the forecast errors: in "
                '[policy.chance-constrained] set participation = "optimised", '
                "or give shares that add up to 1 and that the generators' ranges can hold"
            )
        short = [(names[unit], int(t)) for t, unit in np.argwhere(shares < asked)]
        absent = [name for name, share in settings.shares.items() if share and name not in names]
        self.flags += [
            Cause.SHARE_NOT_TAKEN.flag(t, participant=name)
            for name, t in (*short, *((name, None) for name in absent))
        ]
        return np.column_stack([shares, rest])
