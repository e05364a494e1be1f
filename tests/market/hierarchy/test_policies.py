"""Operators that each keep margins for their own errors."""

from dataclasses import replace

import pytest

from dlmp.common.flags import Cause
from dlmp.market.chance.policy import Lpv
from dlmp.market.chance.settings import ChanceSettings
from dlmp.market.hierarchy.central import Central
from dlmp.market.hierarchy.operator import Rules
from dlmp.market.hierarchy.together import clear_together
from dlmp.market.network.models import LinDistFlow
from tests.support.hierarchies import (
    FINE,
    random_hierarchy,
    slopes,
    with_errors,
    with_voltage_floor,
)
from tests.support.pairs import in_currency

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def chain():
    """A parent and a child."""
    _, parent, child = random_hierarchy(8)
    top = replace(parent, name="top", parent=None, parent_buses=())
    return [top, replace(child, parent="top")]


def test_prices_are_the_derivatives_of_all_operators_cost(chain):
    """The child has a voltage limit that binds, so its margin follows the voltage at its tie."""
    operators = [with_errors(each) for each in with_voltage_floor(chain)]
    outcomes = clear_together(operators, FINE)
    prices = outcomes[chain[1].name].clearing.prices
    assert not any(outcome.published.flags for outcome in outcomes.values())
    assert abs(prices.voltage).max() > 1
    price, lpv = slopes(operators, 1)
    assert prices.price_p[0, -1] == pytest.approx(price, rel=2e-4)
    assert prices.extra["lpv"][0, -1] == pytest.approx(lpv, rel=1e-3)


def test_where_no_error_crosses_a_tie_to_a_limit_it_is_the_central_solution(chain):
    """The top's errors do not move lossless flows below it."""
    lossless = [
        replace(o, model=LinDistFlow(network=o.model.network, buses=o.model.buses)) for o in chain
    ]
    central, top = (
        Central(lossless),
        with_errors(lossless[0], polygon=False, participation="fixed", substation_balancing_cost=0),
    )
    sigma = {central.bus("top", bus): mw for bus, mw in top.policy.settings.sigma_mw.items()}
    settings = ChanceSettings(**dict(top.policy.settings) | {"sigma_mw": sigma})
    certain, central.clearing = central.clearing, Lpv(settings).clear(central.case, central.model)
    apart = central.difference(clear_together([top, *lossless[1:]], Rules()))
    assert central.clearing.cost > certain.cost + 0.01, "no margin binds"
    assert abs(apart.cost_share) < 1e-6 and max(apart.price_p, apart.price_q) < 0.005


def test_a_parent_that_states_no_errors_for_a_child_is_flagged(chain):
    top = replace(chain[0], policy=Lpv(ChanceSettings(sigma_share=0.01)))
    found = [each.published for each in clear_together([top, *chain[1:]], Rules()).values()]
    assert Cause.TIE_ERRORS_UNKNOWN.raised(found[0].flags[0])
    assert [each.quality() for each in found] == ["degraded"] * 2


@pytest.mark.parametrize("rate", [0.01, 1e4])
def test_the_usual_gap_is_the_same_in_any_currency(chain, rate):
    def gap(case):
        return Rules().in_currency(case).gap.price

    assert gap(in_currency(chain[0].case, rate)) == pytest.approx(rate * gap(chain[0].case))
    operators = [replace(each, case=in_currency(each.case, rate)) for each in chain]
    assert Central(operators).difference(clear_together(operators, Rules())).price_p < 0.005 * rate
