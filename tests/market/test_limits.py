from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.errors import ClearingError
from dlmp.grid.limits import Limit, current_limit
from dlmp.grid.participants import Generator, Storage
from dlmp.market.affine import Affine
from dlmp.market.blocks import Generators
from dlmp.market.case import SCARCITY_PRICE
from dlmp.market.grid import make_grid
from dlmp.market.optimize import optimize
from dlmp.simulators.powerflow import PowerFlow
from tests.support.markets import clear, injections, model_of, small_case, small_feeder

LINE = Limit("line_p", "bc", -0.2, 0.2)
ENGINE = Generator(id="engine", bus="c", p_max_mw=1, cost_linear=60)
every_model = pytest.mark.parametrize("name", ["circuit", "ac", "socp", "lindistflow"])


def run(name, prices, units, limits, **fields):
    case = small_case(prices, units, limits=tuple(limits), **fields)
    return clear(case, model_of(name, small_feeder(), case))


@every_model
def test_behind_a_full_line_the_local_offer_sets_the_price(name):
    clearing = run(name, [20], [ENGINE], [LINE])
    assert clearing.prices.price_p[0, 2] == pytest.approx(60, abs=1e-3)
    assert clearing.prices.congestion[0] == pytest.approx([0, 0, 39.5], abs=0.6)
    assert clearing.grid.value[0, 0] == pytest.approx(0.2, abs=1e-6)
    assert not clearing.flags


@every_model
@pytest.mark.parametrize(
    ("limit", "named"),
    [
        (LINE, "p_max_mw of line bc"),
        (Limit("line_q", "bc", -0.01, 0.01), "q_max_mvar of line bc"),
        (Limit("voltage", "c", 0.995), "v_min_pu of bus c"),
        (Limit("substation_p", "a", upper=0.5), "p_max_mw of the substation"),
    ],
)
def test_a_limit_that_cannot_be_met_is_named_and_priced_at_scarcity(name, limit, named):
    clearing = run(name, [20], [replace(ENGINE, p_max_mw=0.1)], [limit])
    assert clearing.quality() == "scarcity"
    assert clearing.reason().startswith(f"cannot meet {named}")
    dearest = max(clearing.prices.price_p.max(), clearing.prices.price_q.max())
    assert dearest == pytest.approx(SCARCITY_PRICE, rel=0.35)


@every_model
def test_an_offer_above_the_scarcity_price_is_not_taken(name):
    clearing = run(name, [20], [replace(ENGINE, cost_linear=900)], [LINE], scarcity_price=500)
    assert clearing.dispatch.power[0, 0].real == pytest.approx(0, abs=1e-5)
    assert clearing.quality() == "scarcity"


@every_model
def test_a_high_offer_that_meets_the_limit_is_no_scarcity(name):
    clearing = run(name, [20], [replace(ENGINE, cost_linear=2500)], [LINE])
    assert clearing.prices.price_p[0, 2] == pytest.approx(2500, abs=0.01)
    assert not clearing.flags


@pytest.mark.parametrize("name", ["circuit", "ac"])
def test_scarcity_that_storage_carries_to_an_earlier_period_is_flagged_there(name):
    battery = Storage(id="s", bus="c", charge_max_mw=1, discharge_max_mw=1, energy_max_mwh=5)
    battery = replace(battery, charge_efficiency=0.9)
    load = [[0, 0, 0.1], [0, 0, 0.8], [0, 0, 0.1]]
    clearing = run(name, [20, 20, 20], [battery], [LINE], load=load)
    assert [clearing.reason(t) for t in range(3)] == [
        "only a scarcity price meets p_max_mw of line bc",
        "cannot meet p_max_mw of line bc",
        "",
    ]


@pytest.mark.parametrize("name", ["circuit", "ac", "socp"])
def test_a_load_that_collapses_the_voltage_gets_no_price(name):
    with pytest.raises(ClearingError, match=r"cannot carry|collapses"):
        run(name, [20], [], [], load=(0, 0, 40))


class RoomForOneBus:
    """Room for 0.05 MW more or less at bus c."""

    def add_to(self, problem, limits, periods, which, gradient):
        return Affine.of(0.05 * abs(gradient[:, 2].real))

    def widths(self, solution, limits, gradient):
        return 0.05 * abs(gradient[..., 2].real)


@every_model
@pytest.mark.parametrize(
    "limit", [Limit("line_p", "bc", -0.52, 0.52), Limit("voltage", "c", 0.985)]
)
def test_a_policys_margin_keeps_that_much_room(name, limit):
    case = small_case([20], [ENGINE], limits=(limit,))
    model = model_of(name, small_feeder(), case)
    guarded, _ = optimize(case, [Generators(case)], make_grid(case, model, RoomForOneBus()))
    heavier = clear(replace(case, load=case.load + np.array([0, 0, 0.05])), model)
    assert guarded.dispatch.power[0, 0].real > 0.02
    assert guarded.dispatch.power == pytest.approx(heavier.dispatch.power, abs=5e-4)


@pytest.mark.parametrize("name", ["circuit", "ac", "socp"])
def test_a_limit_in_amperes_holds_and_is_priced(name):
    feeder, case = small_feeder(), small_case([40], [ENGINE], limits=(current_limit("bc", 20, 10),))
    model = model_of(name, feeder, case)
    clearing = clear(case, model)
    voltage = PowerFlow(feeder).solve(injections(case, clearing)).voltage[0]
    assert abs(voltage[1] - voltage[2]) * 1e4 / 3**0.5 / abs(1 + 1j) == pytest.approx(20, abs=1e-3)
    assert clearing.limit_table().value[0] == pytest.approx(20, abs=1e-3)
    for unit_load, price in ((1, clearing.prices.price_p), (1j, clearing.prices.price_q)):
        steps = (side * 1e-3 * unit_load * np.eye(3)[2] for side in (1, -1))
        more, less = (clear(replace(case, load=case.load + step), model).cost for step in steps)
        assert (more - less) / 2e-3 == pytest.approx(price[0, 2], abs=0.01)
    assert clearing.prices.congestion[0, 2] > 15
