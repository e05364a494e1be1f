"""Errors are drawn, the generators follow their shares, and the model's power flow is solved."""

from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.errors import ClearingError, InputError
from dlmp.common.flags import Quality
from dlmp.grid.limits import Limit
from dlmp.grid.participants import Generator
from dlmp.market.case import ForecastErrors
from dlmp.market.chance import policy
from dlmp.market.chance.policy import Lpv
from dlmp.market.chance.settings import ChanceSettings
from tests.support.feeder15 import cleared
from tests.support.markets import clear, injections, model_of, small_case, small_feeder

ENGINE = Generator(id="engine", bus="c", p_max_mw=1, cost_linear=40, cost_quadratic=10)
LINE = Limit("line_p", "ab", -0.8, 0.8)
every_model = pytest.mark.parametrize("name", ["circuit", "ac", "socp", "lindistflow"])


def outcomes(case, model, clearing, errors, period=0):
    """`errors` is (draws, buses + 1). Gives the grid's quantities and the generators' output."""
    swing = (
        errors.real.sum(axis=1, keepdims=True) * clearing.dispatch.extra["participation"][period]
    )
    net = injections(case, clearing)[period] - errors[:, :-1]
    for unit, own in zip(case.participants[0], swing.T, strict=True):
        net[:, case.buses.index(unit.bus)] += own * (1 + 1j * (unit.mvar_per_mw or 0))
    values = model.solve(net, case.unmetered[period] + errors[:, -1]).values
    return values, clearing.dispatch.power[period].real + swing


def normal(count, *shape):
    return np.random.default_rng(0).standard_normal((count, *shape))


def near(risk, count):
    return pytest.approx(risk, abs=3.5 * np.sqrt(risk * (1 - risk) / count))


def small(name, limits=(LINE,), unit=ENGINE, prices=(20,), errors=None, **settings):
    case = small_case(prices, [unit], limits=limits, errors=errors)
    model = model_of(name, small_feeder(), case)
    return case, model, Lpv(ChanceSettings(**settings)).clear(case, model)


def test_the_papers_binding_limits_fail_at_their_risks():
    run, count = cleared(flow_risk=0.1), 8000
    errors = normal(count, 16) * np.append(0.2 * abs(run.case.load[0].real), 0) + 0j
    values, output = outcomes(run.case, run.model, run.clearing, errors)
    grid, binding = run.clearing.grid, set()
    for limit, shadow in zip(grid.limits, grid.shadow_price[0], strict=True):
        if limit.kind == "voltage":
            value, risk = values.voltage[:, run.case.buses.index(limit.element)], 0.01
        else:
            flow = values.flow[:, run.model.lines.index(limit.element)]
            value, risk = (flow * np.exp(-1j * np.radians(limit.degrees))).real, 0.1
        rate = max((value > limit.upper).mean(), (value < limit.lower).mean())
        assert rate < risk or rate == near(risk, count)
        if abs(shadow) > 1e-3:
            assert rate == near(risk, count)
            binding.add(limit.kind)
    assert binding == {"voltage", "line_p"}
    assert (output < 0).mean(axis=0).tolist() == [near(0.05, count)] * 2


@every_model
@pytest.mark.parametrize("balancing", [{"shares": {"engine": 0.4}}, None])
def test_learnt_errors_set_the_margins_on_every_model(name, balancing):
    """They are correlated, partly reactive, and twice as large in the second period."""
    mixing = 0.02 * np.array([[0, 1, 0.5 + 0.4j, 0], [0, 1j, 1, 0]])
    samples, limit = normal(1500, 2) @ mixing, Limit("voltage", "c", 0.982)
    optimised = {"participation": "optimised", "substation_balancing_cost": 50}
    case, model, clearing = small(
        name,
        limits=(limit,),
        unit=replace(ENGINE, q_min_mvar=-1, q_max_mvar=1, mvar_per_mw=0.3),
        prices=(20, 25),
        errors=ForecastErrors(samples, np.array([1.0, 2.0])),
        voltage_risk=0.1,
        **optimised if balancing is None else balancing,
    )
    values, _ = outcomes(case, model, clearing, 2 * samples, period=1)
    assert clearing.quality(1) == Quality.GOOD
    assert (values.voltage[:, 2] < 0.982).mean() == near(0.1, 1500)


@pytest.mark.parametrize("name", ["circuit", "ac"])
def test_unmetered_errors_count_where_that_load_is(name):
    case = small_case([20], [ENGINE], limits=(LINE,))
    model = model_of(name, small_feeder(), case)
    if name == "circuit":
        model = replace(model, share=np.array([0, 0.5, 0.5, 0j]))
    else:
        model = replace(model, buses=("a", "c"))
        case = replace(case, buses=("a", "c"), load=case.load[:, [0, 2]])
    case = replace(case, unmetered=np.array([0.4 + 0j]))
    clearing = Lpv(ChanceSettings(sigma_mw={"unmetered": 0.05})).clear(case, model)
    assert clearing.grid.value[0, 0] == pytest.approx(0.8 - 1.645 * 0.05, abs=4e-3)


