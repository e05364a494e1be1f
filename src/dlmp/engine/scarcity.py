"""Scarcity that only a young model sees: relief is dispatched in full, but not yet priced so."""

from dataclasses import replace

from dlmp.grid.participants import FlexibleLoad, Generator
from dlmp.market.case import Case
from dlmp.market.clearing import Clearing

LOWEST_BREACH_PRICE = 10.0


def breach_price(case: Case) -> float:
    """The dearest power on offer in the binding period, which stands in for the scarcity price."""
    costs = [
        (unit.cost_steps[-1].price if unit.cost_steps else unit.cost_linear)
        + 2 * unit.cost_quadratic * unit.p_max_mw
        for unit in case.participants[0]
        if isinstance(unit, Generator)
    ]
    costs += [unit.bid_price or 0 for unit in case.fleet(FlexibleLoad).units]
    dearest = max(LOWEST_BREACH_PRICE, abs(float(case.price[0].real)), *map(abs, costs))
    return min(dearest, case.scarcity_price)


def repriced(clearing: Clearing, milder: Clearing) -> Clearing:
    """The clearing's dispatch and flags, at the prices of one with a lower scarcity price."""
    assert clearing.grid is not None and milder.grid is not None
    grid = replace(clearing.grid, shadow_price=milder.grid.shadow_price)
    return replace(clearing, prices=milder.prices, grid=grid)
