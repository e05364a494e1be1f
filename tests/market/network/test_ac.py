"""`ac` against PYPOWER and IPOPT."""

from dataclasses import replace

import numpy as np
import pytest

import dlmp
from dlmp.common.errors import ClearingError
from dlmp.grid.limits import Limit
from dlmp.grid.participants import Generator
from dlmp.market.network import exact
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.scenario import DAILY_PRICE, Profile
from tests.support.markets import both_prices, clear, model_of, small_case, small_feeder
from tests.support.matpower import by_bus, published, their_flow, their_optimum, write_case
from tests.support.opf import optimum

pytestmark = pytest.mark.slow

pytestmark = pytest.mark.filterwarnings("ignore:::pypower")


@pytest.mark.parametrize("size", [1, 1e-2, 1e-3, 2e-4])
def test_a_slight_overload_is_priced_however_small_the_line(size):
    feeder = small_feeder((1 + 1j) / size)
    unit = Generator(id="g", bus="c", p_max_mw=size, cost_linear=60)
    case = small_case([40], [unit], size * np.array([0, 0.5, 0.5]))
    free = replace(case, limits=(Limit("line_p", "ab", -9, 9),))
    limit = 0.9995 * clear(free, model_of("ac", feeder, free)).grid.value[0, -1]
    case = replace(case, limits=(Limit("line_p", "ab", -limit, limit),))
    assert clear(case, model_of("ac", feeder, case)).prices.price_p[0, 2] == pytest.approx(60)


def shifted():
    """A phase shifter in a loop, a conductance, an open line, an idle unit and odd numbering."""
    case = published("case14")
    case["branch"][7, 9], case["branch"][5, 10], case["gen"][3, 7] = 4, 0, 0
    case["bus"][8, 4] = 3
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table][:, columns] = 150 - 10 * case[table][:, columns]
    return case


def two_slacks():
    case = published("case9")
    case["bus"][1, [1, 8]] = 3, 3.0
    return case


CASES = {"shifted": shifted, "two_slacks": two_slacks}


def case_named(name):
    return CASES[name]() if name in CASES else published(name)


@pytest.mark.parametrize("name", ["case14", "case300", "shifted", "two_slacks"])
def test_the_power_flow_is_pypowers(name, tmp_path):
    case = case_named(name)
    ours, theirs = dlmp.power_flow(write_case(case, tmp_path / "c.m")), their_flow(case)
    np.testing.assert_allclose(by_bus(ours, theirs).v_pu, theirs["bus"][:, 7], atol=1e-8)
    np.testing.assert_allclose(by_bus(ours, theirs).angle_degrees, theirs["bus"][:, 8], atol=1e-6)
    assert ours.attrs["loss_mw"] == pytest.approx(theirs["branch"][:, [13, 15]].sum())


@pytest.mark.parametrize("name", ["case6ww", "case30", "case24_ieee_rts", "case57", *CASES])
def test_prices_are_pypowers(name, tmp_path):
    case = case_named(name)
    clearing, theirs = dlmp.clear(write_case(case, tmp_path / "c.m")), their_optimum(case)
    ours = by_bus(clearing.price_table(), theirs)
    np.testing.assert_allclose(ours[["price_p", "price_q"]], theirs["bus"][:, 13:15], atol=1e-3)
    assert 4 * clearing.cost == pytest.approx(theirs["f"], rel=1e-6)
    assert not clearing.flags


