from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest

from dlmp.grid.limits import Limit
from dlmp.grid.participants import CostStep, FlexibleLoad, Generator, Storage
from dlmp.market.case import ForecastErrors
from dlmp.market.chance import best_response
from dlmp.market.chance.policy import Lpv
from dlmp.market.chance.settings import ChanceSettings
from dlmp.market.network.models import Ac
from tests.support.feeder15 import OPTIMA, cleared
from tests.support.markets import injections, model_of, small_case, small_feeder

FIXED = {"participation": "fixed", "shares": {"der6": 0.45, "der11": 0.3}}
VARIANTS = {
    "generation": {"voltage_risk": "off"},
    "voltage": {},
    "flow": {"flow_risk": 0.1},
    "correlated": {"correlation": 0.1, "voltage_risk": 0.05},
    "fixed": FIXED | {"flow_risk": 0.2, "voltage_risk": 0.05},
}
every_variant = pytest.mark.parametrize("changes", VARIANTS.values(), ids=VARIANTS)


@every_variant
def test_lpv_is_the_derivative_of_cost_in_each_sigma(changes):
    columns = cleared(**changes).clearing.prices.extra
    for bus in (1, 7):
        step, sigma = 2e-4, columns["sigma_mw"][0, bus]
        up, down = (
            cleared(**changes, sigma_mw={str(bus): sigma + s}).clearing.cost for s in (step, -step)
        )
        assert columns["lpv"][0, bus] == pytest.approx((up - down) / (2 * step), abs=2e-3, rel=1e-3)


@pytest.mark.parametrize("name", ["ac", "socp", "circuit"])
def test_prices_and_their_parts_hold_the_margins_movement(name):
    """On a weak feeder, where a load deepens the margin of the one limit that binds."""
    unit = Generator(id="g", bus="b", p_max_mw=2, cost_linear=60, cost_quadratic=10)
    case = small_case([30], [unit], limits=(Limit("voltage", "c", 0.86),))
    model = model_of(name, small_feeder(8 + 6j), case)

    def clear(load=0, sigma=0):
        policy = Lpv(ChanceSettings(sigma_mw={"b": 0.05, "c": 0.15 + sigma}))
        return policy.clear(replace(case, load=case.load + np.array([0, 0, load])), model)

    def slope(**step):
        back = {key: -size for key, size in step.items()}
        return (clear(**step).cost - clear(**back).cost) / 2e-4

    clearing = clear()
    prices, net = clearing.prices, injections(case, clearing)
    assert not clearing.flags and prices.voltage[0, 2] > 30 and not prices.congestion.any()
    assert prices.price_p[0, 2] == pytest.approx(slope(load=1e-4), rel=1e-4)
    assert prices.price_q[0, 2] == pytest.approx(slope(load=1e-4j), rel=1e-4)
    assert prices.extra["lpv"][0, 2] == pytest.approx(slope(sigma=1e-4), rel=1e-4)
    # The movement is all in the voltage's part: the losses are those of a power flow.
    up, down = (model.solve(net - [0, 0, s], case.unmetered).values for s in (1e-4, -1e-4))
    lost = (up.substation - down.substation).real[0] / 2e-4 - 1
    assert prices.loss[0, 2] == pytest.approx(30 * lost, rel=1e-4)


def test_slopes_that_are_held_before_they_settle_are_flagged(monkeypatch):
    monkeypatch.setattr("dlmp.market.margin_slopes.MOST_UPDATES", 1)
    run = cleared()
    model = Ac(network=run.model.network, buses=run.model.buses, limits=run.model.limits)
    assert "the margins did not settle" in Lpv(run.settings).clear(run.case, model).reason()


def test_the_charges_add_up_to_the_margins_rent_and_twice_the_balancing_cost():
    """In VOLT-CC only voltage margins bind, and bus 6 has them on both sides."""
    run = cleared()
    columns, shares = run.clearing.prices.extra, np.array(OPTIMA["VOLT-CC"].shares)
    balancing = 0.20587233**2 * (np.array([400, 5, 5]) @ shares**2)
    # The rent is what a wider margin costs: the derivative in the logarithm of the quantile.
    z = NormalDist().inv_cdf(0.99)
    up, down = (
        cleared(voltage_risk=NormalDist().cdf(-z * f)).clearing.cost for f in (1.001, 0.999)
    )
    total = (up - down) / 0.002 + 2 * balancing
    assert columns["charge_variability"].sum() == pytest.approx(total, rel=1e-4)
    assert columns["charge_variability"] == pytest.approx(columns["sigma_mw"] * columns["lpv"])


def responses(case, clearing, settings):
    """(periods, generators, 2), from what is published alone."""
    prices, own = clearing.prices, clearing.dispatch.extra
    return np.array(
        [
            [
                best_response(
                    unit,
                    price_p=prices.price_p[t, case.buses.index(unit.bus)],
                    price_q=prices.price_q[t, case.buses.index(unit.bus)],
                    participation_price=own["participation_price"][t, index],
                    total_sigma_mw=prices.extra["total_sigma_mw"][t, 0],
                    total_reserve_mw=prices.extra["total_reserve_mw"][t, 0],
                    balancing_cost=settings.balancing_cost.get(unit.id),
                )
                for index, unit in enumerate(units)
            ]
            for t, units in enumerate(case.fleet(Generator).terms)
        ]
    )


