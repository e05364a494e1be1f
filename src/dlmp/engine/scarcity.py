"""Scarcity that only a young model sees: relief is dispatched in full, but not yet priced so."""

from dataclasses import replace

from dlmp.grid.participants import FlexibleLoad
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing

# In `Case.price_unit`.
LOWEST_BREACH_PRICE = 10.0


def breach_price(case: Case) -> float:
    """The dearest power on offer in the binding period, which stands in for the scarcity price."""
    least = max(LOWEST_BREACH_PRICE * case.price_unit, abs(float(case.price[0].real)))
    least = max([least, *(unit.bid_price or 0 for unit in case.fleet(FlexibleLoad).units)])
    return min(float(abs(case.offers[0, :, 1]).max(initial=least)), case.scarcity_price)


def repriced(clearing: Clearing, milder: Clearing) -> Clearing:
    """The clearing's dispatch and flags, at the prices of one with a lower scarcity price."""
    assert clearing.grid is not None and milder.grid is not None
    grid = replace(clearing.grid, shadow_price=milder.grid.shadow_price)
    return replace(clearing, prices=milder.prices, grid=grid)
