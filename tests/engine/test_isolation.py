"""One party's input that would stop the market, or take its prices out of range."""

from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.errors import ClearingError
from dlmp.common.flags import Quality
from dlmp.engine.isolation import clear_isolating
from dlmp.engine.load_forecast import LoadForecast
from dlmp.grid.limits import Limit
from dlmp.grid.participants import FlexibleLoad, Generator, Storage
from dlmp.market.deterministic import Deterministic
from tests.support.markets import clear, model_of, small_case, small_feeder

FLOOR, CAP = -500, 3000
BAND = tuple(Limit("voltage", bus, 0.95, 1.02) for bus in "bc")
CHEAP = Generator(id="cheap", bus="b", p_max_mw=0.2, cost_linear=10, cost_quadratic=100)
BIG = Generator(id="big", bus="c", p_max_mw=400, q_min_mvar=-9, q_max_mvar=9, cost_linear=200)
FIXED = replace(BIG, q_min_mvar=0, q_max_mvar=0)
CELL = Storage(id="big", bus="c", charge_max_mw=9, discharge_max_mw=9, energy_max_mwh=20)
PUMP = FlexibleLoad(id="big", bus="c", p_max_mw=9, desired_mw=0.01)


class Counting(Deterministic):
    clearings = 0

    def clear(self, case, model):
        self.clearings += 1
        return super().clear(case, model)


def market(*units, prices=(30, 30), **fields):
    return small_case(prices, units, **{"limits": BAND, **fields})


def isolated(case, usual=None, policy=None, model="circuit"):
    """`usual` is the case with no bids, and with the market's own forecast."""
    usual = usual or case
    given, own = (np.column_stack([each.load, each.unmetered]) for each in (case, usual))
    forecast = LoadForecast(case.buses, given, own, None, ())
    grid = model_of(model, small_feeder(), case)
    return clear_isolating(
        case, policy or Deterministic(), grid, lambda: usual, forecast, (FLOOR, CAP)
    )


def plain(case):
    return clear(case, model_of("circuit", small_feeder(), case))


def named(found):
    return {(f.code, f.fields.get("participant") or f.fields["name"]) for f in found.flags}


def assert_clears_as(found, case):
    right = plain(case)
    assert found.clearing.dispatch.participants == right.dispatch.participants
    assert found.clearing.prices.price_p == pytest.approx(right.prices.price_p, abs=1e-3)
    assert found.clearing.dispatch.power == pytest.approx(right.dispatch.power, abs=1e-4)


@pytest.mark.parametrize("model", ["circuit", "ac"])
@pytest.mark.parametrize(
    ("registered", "bid"),
    [
        (FIXED, {"p_min_mw": 5}),
        (FIXED, {"p_min_mw": 400}),
        (replace(BIG, p_max_mw=0), {"q_min_mvar": 5}),
        (replace(BIG, p_max_mw=0, q_max_mvar=0), {"q_max_mvar": -5}),
        (CELL, {"energy_final_mwh": 16}),
        (PUMP, {"desired_mw": 8}),
    ],
)
def test_a_must_that_the_grid_cannot_carry_is_set_aside(registered, bid, model):
    usual, case = market(CHEAP, registered), market(CHEAP, replace(registered, **bid))
    found = isolated(case, usual, model=model)
    assert named(found) == {("BID_SET_ASIDE", "big")}
    assert_clears_as(found, usual)


def test_a_must_run_bid_cannot_lever_another_offer_past_the_floor():
    # Its MW moves the voltage at c twice as far as one at b does, so it costs twice the offer.
    keen = Generator(id="keen", bus="b", p_max_mw=2, cost_linear=-400)
    usual, case = market(keen, FIXED), market(keen, replace(FIXED, p_min_mw=1.5))
    assert plain(case).quality() is Quality.GOOD and plain(case).prices.price_p.min() < -700
    found = isolated(case, usual)
    assert named(found) == {("BID_SET_ASIDE", "big")}
    assert found.clearing.prices.price_p.min() >= FLOOR
    assert_clears_as(found, usual)


def test_a_bid_for_load_cannot_lever_another_offer_past_the_cap():
    dear = Generator(id="dear", bus="b", p_max_mw=3, cost_linear=2000)
    usual, case = market(dear, PUMP), market(dear, replace(PUMP, desired_mw=2))
    assert plain(case).quality() is Quality.GOOD and plain(case).prices.price_p.max() > 3500
    assert_clears_as(isolated(case, usual), usual)