def test_negative_prices_in_a_mesh_are_finite_differences_at_no_worse_an_optimum(tmp_path):
    """Losses then earn, so there are several local optima."""
    case = published("case9")
    case["gencost"][:, 5] -= 40
    clearing = dlmp.clear(write_case(case, tmp_path / "c.m"))
    assert 4 * clearing.cost <= their_optimum(case)["f"]
    case["bus"][4, 2] += 0.01
    rise = 4 * (dlmp.clear(write_case(case, tmp_path / "c.m")).cost - clearing.cost) / 0.01
    assert rise < -10
    assert clearing.prices.price_p[0, 4] == pytest.approx(rise, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "cost"), [("case9Q", 5301.10), ("case30pwl", 5835.07), ("case300", 719725.10)]
)
def test_costs_are_matpowers(name, cost, tmp_path):
    """Reactive and piecewise costs, which PYPOWER cannot solve, and its largest case."""
    clearing = dlmp.clear(write_case(published(name), tmp_path / "c.m"))
    assert 4 * clearing.cost == pytest.approx(cost, rel=2e-6)


@pytest.mark.parametrize("seed", range(10, 16))
def test_feeders_with_charging_taps_and_shifts_at_any_sign_of_price(seed):
    world = random_scenario(seed, 30, loops=seed % 3 * 2, levels=2)
    prices = tuple(price - 40 * (seed % 2) for price in DAILY_PRICE.values)
    world = replace(world, price_profile=Profile(prices))
    case = world.case(world.start, 2)
    clearing = clear(case, model_of("ac", world.feeder, case))
    np.testing.assert_allclose(
        both_prices(clearing), optimum(world, world.start, 2).price, atol=5e-4
    )


@pytest.mark.parametrize("name", ["ac", "socp", "lindistflow"])
@pytest.mark.parametrize("kind", ["line_s", "line_i"])
def test_a_rating_holds_at_the_end_that_sends_in_reverse_flow(name, kind):
    unit = Generator(id="g", bus="c", p_max_mw=5, cost_linear=5)
    limits = tuple(Limit(kind, "bc", upper=1, far_end=far) for far in (False, True))
    case = small_case([20], [unit], load=(0, 0, 0.6j), limits=limits)
    model = model_of(name, small_feeder(), case)
    clearing = clear(case, model)
    sent = clearing.dispatch.power[0, 0] - 0.6j
    voltage = model.solve(np.array([[0, 0, sent]]), case.unmetered).values.voltage[0]
    # Without losses the power is the same at both ends, and so the current is not.
    lowest = voltage[1:].min() if name == "lindistflow" else voltage[2]
    assert abs(sent) / (lowest if kind == "line_i" else 1) == pytest.approx(1, abs=1e-5)
    assert clearing.prices.price_p[0, 2] == pytest.approx(5, abs=1e-3)
    assert clearing.prices.congestion[0, 2] < -13


def test_an_angle_limit_binds_where_the_power_flow_says(tmp_path):
    case = published("case9")
    case["branch"][6, 11:13] = -3, 3
    clearing = dlmp.clear(write_case(case, tmp_path / "c.m"))
    limits = clearing.limit_table()
    case["gen"][:, 1] = clearing.dispatch.power[0].real
    case["gen"][:, 5] = limits[limits.kind == "voltage"].value[:3]
    angles = their_flow(case)["bus"][:, 8]
    assert angles[7] - angles[1] == pytest.approx(-3, abs=1e-3)
    assert limits[limits.kind == "angle"].shadow_price.item() < -100


def test_a_dispatch_that_the_power_flow_contradicts_is_refused(monkeypatch):
    monkeypatch.setattr(exact, "POWER_TOLERANCE", 1e3)
    monkeypatch.setattr(exact, "PRICE_TOLERANCE", 1e3)
    case = small_case([20], load=(0, 1, 2))
    with pytest.raises(ClearingError, match="power flow of the dispatch differs"):
        clear(case, model_of("ac", small_feeder(), case))


@pytest.mark.parametrize(
    ("column", "value", "named"), [(8, 50, "p_max_mw of the generators"), (9, 200, "p_min_mw of")]
)
def test_too_little_or_too_much_generation_is_named(column, value, named, tmp_path):
    case = published("case9")
    case["gen"][:, column], case["branch"][:, 5] = value, 0
    clearing = dlmp.clear(write_case(case, tmp_path / "c.m"))
    assert clearing.quality() == "scarcity"
    assert named in clearing.reason()
