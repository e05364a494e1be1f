"""Against general solvers, on the constraints as the paper writes them."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp

from dlmp.common.flags import Quality
from dlmp.grid.limits import Limit
from dlmp.grid.participants import Generator
from dlmp.market.ev import plan_charging
from dlmp.market.ev.cheapest import cheapest
from dlmp.market.ev.policy import EvTariff
from tests.support.fleets import fleet, settings_of, survey, unlike_fleets
from tests.support.markets import START, model_of, small_case, small_feeder

pytestmark = pytest.mark.slow

MIDNIGHT, HOUR = START.replace(hour=0), timedelta(hours=1)
HOURS = np.arange(24)


def as_in_the_paper(settings, own):
    """For each pattern and hour: the most power, and the least and most taken so far."""
    car, patterns = settings.vehicle_of(own), settings.driving_of(own).patterns
    leave, back, km = np.array([(p.leave_hour, p.return_hour, p.km) for p in patterns]).T[..., None]
    driven = km * car.kwh_per_km * np.clip((HOURS + 1 - leave) / (back - leave), 0, 1)
    low, high = (
        ((share - own.soc_initial) * car.battery_kwh + driven) / car.charge_efficiency
        for share in (car.soc_min, car.soc_max)
    )
    cap = car.charge_max_kw * ((leave >= HOURS + 1) | (back <= HOURS))
    return cap, low, high, np.array([p.probability for p in patterns])


def failure(settings, plan):
    own = next(own for own in settings.fleet if own.id == plan.fleet)
    cap, low, high, probability = as_in_the_paper(settings, own)
    total = plan.power_kw.cumsum()
    beyond = np.maximum(plan.power_kw - cap, np.maximum(low - total, total - high))
    return probability @ (beyond > 4e-3).any(axis=1)


def big_m(settings, price, room_kw):
    """The paper's program with one binary for each vehicle and pattern, less the tiny square."""
    blocks, costs, integers, tops = [], [], [], []
    for own in (each for each in settings.fleet for _ in range(each.vehicles)):
        cap, low, high, probability = as_in_the_paper(settings, own)
        count = len(cap)
        power, total = (np.tile(m, (count, 1)) for m in (np.eye(24), np.tri(24)))
        drop = np.repeat(np.eye(count), 24, axis=0) * 300
        rows = [
            [power, -drop],
            [-total, -drop],
            [total, -drop],
            [np.zeros((1, 24)), probability[None]],
        ]
        blocks.append(np.block(rows))
        tops += [cap.ravel(), -low.ravel(), high.ravel(), [settings.risk_of(own)]]
        costs.append(np.append(price / 1e3, np.zeros(count)))
        integers.append(np.repeat([0, 1], [24, count]))
    shared = np.hstack([np.eye(24, block.shape[1]) for block in blocks])
    rows = LinearConstraint(
        np.vstack([block_diag(*blocks), shared]), ub=np.concatenate([*tops, [room_kw] * 24])
    )
    integer = np.concatenate(integers)
    result = milp(
        np.concatenate(costs),
        constraints=rows,
        integrality=integer,
        bounds=Bounds(0, np.where(integer, 1, np.inf)),
        options={"mip_rel_gap": 1e-7},
    )
    return result.fun


def night(settings, price, name="lindistflow", room_mw=np.inf, units=()):
    limits = (Limit("line_p", "ab", -room_mw, room_mw),) if np.isfinite(room_mw) else ()
    case = replace(small_case(price, units, load=(0, 0, 0), limits=limits), start=MIDNIGHT)
    return EvTariff(settings).plan(case, model_of(name, small_feeder(), case))


@pytest.mark.parametrize("seed", range(4))
def test_the_cheapest_plan_within_bounds_is_that_of_a_general_solver(seed):
    import cvxpy as cp

    random = np.random.default_rng(seed)
    cap = random.choice([0, 5, 10.0], (8, 12))
    path = (cap * random.random(cap.shape)).cumsum(axis=1)
    most = cap.cumsum(axis=1)
    low = np.maximum.accumulate(np.maximum(path - random.exponential(6, cap.shape), 0), axis=1)
    low = most + np.maximum.accumulate((low - most)[:, ::-1], axis=1)[:, ::-1]
    high = np.minimum.accumulate((path + random.exponential(6, cap.shape))[:, ::-1], axis=1)[
        :, ::-1
    ]
    price, slope = random.normal(3, 8, cap.shape).round(), [0.05, 2][seed % 2]
    x = cp.Variable(cap.shape, nonneg=True)
    cost = cp.sum(cp.multiply(price, x)) + slope * cp.sum_squares(x) / 2
    total = cp.cumsum(x, axis=1)
    cp.Problem(cp.Minimize(cost), [x <= cap, total >= low, total <= high]).solve(
        "CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-12
    )
    assert cheapest(price, slope, cap, low, high) == pytest.approx(x.value, abs=1e-3)


