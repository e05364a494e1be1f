"""A measured market is the same market in any currency, with no amount of money set."""

from dataclasses import replace

import numpy as np
import pytest

from dlmp.engine.currency import in_own_currency
from dlmp.engine.schedule import Schedule
from dlmp.simulators.study import study33
from tests.support.scenarios import closed_loop, with_horizon, with_table

STUDY = study33(partial=True, storage=False, flexible=False, switching=False)


def priced(rate, wholesale=30):
    units = tuple(
        replace(
            unit,
            p_max_mw=0.1,
            cost_linear=rate * unit.cost_linear,
            cost_quadratic=rate * unit.cost_quadratic,
        )
        for unit in STUDY.config.generator
    )
    scenario = replace(STUDY, config=STUDY.config.model_copy(update={"generator": units}))
    return with_table(scenario, "substation", price=rate * wholesale, price_file=None)


def amounts(scenario):
    config = in_own_currency(scenario.config, Schedule(scenario.config.substation.price))
    return config.market.scarcity_price, config.bids.price_cap, config.bids.price_floor


@pytest.mark.slow
def test_prices_quality_and_setpoints_follow_the_currency():
    """Relief is short, and every offer is above the scarcity price of a market in dollars."""
    dollars, other = (
        closed_loop(with_horizon(priced(rate), 1), 15)[0][-1].result.clearing for rate in (1, 1000)
    )
    assert dollars.quality() == "scarcity"
    assert [flag.code for flag in other.flags] == [flag.code for flag in dollars.flags]
    np.testing.assert_allclose(other.prices.price_p / 1000, dollars.prices.price_p, 1e-4)
    np.testing.assert_allclose(other.dispatch.power, dollars.dispatch.power, atol=1e-5)


@pytest.mark.parametrize("wholesale", [0, 0.5, -20, 30, 9000])
def test_no_wholesale_price_moves_the_defaults_beside_offers_in_dollars(wholesale):
    assert amounts(priced(1, wholesale=wholesale)) == (10_000, 3000, -500)


def test_only_amounts_that_are_left_out_move():
    assert amounts(priced(0.01)) == (100, 30, -5)
    assert amounts(priced(150)) == (1e6, 3e5, -5e4)
    assert amounts(with_table(priced(150), "market", scarcity_price=1e4)) == (1e4, 3e5, -5e4)
