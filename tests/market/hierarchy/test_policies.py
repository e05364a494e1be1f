"""Operators that each keep margins for their own errors."""

from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.flags import Cause
from dlmp.grid.limits import Limit
from dlmp.market.chance.policy import Lpv
from dlmp.market.chance.settings import ChanceSettings
from dlmp.market.hierarchy.central import Central
from dlmp.market.hierarchy.operator import Rules
from dlmp.market.hierarchy.together import clear_together
from dlmp.market.network.models import LinDistFlow
from tests.support.hierarchies import FINE, random_hierarchy, total_cost, with_errors
from tests.support.pairs import in_currency

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def chain():
    """Three operators, one below the other."""
    return random_hierarchy(8)


def test_prices_are_the_derivatives_of_all_operators_cost(chain):
    """The lowest has a voltage limit that binds, so its margin follows the voltage at its tie."""
    free = clear_together(chain, Rules())[chain[2].name].clearing.grid
    voltages = np.where([n.kind == "voltage" for n in free.limits], free.value[0], np.inf)
    floor = Limit("voltage", free.limits[voltages.argmin()].element, voltages.min() + 2e-4, 1.1)
    low = replace(chain[2], case=replace(chain[2].case, limits=(*chain[2].case.limits, floor)))
    operators = [with_errors(each) for each in (*chain[:2], low)]
    outcomes = clear_together(operators, FINE)
    assert not any(outcome.published.flags for outcome in outcomes.values())
    assert abs(outcomes[low.name].clearing.prices.voltage).max() > 1

    def slope(level, change, mw=1e-4):
        up, down = (
            total_cost([change(o, step) if k == level else o for k, o in enumerate(operators)])
            for step in (mw, -mw)
        )
        return (up - down) / (2 * mw)

    def loaded(own, mw):
        return replace(
            own,
            case=replace(
                own.case,
                load=own.case.load + mw * np.eye(1, len(own.case.buses), len(own.case.buses) - 1),
            ),
        )

    def wider(own, mw):
        sigma, bus = own.policy.settings.sigma_mw, own.case.buses[-1]
        return with_errors(own, sigma_mw=sigma | {bus: sigma[bus] + mw})

    middle, lowest = (outcomes[each.name].clearing.prices for each in operators[1:])
    assert middle.price_p[0, -1] == pytest.approx(slope(1, loaded), rel=2e-4)
    assert lowest.price_p[0, -1] == pytest.approx(slope(2, loaded), rel=2e-4)
    assert lowest.extra["lpv"][0, -1] == pytest.approx(slope(2, wider), rel=1e-3)


def test_where_no_error_crosses_a_tie_to_a_limit_it_is_the_central_solution(chain):
    """The top's errors do not move lossless flows below it."""
    lossless = [
        replace(o, model=LinDistFlow(network=o.model.network, buses=o.model.buses)) for o in chain
    ]
    central, top = Central(lossless), with_errors(lossless[0], polygon=False)
    sigma = {central.bus("top", bus): mw for bus, mw in top.policy.settings.sigma_mw.items()}
    settings = ChanceSettings(**dict(top.policy.settings) | {"sigma_mw": sigma})
    certain, central.clearing = central.clearing, Lpv(settings).clear(central.case, central.model)
    apart = central.difference(clear_together([top, *lossless[1:]], Rules()))
    assert central.clearing.cost > certain.cost + 0.1
    assert abs(apart.cost_share) < 1e-6 and max(apart.price_p, apart.price_q) < 0.005


def test_a_parent_that_states_no_errors_for_a_child_is_flagged(chain):
    top = replace(chain[0], policy=Lpv(ChanceSettings(sigma_share=0.01)))
    found = [each.published for each in clear_together([top, *chain[1:]], Rules()).values()]
    assert Cause.TIE_ERRORS_UNKNOWN.raised(found[0].flags[0])
    assert [each.quality() for each in found] == ["degraded"] * 3


@pytest.mark.parametrize("rate", [0.01, 1e4])
def test_the_usual_gap_is_the_same_in_any_currency(chain, rate):
    def gap(case):
        return Rules().in_currency(case).gap.price

    assert gap(in_currency(chain[0].case, rate)) == pytest.approx(rate * gap(chain[0].case))
    operators = [replace(each, case=in_currency(each.case, rate)) for each in chain]
    assert Central(operators).difference(clear_together(operators, Rules())).price_p < 0.005 * rate
