"""The flag on prices that are not unique, against one-sided finite differences of the cost."""

from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.flags import Cause
from dlmp.grid.limits import Limit
from dlmp.grid.participants import CostStep, FlexibleLoad, Generator, Storage
from dlmp.market.hierarchy.operator import Operator
from dlmp.market.hierarchy.together import clear_together
from tests.support.hierarchies import FINE
from tests.support.markets import clear, model_of, small_case, small_feeder

every_model = pytest.mark.parametrize("name", ["circuit", "ac", "socp", "lindistflow"])
ENGINE = Generator(id="engine", bus="c", p_max_mw=1, cost_linear=60)
BATTERY = Storage(id="s", bus="c", charge_max_mw=1, discharge_max_mw=1, energy_max_mwh=1)
LINE = Limit("line_p", "ab", -0.6, 0.6)
STEP = 1e-4


def cleared(name, case):
    return clear(case, model_of(name, small_feeder(), case))


def ranges(clearing):
    return {f.period: f.fields for f in clearing.flags if Cause.PRICE_NOT_UNIQUE.raised(f)}


def one_sided(name, case, period, bus, price="price_p"):
    """What less load saves, and what more costs."""
    step = np.zeros_like(case.load)
    step[period, case.buses.index(bus)] = STEP * (1 if price == "price_p" else 1j)
    costs = [cleared(name, replace(case, load=case.load + k * step)).cost for k in (-1, 0, 1)]
    return np.diff(costs) / STEP


def on_its_limit(name, case):
    """With the line limited to just what it carries."""
    free = cleared(name, replace(case, limits=(replace(LINE, upper=9),)))
    return replace(case, limits=(replace(LINE, upper=free.grid.value[0, 0]),))


def require_range(name, case):
    clearing = cleared(name, case)
    (period, found), *others = ranges(clearing).items()
    assert not others
    assert clearing.quality(period) == "degraded"
    sides = one_sided(name, case, period, found["bus"], found["price"])
    assert [found["low"], found["high"]] == pytest.approx(sides, rel=2e-3)
    assert found["high"] > found["low"] + 1
    return period, found


@every_model
def test_a_line_that_is_just_full_leaves_the_price_between_two_offers(name):
    case = on_its_limit(name, small_case([20, 20], [ENGINE], load=[[0, 0, 0.5], [0, 0, 0.4]]))
    assert require_range(name, case)[0] == 0


@every_model
def test_an_idle_bus_that_shares_a_voltage_floor_has_a_range(name):
    floors = tuple(Limit("voltage", bus, 0.996) for bus in "bc")
    case = small_case([20], [replace(ENGINE, bus="b")], load=(0, 0.8, 0), limits=floors)
    assert require_range(name, case)[1]["bus"] == "c"


@every_model
def test_an_offer_that_stops_on_a_step_has_both_steps_as_its_range(name):
    unit = replace(ENGINE, cost_steps=(CostStep(0.3, 90),))
    case = small_case([20], [replace(unit, p_min_mw=0.3)])
    flow = cleared(name, replace(case, limits=(replace(LINE, upper=9),))).grid.value[0, 0]
    found = require_range(name, small_case([20], [unit], limits=(replace(LINE, upper=flow),)))[1]
    assert [found["low"], found["high"]] == pytest.approx([60, 90], rel=0.02)


@pytest.mark.parametrize(("name", "floor"), [("ac", 0.996), ("circuit", 0.996), ("circuit", 0.9)])
def test_an_operator_in_a_hierarchy_flags_a_range_in_its_own_network(name, floor):
    def together(mw=0.0):
        floors = Limit("voltage", "b", 0.996), Limit("voltage", "c", floor)
        own = small_case([20], [replace(ENGINE, bus="b")], load=(0, 0.8, mw), limits=floors)
        top = small_case([20], load=(0, 0, 0.01))
        ours, theirs = model_of(name, small_feeder(), own), model_of("ac", small_feeder(), top)
        operators = [
            Operator(name="top", case=top, model=theirs, children={"own": ("a",)}),
            Operator(name="own", case=own, model=ours, parent="top", parent_buses=("a",)),
        ]
        return clear_together(operators, FINE)

    found = ranges(together()["own"].published)
    assert bool(found) == (floor == 0.996)
    if found and name == "ac":
        costs = [sum(o.clearing.cost for o in together(k * 1e-3).values()) for k in (-1, 0, 1)]
        assert [found[0]["low"], found[0]["high"]] == pytest.approx(np.diff(costs) / 1e-3, rel=2e-3)


def test_a_last_mw_that_nobody_offers_has_no_upper_bound():
    case = on_its_limit("ac", small_case([20]))
    assert ranges(cleared("ac", case))[0]["high"] == np.inf


@every_model
@pytest.mark.parametrize(
    ("units", "limits"),
    [
        ([ENGINE, replace(ENGINE, id="twin")], [LINE]),
        ([ENGINE], [LINE, LINE]),
        ([ENGINE, replace(BATTERY, discharge_cost=500)], [LINE]),
        ([ENGINE, BATTERY, replace(BATTERY, id="twin")], [LINE]),
        ([ENGINE, FlexibleLoad(id="f", bus="b", p_max_mw=0.1, desired_mw=0.1)], [LINE]),
    ],
    ids=["tied offers", "a limit twice", "an idle battery", "twin batteries", "a rigid load"],
)
def test_a_dispatch_or_an_inner_multiplier_that_is_not_unique_is_no_flag(name, units, limits):
    case = small_case([20, 30, 25], units, limits=tuple(limits))
    clearing = cleared(name, case)
    assert clearing.grid.shadow_price.any()
    assert not clearing.flags
    if name == "circuit":
        price = clearing.prices.price_p[1, 2]
        assert one_sided(name, case, 1, "c") == pytest.approx([price, price], rel=1e-3)