@pytest.mark.parametrize(
    ("variant", "model"), [*((name, "lindistflow") for name in VARIANTS), ("flow", "ac")]
)
def test_each_generators_best_response_is_its_dispatch(variant, model):
    run = cleared(model, **VARIANTS[variant])
    found, dispatch = responses(run.case, run.clearing, run.settings), run.clearing.dispatch
    assert found[..., 0] == pytest.approx(dispatch.power.real, abs=1e-4)
    assert found[..., 1] == pytest.approx(dispatch.extra["participation"], abs=2e-4)


def test_one_balancing_price_for_all_is_no_equilibrium_under_voltage_risks():
    run = cleared()
    uncorrected = run.clearing.prices.extra["balancing_price"][:, :2]
    dispatch = replace(run.clearing.dispatch, extra={"participation_price": uncorrected})
    found = responses(run.case, replace(run.clearing, dispatch=dispatch), run.settings)
    assert found[..., 1].sum() > 1.5


@pytest.mark.parametrize("name", ["circuit", "lindistflow"])
@pytest.mark.parametrize("seed", range(2))
def test_prices_hold_over_a_horizon_with_learnt_errors_and_every_kind_of_unit(name, seed):
    random = np.random.default_rng(seed)
    units = [
        Generator(id="g", bus="c", p_max_mw=0.6, cost_linear=30, cost_quadratic=20),
        Generator(
            id="h",
            bus="b",
            p_max_mw=0.5,
            q_max_mvar=0.1,
            mvar_per_mw=0.3,
            cost_linear=25,
            cost_quadratic=random.uniform(10, 40),
        ),
        Storage(id="s", bus="c", charge_max_mw=0.05, discharge_max_mw=0.05, energy_max_mwh=0.1),
        FlexibleLoad(id="f", bus="b", p_max_mw=0.1, desired_mw=0.03),
    ]
    mixing = random.normal(0, 0.012, (3, 4)) + 1j * random.normal(0, 0.01, (3, 4))
    samples, growth = random.standard_normal((50, 3)) @ mixing, np.array([1, 1.3, 1.5])
    limits = (Limit("line_p", "ab", -0.6, 0.6), Limit("voltage", "c", 0.99))
    case = small_case(random.uniform(15, 45, 3), units, limits=limits)
    model = model_of(name, small_feeder(), case)
    settings = ChanceSettings(
        participation="optimised",
        substation_balancing_cost=100,
        balancing_cost={"g": 300, "h": 200},
    )

    def clear(scale=1):
        scaled = samples.real * np.real(scale) + 1j * samples.imag * (1 + np.imag(scale))
        return Lpv(settings).clear(replace(case, errors=ForecastErrors(scaled, growth)), model)

    clearing = clear()
    found, dispatch = responses(case, clearing, settings), clearing.dispatch
    assert found[..., 0] == pytest.approx(dispatch.power.real[:, :2], abs=1e-4)
    assert found[..., 1] == pytest.approx(dispatch.extra["participation"][:, :2], abs=2e-3)
    columns, step = clearing.prices.extra, 0.01 * np.eye(4)[2]
    for turn, sigma, price in ((1, "sigma_mw", "lpv"), (1j, "sigma_mvar", "lpv_q")):
        slope = (clear(1 + turn * step).cost - clear(1 - turn * step).cost) / 0.02
        assert columns[sigma][:, 2] @ columns[price][:, 2] == pytest.approx(slope, 0.01, abs=1e-4)


@pytest.mark.parametrize(
    ("price", "paid", "expected"),
    [
        (14, 0.1, "free"),
        (20, 2.0, "upper"),
        (9, 1.0, "lower"),
        (15, 30, "both"),
        (20, 0.1, "none"),
    ],
)
def test_the_best_response_is_the_papers_closed_form(price, paid, expected):
    unit = Generator(id="g", bus="a", p_max_mw=0.8, cost_linear=10, cost_quadratic=5)
    a, b, s, z = 1.0, 0.1, 0.3, 1.645
    upper = (z * s * (0.8 + a - b * price) + paid * b) / (s**2 * (1 + z**2))
    lower = (paid * b - z * s * (a - b * price)) / (s**2 * (1 + z**2))
    closed = {
        "free": (price * b - a, paid * b / s**2),
        "upper": (0.8 - z * s * upper, upper),
        "lower": (z * s * lower, lower),
        "both": (0.4, 0.4 / (z * s)),
        "none": (0.8, 0),
    }
    found = best_response(
        unit, price_p=price, participation_price=paid, total_sigma_mw=s, total_reserve_mw=z * s
    )
    assert found == pytest.approx(closed[expected], abs=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_no_choice_beats_the_best_response_to_a_stepwise_offer(seed):
    random = np.random.default_rng(seed)
    curve, price, paid = random.choice([0, 8]), random.uniform(5, 45), random.uniform(0, 5)
    steps = (CostStep(0.3, 20), CostStep(0.6, 30))
    unit = Generator(
        id="g", bus="a", p_max_mw=1, cost_linear=10, cost_quadratic=curve, cost_steps=steps
    )

    def profit(p, share):
        cost = 10 * (p + np.maximum(p - 0.3, 0) + np.maximum(p - 0.6, 0))
        return price * p + paid * share - cost - curve * (p**2 + (0.3 * share) ** 2)

    p, share = best_response(
        unit, price_p=price, participation_price=paid, total_sigma_mw=0.3, total_reserve_mw=0.6
    )
    outputs, shares = np.meshgrid(*[np.linspace(0, 1, 201)] * 2)
    allowed = abs(outputs - 0.5) <= 0.5 - 0.6 * shares
    assert abs(p - 0.5) <= 0.5 - 0.6 * share + 1e-12
    assert profit(p, share) >= profit(outputs, shares)[allowed].max() - 1e-9