@pytest.mark.parametrize("price", [30, -499, -900])
def test_a_must_that_the_grid_can_carry_stands_at_any_wholesale_price(price):
    usual = market(CHEAP, PUMP, prices=[price] * 2)
    case = market(CHEAP, replace(PUMP, desired_mw=0.5), prices=[price] * 2)
    found = isolated(case, usual)
    assert not found.flags and found.case is case


def test_true_scarcity_is_blamed_on_no_bid():
    load = (0, 0, 4)
    case = market(replace(CHEAP, p_min_mw=0.1), load=load)
    found = isolated(case, market(CHEAP, load=load))
    assert not found.flags and found.clearing.quality() is Quality.SCARCITY


@pytest.mark.parametrize(
    "bad",
    [
        replace(BIG, p_min_mw=0.4, mvar_per_mw=0.33, q_max_mvar=0.12),
        # In kW and kVAr.
        replace(FIXED, p_min_mw=400),
        replace(PUMP, desired_mw=0.2, desired_mvar=100),
        replace(CELL, charge_max_mw=500, energy_max_mwh=900, energy_final_mwh=900),
    ],
)
def test_the_one_bad_registration_among_many_is_found_in_few_clearings(bad):
    sound = [replace(CHEAP, id=f"g{k}", p_max_mw=0.01, p_min_mw=1e-3) for k in range(63)]
    policy = Counting()
    found = isolated(market(*sound[:41], bad, *sound[41:]), policy=policy)
    assert named(found) == {("PARTICIPANT_SET_ASIDE", "big")}
    assert_clears_as(found, market(*sound))
    # The first two, and two for each halving.
    assert policy.clearings <= 2 + 2 * np.log2(len(sound) + 1)


def test_a_bad_bid_and_a_bad_row_are_found_among_sound_ones():
    units = [replace(CHEAP, id=f"g{k}", p_max_mw=0.02) for k in range(9)]
    bids = [replace(unit, p_min_mw=0.015) for unit in units]
    usual, right = market(*units, FIXED), market(*bids, FIXED)
    right.load[0, 1] *= 2.5
    case = replace(market(*bids, replace(FIXED, p_min_mw=5)), load=right.load.copy())
    case.load[1, 2] *= 1000
    found = isolated(case, usual)
    assert named(found) == {("BID_SET_ASIDE", "big"), ("FORECAST_SET_ASIDE", "bus c")}
    assert_clears_as(found, right)


def test_a_bad_registration_costs_a_bad_bid_only_its_must():
    bad = replace(FIXED, id="kw", p_min_mw=400)
    found = isolated(market(bad, replace(FIXED, p_min_mw=400)), market(bad, FIXED))
    assert named(found) == {("PARTICIPANT_SET_ASIDE", "kw"), ("BID_SET_ASIDE", "big")}
    assert_clears_as(found, market(FIXED))


def test_a_failure_that_no_input_causes_is_raised():
    with pytest.raises(ClearingError):
        isolated(market(CHEAP, PUMP, load=(0, 0, 500)))


@pytest.mark.parametrize(
    ("terms", "held_mwh", "p_mw", "reason"),
    [
        ({"energy_final_mwh": 3}, 1, -0.5, "big cannot reach 3 MWh in time"),
        ({"energy_max_mwh": 1}, 3, 0.5, "big cannot reach 1 MWh in time"),
    ],
)
def test_a_battery_goes_as_far_as_it_can_and_is_flagged(terms, held_mwh, p_mw, reason):
    cell = replace(CELL, charge_max_mw=0.5, discharge_max_mw=0.5, **terms)
    clearing = plain(market(cell, energy_mwh={"big": held_mwh}))
    assert clearing.dispatch.power[:, 0] == pytest.approx([p_mw] * 2, abs=1e-6)
    assert clearing.dispatch.energy_mwh[-1, 0] == pytest.approx(2, abs=1e-6)
    assert (clearing.quality(1), clearing.reason(1)) == (Quality.DEGRADED, reason)


def test_a_battery_gives_up_no_more_than_it_must_at_a_negative_price():
    lossy = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    cell = replace(CELL, charge_max_mw=1, discharge_max_mw=1, energy_max_mwh=1.99, **lossy)
    clearing = plain(market(cell, prices=[-20], energy_mwh={"big": 2}))
    assert clearing.quality() is Quality.GOOD
    assert clearing.dispatch.power[0, 0] == pytest.approx(0.01 * 0.95, abs=1e-6)