@pytest.mark.parametrize("seed", [2, 3])
def test_an_aggregators_plan_is_the_optimum_of_the_papers_program_for_60_patterns(seed):
    """Some prices are negative, so that a full battery binds too."""
    own = fleet(vehicles=1, soc_initial=0.3)
    settings = settings_of(survey(60, seed), [own], risk=0.1, price_sensitivity=1e-4)
    price = np.random.default_rng(seed).normal([25, 5][seed % 2], 10, 24)
    (plan,) = plan_charging(settings, "A", {"c": price}, MIDNIGHT, HOUR)
    assert price @ plan.power_kw / 1e3 == pytest.approx(big_m(settings, price, np.inf), abs=1e-4)
    assert plan.failure_probability == pytest.approx(failure(settings, plan))
    assert plan.failure_probability <= 0.1


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_the_true_optimum_of_a_congested_feeder_lies_within_the_reported_gap(seed):
    settings = unlike_fleets("bc", 12, 3, seed)
    small = tuple(
        f.model_copy(update={"vehicles": 1 + k % 2, "risk": 0.25})
        for k, f in enumerate(settings.fleet)
    )
    settings = settings.model_copy(update={"fleet": small, "price_sensitivity": 1e-4})
    price = np.abs(HOURS - 6.5) * 3 + np.random.default_rng(seed).uniform(10, 20, 24)
    clearing, plans = night(settings, price, room_mw=0.012)
    best, gap = big_m(settings, price, 12), clearing.figures["optimality_gap"]
    assert best > big_m(settings, price, np.inf) + 1e-3 and clearing.quality() != Quality.SCARCITY
    assert clearing.cost - gap - 1e-4 <= best <= clearing.cost + 1e-6
    assert clearing.cost <= best * 1.01
    assert all(failure(settings, plan) <= 0.25 for plan in plans)


def test_a_search_that_is_cut_short_says_how_much_it_may_have_missed():
    settings = settings_of(survey(200), [fleet(soc_initial=0.25)], risk=0.1)
    price = 40.0 - HOURS
    full = night(settings, price)[0]
    short, (plan,) = night(settings.model_copy(update={"max_sets": 3}), price)
    assert full.figures["optimality_gap"] < 1e-6 and full.quality() == Quality.GOOD
    assert 0.1 < short.cost - full.cost <= short.figures["optimality_gap"]
    assert "may cost up to" in short.reason() and failure(settings, plan) <= 0.1


@pytest.mark.parametrize("name", ["circuit", "ac", "socp"])
def test_unlike_fleets_share_any_grid_with_a_generator(name):
    settings = unlike_fleets("bc", 50, 6)
    engine = Generator(id="engine", bus="c", p_max_mw=0.05, cost_linear=25, cost_quadratic=100)
    clearing, plans = night(settings, 20 + abs(HOURS - 3.0) * 3, name, 0.2, [engine])
    assert clearing.grid.value.max() == pytest.approx(0.2, abs=1e-5)
    assert clearing.prices.loss.max() > 0.01 and clearing.dispatch.power[:, 0].real.max() > 0.01
    assert clearing.figures["optimality_gap"] < 1e-3 * clearing.cost
    for index, own in enumerate(settings.fleet, start=1):
        mine = [plan for plan in plans if plan.fleet == own.id]
        total = sum(plan.vehicles * plan.power_kw for plan in mine) / 1e3
        assert sum(plan.vehicles for plan in mine) == own.vehicles
        assert -clearing.dispatch.power[:, index].real == pytest.approx(total, abs=1e-6)
        worst = max(failure(settings, plan) for plan in mine)
        assert clearing.dispatch.extra["failure_probability"][0, index] == pytest.approx(worst)
        assert worst <= own.risk
