"""The fleets' part of the problem. Rows are `Options`', and plans are kWh for one vehicle."""

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Integers, Reals
from dlmp.grid.participants import Storage
from dlmp.market.affine import Affine
from dlmp.market.blocks import Offer
from dlmp.market.ev.cheapest import binding
from dlmp.market.ev.planner import Options
from dlmp.market.problem import Problem, Solution


class Groups:
    """A whole number of vehicles in each mode, each group charging within its bounds.

    Like vehicles share their group's power evenly, so `n` of them cost `beta * power**2 / (2 n)`.
    """

    def __init__(self, options: Options, units: tuple[Storage, ...], counts: Integers) -> None:
        self.options, self.units = options, units
        self.rows = np.flatnonzero(counts)
        self.mw_per_kwh = counts[self.rows, None] / (1e3 * options.hours)

    def add_to(self, problem: Problem) -> Offer:
        bounds = [bound[self.rows] for bound in self.options.bounds]
        cap, low, high = (bound * self.mw_per_kwh for bound in bounds)
        group, period = np.nonzero(cap)
        power = problem.variables("charging", group.shape, 0, cap[group, period])
        problem.cost_squares(self.options.slope / self.mw_per_kwh[group, 0] / 2, power)
        flat = np.flatnonzero(cap)
        self.power = power.grouped(flat, cap.size).reshape(*cap.shape)

        floors, ceilings = binding(*bounds)
        bound = floors | ceilings
        whose, until = np.nonzero(bound)
        # The variables are in order of group and period, so each running total is a run of them.
        first = np.searchsorted(group, whose)
        ends = np.searchsorted(flat, whose * cap.shape[1] + until, side="right")
        starts = np.append(0, np.cumsum(ends - first))
        columns = np.arange(starts[-1]) + np.repeat(first - starts[:-1], ends - first)
        so_far = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(ends), len(flat)))
        taken = power.mapped(so_far, ends.shape)
        lower, upper = np.where(floors, low, -np.inf), np.where(ceilings, high, np.inf)
        problem.require("charged", taken, lower[bound], upper[bound])
        places = period * len(self.units) + self.options.fleet[self.rows][group]
        return _offer(self.units, power.grouped(places, cap.shape[1] * len(self.units)), cap)

    def refine(self, solution: Solution) -> bool:
        return False

    def plans(self, solution: Solution) -> Reals:
        """(groups, periods)"""
        return np.maximum(solution[self.power], 0) / self.mw_per_kwh


class Mixtures:
    """Each fleet shared out in any fractions among given plans, which is a relaxation."""

    def __init__(
        self, options: Options, units: tuple[Storage, ...], rows: Integers, plans: Reals
    ) -> None:
        self.options, self.units, self.rows, self.plans = options, units, rows, plans

    def add_to(self, problem: Problem) -> Offer:
        options, count = self.options, len(self.units)
        fleet = options.fleet[self.rows]
        # In thousands of vehicles, so that a kW for each is a MW.
        self.thousands = problem.variables("vehicles", self.rows.shape, lower=0)
        problem.equate("fleet", self.thousands.grouped(fleet, count), options.vehicles / 1e3)
        problem.cost(self.thousands * (1e3 * options.cost(0, self.plans) / options.hours))
        plan, period = np.nonzero(self.plans)
        power = self.thousands[plan] * (self.plans[plan, period] / options.hours)
        size = self.plans.shape[1] * count
        return _offer(self.units, power.grouped(period * count + fleet[plan], size), self.plans)

    def refine(self, solution: Solution) -> bool:
        return False

    def vehicles(self, solution: Solution) -> Reals:
        """On each plan."""
        return 1e3 * np.maximum(solution[self.thousands], 0)


def _offer(units: tuple[Storage, ...], power: Affine, like: Reals) -> Offer:
    shape = (like.shape[1], len(units))
    return Offer(units, -power.reshape(*shape), Affine.of(np.zeros(shape)))
