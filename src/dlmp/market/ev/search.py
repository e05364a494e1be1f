"""How many of each fleet's vehicles take each mode: the integer part of the operator's problem.

With the counts fixed, the problem is an ordinary clearing on any grid model. At its prices, what
the vehicles would gain by their own best plans bounds what other counts could save. So where
nobody would gain, one clearing is proved optimal. Otherwise the fleets are shared out in
fractions by column generation, which gives a tighter bound, and then rounded and repaired.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dlmp.common.arrays import Integers, Reals
from dlmp.common.errors import ClearingError
from dlmp.grid.nodes import Connections
from dlmp.grid.participants import Storage
from dlmp.market.blocks import Block
from dlmp.market.clearing import Clearing
from dlmp.market.ev.blocks import Groups, Mixtures
from dlmp.market.ev.planner import Options
from dlmp.market.problem import Solution

# The search ends within this share of the fleets' bill.
CLOSE_ENOUGH = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class Allocation:
    """A clearing with whole vehicles. Arrays have a row for each of the options'."""

    clearing: Clearing
    counts: Integers
    plans: Reals
    gain: Reals
    """What one vehicle would save by its own best plan, at the clearing's prices."""
    bill: float
    """The size of what the vehicles pay."""


class Search:
    def __init__(
        self,
        options: Options,
        units: tuple[Storage, ...],
        clear: Callable[[Block], tuple[Clearing, Solution]],
        rounds: int,
    ) -> None:
        self.options, self.units, self.clear, self.rounds = options, units, clear, rounds
        self.bound = -np.inf
        """No allocation costs less, where the grid is convex."""
        self._bound_on_found = -np.inf

    def run(self, wholesale: Reals) -> Allocation:
        options = self.options
        counts = np.zeros(len(options.rows), np.int64)
        _, cost = options.respond(np.tile(wholesale, (len(options.fleets), 1)))
        counts[options.best(cost)] = options.vehicles
        best = self._allocate(counts)
        self._tolerance = CLOSE_ENOUGH * best.bill + 1e-7
        if self._settled(best.clearing.cost) or not self.rounds:
            return best
        if (rounded := self._tried(self._relax(best))) is not None:
            best = min(best, rounded, key=lambda each: each.clearing.cost)
        return self._repair(best)

    def _settled(self, cost: float) -> bool:
        return cost - self._bound_on_found <= self._tolerance

    def _price(self, clearing: Clearing) -> Reals:
        prices = clearing.prices
        return Connections.of(self.units, prices).seen(prices.price_p).T

    def _judge(
        self, clearing: Clearing, rows: Integers, vehicles: Reals | Integers, plans: Reals
    ) -> tuple[Reals, Reals, Integers]:
        """Raise the bounds. Gives each plan's gain, each row's best plan, and the best rows."""
        options, price = self.options, self._price(clearing)
        responses, cost = options.respond(price)
        best, fleet = options.best(cost), options.fleet[rows]
        gain = np.maximum(options.cost(price[fleet], plans) - cost[best][fleet], 0)
        bound = clearing.cost - float(vehicles @ gain)
        self._bound_on_found = max(self._bound_on_found, bound)
        self.bound = max(self.bound, bound - options.unfound(price, cost))
        return gain, responses, best

    def _allocate(self, counts: Integers) -> Allocation:
        groups = Groups(self.options, self.units, counts)
        clearing, solution = self.clear(groups)
        rows = groups.rows
        plans, gain = np.zeros_like(self.options.bounds[0]), np.zeros(len(counts))
        plans[rows] = groups.plans(solution)
        gain[rows] = self._judge(clearing, rows, counts[rows], plans[rows])[0]
        # Scarcity is no measure of the bill, and free energy must still leave it a size.
        price = np.maximum(abs(clearing.prices.energy[:, 0]), 1)
        bill = float(counts @ self.options.cost(price, plans))
        return Allocation(clearing=clearing, counts=counts, plans=plans, gain=gain, bill=bill)

    def _tried(self, counts: Integers) -> Allocation | None:
        """One more try that fails does not undo those that were solved."""
        try:
            return self._allocate(counts)
        except ClearingError:
            return None

    def _relax(self, start: Allocation) -> Integers:
        """Counts near the best fractions."""
        options, clearing = self.options, start.clearing
        rows = np.flatnonzero(start.counts)
        plans, vehicles = start.plans[rows], start.counts[rows].astype(float)
        for _ in range(self.rounds):
            _, responses, best = self._judge(clearing, rows, vehicles, plans)
            if self._settled(clearing.cost):
                break
            new = np.union1d(best, rows[vehicles > 1e-3])
            columns = np.column_stack([np.append(rows, new), np.vstack([plans, responses[new]])])
            columns = columns[np.unique(columns.round(7), axis=0, return_index=True)[1]]
            mixtures = Mixtures(options, self.units, columns[:, 0].astype(np.int64), columns[:, 1:])
            try:
                clearing, solution = self.clear(mixtures)
            except ClearingError:
                break
            rows, plans, vehicles = mixtures.rows, mixtures.plans, mixtures.vehicles(solution)
        fractions = np.bincount(rows, vehicles, len(options.rows)).astype(float)
        return self._rounded(fractions, self._price(clearing))

    def _rounded(self, fractions: Reals, price: Reals) -> Integers:
        """Each fleet passes its remainders to the next like one, at the same prices if it can."""
        options, counts = self.options, np.zeros(len(fractions), np.int64)
        owed: dict[int, Reals] = {}
        for fleet in np.lexsort(price.round(3).T):
            own, kind = slice(*options.starts[fleet : fleet + 2]), id(options.modes[fleet])
            wanted = fractions[own] + owed.get(kind, 0)
            whole = np.floor(fractions[own]).astype(np.int64)
            whole[np.argsort(whole - wanted)[: options.vehicles[fleet] - whole.sum()]] += 1
            counts[own], owed[kind] = whole, wanted - whole
        return counts

    def _repair(self, best: Allocation) -> Allocation:
        """Let the vehicles that would gain the most have their way, while that lowers the cost."""
        options, step = self.options, 1
        refused = np.zeros(len(best.counts), dtype=bool)
        for _ in range(self.rounds):
            _, cost = options.respond(self._price(best.clearing))
            target = options.best(cost)[options.fleet]
            gain = np.where((best.counts > 0) & ~refused, cost - cost[target], 0)
            if self._settled(best.clearing.cost) or gain @ best.counts <= self._tolerance:
                break
            keen = np.argsort(-gain)[: np.count_nonzero(gain > 0)]
            moved = np.diff(np.minimum(np.cumsum(best.counts[keen]), step), prepend=0)
            counts = best.counts.copy()
            counts[keen] -= moved
            np.add.at(counts, target[keen], moved)
            tried = self._tried(counts)
            if tried is not None and tried.clearing.cost < best.clearing.cost - 1e-9:
                best, step = tried, 2 * step
                refused[:] = False
            elif step > 1:
                step = 1
            else:
                refused |= np.isclose(gain, gain[keen[0]], rtol=1e-4, atol=0)
        return best
