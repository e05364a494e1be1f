"""A learnt model may find a limit hopeless only because the unit that relieves it has not moved."""

from dataclasses import replace
from datetime import timedelta

import pytest

from dlmp.engine.assessment import reproduce
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.study import study33
from tests.support.scenarios import closed_loop, with_horizon, with_table


@pytest.fixture(scope="module")
def short_of_relief():
    study = study33(partial=True, storage=False, flexible=False, switching=False)
    units = tuple(replace(unit, p_max_mw=0.1) for unit in study.config.generator)
    config = study.config.model_copy(update={"generator": units})
    scenario = with_horizon(replace(study, config=config), 2)
    return scenario.config, [step.result for step in closed_loop(scenario, 30)[0]]


def test_a_young_model_dispatches_all_relief_but_prices_the_breach_at_the_dearest_offer(
    short_of_relief,
):
    clearing = short_of_relief[1][0].clearing
    assert clearing.quality() == "scarcity"
    assert "p_max_mw of line 6-7" in clearing.reason()
    # der33 asks 45 + 2 * 4.5 * 0.1 for its last megawatt-hour.
    assert "a breach is priced at 45.9" in clearing.reason()
    assert clearing.prices.price_p[0].max() < 300
    dispatch = dict(zip(clearing.dispatch.participants, clearing.dispatch.power[0], strict=True))
    assert [dispatch[name].real for name in ("der7", "der12", "der18")] == pytest.approx([0.1] * 3)


def test_scarcity_that_outlasts_the_relief_is_priced_in_full(short_of_relief):
    clearing = short_of_relief[1][1].clearing
    assert clearing.quality() == "scarcity"
    assert "not sure" not in clearing.reason()
    assert clearing.prices.price_p[0].max() > 10_000


def test_both_are_reproduced_from_their_inputs(short_of_relief):
    config, results = short_of_relief
    for result in results:
        again = reproduce(config, result.case, result.assessment)
        assert again.prices.price_p == pytest.approx(result.clearing.prices.price_p)
        assert again.dispatch.power == pytest.approx(result.clearing.dispatch.power, abs=1e-6)


def test_a_line_that_only_some_draws_load_leaves_standard_errors_of_the_prices_order():
    scenario = random_scenario(
        4154, 350, metered=100, loops=5, levels=3, changes={timedelta(0): "switching"}
    )
    scenario = with_table(with_horizon(scenario, 1), "estimator", refused_error=1e9)
    prices = closed_loop(scenario, 15)[0][0].result.clearing.prices
    assert 0 < prices.extra["price_p_se"].max() < 10 * prices.price_p.max()