@pytest.mark.parametrize("name", ["circuit", "lindistflow"])
@pytest.mark.parametrize("participation", ["fixed", "optimised"])
def test_the_upstream_voltage_adds_to_a_voltage_margin_and_to_no_buss_charge(name, participation):
    def run(sigma):
        settings = {
            "sigma_mw": {"b": sigma},
            "voltage_sigma_pu": 1e-3,
            "balancing_cost": {"engine": 1e6},
        }
        return small(
            name, (Limit("voltage", "c", 0.984),), participation=participation, **settings
        )[2]

    clearing = run(0.1)
    # A MW at bus b moves the voltage by a hundredth.
    assert clearing.grid.value[0, 0] - 0.984 == pytest.approx(1.645 * 2**0.5 * 1e-3, rel=0.03)
    slope = (run(0.101).cost - run(0.099).cost) / 0.002
    assert clearing.prices.extra["lpv"][0, 1] == pytest.approx(slope, rel=0.02)


def test_distribution_free_margins_hold_for_the_worst_errors_and_gaussian_ones_do_not():
    # A rare surge of three standard deviations, which is as likely as that can be.
    errors = np.zeros((100, 4), complex)
    errors[:, 1] = 0.02 * np.repeat([3, -1 / 3], [10, 90])
    rates = {}
    for margins in ("gaussian", "distribution-free"):
        case, model, clearing = small("lindistflow", sigma_mw={"b": 0.02}, margins=margins)
        rates[margins] = (outcomes(case, model, clearing, errors)[0].flow.real > 0.8).mean()
    assert rates == {"gaussian": 0.1, "distribution-free": 0}
    assert clearing.grid.value[0, 0] == pytest.approx(0.8 - 0.02 * np.sqrt(19), abs=1e-6)


def test_a_covariance_is_the_same_however_it_is_given():
    matrix = [[0.03**2, 0.5 * 0.03 * 0.02], [0.5 * 0.03 * 0.02, 0.02**2]]
    rows = np.sqrt(2) * np.linalg.cholesky(matrix).T
    ways = [
        {"covariance": {"buses": ["c", "b"], "mw2": matrix}},
        {"sigma_mw": {"c": 0.03}, "sigma_share": 0.04, "correlation": 0.5},
        {"errors": ForecastErrors(np.pad(rows[:, ::-1], ((0, 0), (1, 1))) + 0j, np.ones(1))},
    ]
    first, *others = (small("lindistflow", **way)[2] for way in ways)
    assert first.grid.value[0, 0] == pytest.approx(0.8 - 1.644854 * np.sum(matrix) ** 0.5)
    for other in others:
        assert other.cost == pytest.approx(first.cost)
        assert other.prices.extra["lpv"][0, 1:] == pytest.approx(first.prices.extra["lpv"][0, 1:])


@pytest.mark.parametrize(
    ("participation", "solvers"), [("fixed", {"osqp", "warm start"}), ("optimised", {"clarabel"})]
)
def test_fixed_shares_need_no_cones(participation, solvers, monkeypatch):
    solved, solve = [], policy.solve_alone
    monkeypatch.setattr(policy, "solve_alone", lambda *a: solved.append(solve(*a)) or solved[-1])
    small("circuit", sigma_share=0.05, participation=participation)
    assert solved[0][1].solver in solvers


@every_model
@pytest.mark.parametrize("participation", ["fixed", "optimised"])
def test_with_no_errors_the_clearing_is_the_deterministic_one(name, participation):
    case, model, certain = small(name, sigma_share=0, participation=participation)
    unknown = small(name, participation=participation)[2]
    for clearing in (certain, unknown):
        assert clearing.prices.price_p == pytest.approx(clear(case, model).prices.price_p, abs=2e-3)
        assert not clearing.dispatch.extra["payment_balancing"].any()
        assert not clearing.prices.extra["charge_variability"].any()
    assert certain.quality() == Quality.GOOD and np.isfinite(certain.prices.extra["lpv"]).all()
    assert unknown.quality() == Quality.DEGRADED and "no forecast errors" in unknown.reason()
    assert np.isnan(unknown.prices.extra["lpv"]).all()
    assert unknown.prices.extra.keys() == certain.prices.extra.keys()


@every_model
def test_errors_wider_than_a_limit_are_a_scarcity(name):
    clearing = small(name, unit=replace(ENGINE, p_max_mw=2), sigma_mw={"b": 0.6})[2]
    assert clearing.quality() == Quality.SCARCITY and "line ab" in clearing.reason()


def test_a_share_that_a_generator_cannot_hold_passes_to_the_substation():
    unit = replace(ENGINE, p_max_mw=0.1)
    clearing = small("circuit", (), unit, sigma_mw={"b": 0.1}, shares={"engine": 0.9})[2]
    assert clearing.dispatch.extra["participation"] == pytest.approx(0.1 / (2 * 0.1644854))
    assert clearing.dispatch.power.real == pytest.approx(0.05, abs=1e-6)
    assert clearing.quality() == Quality.DEGRADED and "engine" in clearing.reason()


def test_an_island_is_balanced_by_its_generators_alone():
    units = [replace(ENGINE, bus="a", q_max_mvar=1), replace(ENGINE, id="two", cost_quadratic=30)]
    case = small_case([0], units, upstream=False)
    model = model_of("lindistflow", small_feeder(), case)
    optimised = Lpv(ChanceSettings(sigma_share=0.1, participation="optimised"))
    shares = optimised.clear(case, model).dispatch.extra["participation"]
    assert shares[0] == pytest.approx([0.75, 0.25], abs=1e-5)
    with pytest.raises(InputError, match="nothing lies upstream"):
        Lpv(ChanceSettings(sigma_share=0.1)).clear(case, model)
    with pytest.raises(ClearingError, match="too narrow"):
        Lpv(ChanceSettings(sigma_share=2, participation="optimised")).clear(case, model)
