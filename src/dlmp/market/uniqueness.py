"""Prices that are not unique: one more MWh costs more than one less saves."""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from dlmp.common.arrays import Integers, Reals
from dlmp.common.flags import Cause, Flag, Quality
from dlmp.grid.nodes import nodes_of
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing
from dlmp.market.problem import Problem, Solution
from dlmp.market.solver.multipliers import FARTHEST, Multipliers

# A range is notable above this share of the active price, or of so many `Case.price_unit`.
NOTABLE_SHARE, LEAST_PRICE = 1e-3, 10.0
# A price that a random change of the multipliers moves less is not moved at all.
_UNMOVED = 1e-6


@runtime_checkable
class PricedRows(Protocol):
    """A grid that says how its prices follow from its last round's multipliers."""

    def priced_rows(self, problem: Problem) -> Integers:
        """The rows whose multipliers are in the prices. None, if no limit is at a bound."""

    def price_slopes(self, problem: Problem, rows: Integers) -> sparse.csr_array:
        """(periods * 2 * nodes, rows): active and then reactive prices, in these rows' duals."""


def range_flags(
    case: Case, grid: PricedRows, problem: Problem, solution: Solution, clearing: Clearing
) -> Iterator[Flag]:
    """A flag for each period in which a price has a range, with that of a wide one."""
    periods = [t for t in range(case.periods) if clearing.quality(t) is not Quality.SCARCITY]
    if not periods or not len(wanted := grid.priced_rows(problem)):
        return
    unit, nodes = case.price_unit, len(case.buses)
    multipliers = Multipliers(*problem.tangent(solution), wanted)
    if not np.isin(multipliers.rows, wanted).any():
        return
    slopes = grid.price_slopes(problem, multipliers.rows) * -unit
    moved = abs(slopes @ multipliers.change).reshape(case.periods, -1) > _UNMOVED * unit
    moved &= True if case.priced is None else np.tile(case.priced, 2)
    prices = np.hstack([clearing.prices.price_p, clearing.prices.price_q])
    for t in periods:
        if not len(places := np.flatnonzero(moved[t])):
            continue
        size = np.maximum(abs(prices[t, places % nodes]), LEAST_PRICE * unit)
        own = slopes[2 * nodes * t + places]
        # Two opposite corners, in a random direction, differ in the prices that can move.
        ends = _ends(multipliers, own, np.random.default_rng(0).uniform(1, 2, len(places)))
        width = abs(ends[1] - ends[0]) / size
        if not (notable := width > NOTABLE_SHARE).any():
            continue
        if (active := notable & (places < nodes)).any():
            width *= active
        widest = int(width.argmax())
        change = _ends(multipliers, own, 1.0 * (np.arange(len(places)) == widest))[:, widest]
        bounded = abs(change) < FARTHEST / 1e3 * unit
        low, high = np.where(bounded, prices[t, places[widest]] + change, [-np.inf, np.inf])
        yield Cause.PRICE_NOT_UNIQUE.flag(
            t,
            price="price_p" if active.any() else "price_q",
            bus=str(nodes_of(case)[places[widest] % nodes]),
            low=float(low),
            high=float(high),
        )


def _ends(multipliers: Multipliers, slopes: sparse.csr_array, weights: Reals) -> Reals:
    """(2, prices): their changes where their weighted sum is least, and where it is most."""
    on_rows = weights @ slopes
    return np.array([slopes @ multipliers.furthest(side * on_rows) for side in (-1, 1)])
