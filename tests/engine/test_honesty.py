"""Standard errors, restraint, probing and the market's own forecasts."""

import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.common.times import to_ns
from dlmp.engine.assessment import reproduce
from dlmp.engine.pipeline import Pipeline
from dlmp.estimators.phasor import PhasorEstimator
from dlmp.market.deterministic import Deterministic
from dlmp.market.price_errors import price_errors
from dlmp.simulators.loop import Loop
from dlmp.simulators.noise import Jitter, Meters
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from tests.support.opf import optimum
from tests.support.scenarios import (
    closed_loop,
    error_percent,
    samples,
    white_jitter,
    with_horizon,
    with_table,
)

pytestmark = pytest.mark.slow


def study(**choices):
    kinds = {"partial": True, "storage": False, "flexible": False, "switching": False}
    return with_horizon(study33(**kinds | choices), 2)


def tied(scenario):
    units = tuple(replace(unit, mvar_per_mw=0.1) for unit in scenario.config.generator)
    return replace(scenario, config=scenario.config.model_copy(update={"generator": units}))


def test_a_tied_power_factor_survives_probing_and_restraint():
    scenario = with_table(tied(study()), "estimator", probe_mvar=0.01, move_error_pu=1e-5)
    dispatch = closed_loop(scenario, 15)[0][0].result.clearing.dispatch
    assert "probe_mvar" not in dispatch.extra
    assert dispatch.power.size
    assert dispatch.power.imag == pytest.approx(0.1 * dispatch.power.real, abs=1e-6)


def test_forecasts_in_other_units_are_flagged():
    scenario, duration = study(), timedelta(minutes=15)
    pipeline = Pipeline(scenario.config, scenario.schedule(duration))
    for name, power in scenario.forecast(scenario.period_starts(scenario.start, 1)).items():
        pipeline.schedule.set_forecasts(name, {scenario.start: power[0] / 4})
    assert (
        "check the units"
        in next(Loop(scenario, duration, pipeline).steps()).result.clearing.reason()
    )


def test_a_first_unmetered_forecast_far_from_the_level_is_used_and_flagged():
    scenario, duration = study(), timedelta(minutes=15)
    pipeline = Pipeline(scenario.config, scenario.schedule(duration, forecasts=False))
    pipeline.schedule.set_forecasts("unmetered", {scenario.start + duration: 2.9 + 1.4j})
    result = next(Loop(scenario, duration, pipeline).steps()).result
    assert result.case.unmetered[0] == 2.9 + 1.4j
    assert "far from the measured" in result.clearing.reason()


@pytest.mark.parametrize("scenario", [study(), tied(study())], ids=["free", "tied"])
def test_standard_errors_match_clearing_every_draw_in_full(scenario):
    estimate = PhasorEstimator().fit(samples(scenario, 15))
    case = scenario.case(scenario.start + timedelta(minutes=15))
    clearing = Deterministic().clear(case, estimate.model)
    full = [Deterministic().clear(case, draw) for draw in estimate.draws]
    misses = np.array([each.prices.price_p for each in full]) - clearing.prices.price_p
    found = price_errors(case, clearing, estimate.model, estimate.draws).misses.real
    binding = clearing.grid.shadow_price != 0
    same = np.array([((each.grid.shadow_price != 0) == binding).all() for each in full])
    assert binding.any() and same.sum() > len(same) / 2

    def spread(values):
        return np.sqrt(np.mean(values**2, axis=0))

    assert spread(found[same]) == pytest.approx(spread(misses[same]), rel=0.05, abs=1e-3)
    # Where another limit comes to bind, the answer is of first order only.
    assert spread(found).mean() == pytest.approx(spread(misses).mean(), rel=0.1)


def test_in_steady_operation_bands_hold_the_true_price_and_narrow_with_better_data():
    misses, errors = [], []
    for seed in range(4):
        scenario = study(seed=seed)
        scenario = replace(scenario, initial=optimum(scenario, scenario.start).setpoints())
        for step in closed_loop(scenario, 30)[0]:
            prices = step.result.clearing.prices
            exact = optimum(scenario, step.result.case.start).price[0].real
            misses.append(abs(prices.price_p[0] - exact)[1:])
            errors.append(prices.extra["price_p_se"][0, 1:])
    assert np.mean(np.array(misses) <= 1.645 * np.array(errors)) > 0.85
    assert np.median(errors) < 5 * np.median(misses)
    full = closed_loop(replace(study(partial=False), meters=Meters.perfect()), 15)[0][0]
    assert full.result.clearing.prices.extra["price_p_se"].mean() < np.mean(errors) / 5


def test_loads_that_hardly_move_give_no_good_price():
    scenario = replace(study(), jitter=Jitter(size=1e-5), meters=Meters(voltage_noise=3e-3))
    clearing = closed_loop(scenario, 15)[0][0].result.clearing
    assert clearing.quality() == "fallback"
    assert "too little excitation" in clearing.reason()
    assert not clearing.dispatch.participants


def test_an_uncertain_price_is_named():
    scenario = with_table(study(), "estimator", degraded_error=1e-4)
    clearing = closed_loop(scenario, 15)[0][0].result.clearing
    assert clearing.quality() == "degraded"
    assert re.search(r"uncertain by .*% on average, and by .*% at bus 18", clearing.reason())


def test_an_unsure_model_moves_generators_part_of_the_way():
    scenario = study()
    buses = tuple(bus.model_copy(update={"v_max_pu": 1.01}) for bus in scenario.config.bus)
    config = scenario.config.model_copy(update={"bus": buses, "line": ()})
    scenario = replace(scenario, config=config, initial=dict.fromkeys(scenario.initial, 0.3 + 0j))
    free, careful = (
        closed_loop(with_table(scenario, "estimator", move_error_pu=error), 15)[0][
            0
        ].result.clearing
        for error in (1, 1e-4)
    )
    assert "of the way" in careful.reason()
    assert np.array_equal(free.prices.price_p, careful.prices.price_p)
    moves = [abs(each.dispatch.power[0] - 0.3).sum() for each in (careful, free)]
    assert 0.2 * moves[1] < moves[0] < 0.98 * moves[1]


def test_probing_is_off_by_default_bounded_and_narrows_the_bands():
    plain, probed = (
        closed_loop(with_table(study(), "estimator", probe_mvar=size), 30)[0][-1].result.clearing
        for size in (0, 1)
    )
    assert "probe_mvar" not in plain.dispatch.extra
    probe = probed.dispatch.extra["probe_mvar"]
    assert probe == pytest.approx(0.03)
    assert (abs(probed.dispatch.power.imag) + probe).max() <= 0.12 + 1e-6
    assert probed.prices.extra["price_q_se"].mean() < plain.prices.extra["price_q_se"].mean()


def test_with_no_forecast_file_loads_are_measured_less_the_participants():
    scenario = study(flexible=True, storage=True)
    steps, _ = closed_loop(scenario, 45, forecasts=False)
    assert "is a guess" in steps[0].result.clearing.reason()
    case = steps[-1].result.case
    expected = scenario.case(case.start)
    assert "guess" not in steps[-1].result.clearing.reason()
    assert abs(case.load - expected.load).max() < 0.01
    assert abs(case.unmetered / expected.unmetered - 1).max() < 0.05


def test_own_forecasts_give_nearly_the_exact_prices():
    steps, _ = closed_loop(study(), 45, forecasts=False)
    assert error_percent(study(), steps[-1]) < 1.5


def test_setpoints_that_nobody_follows_are_not_taken_for_load():
    scenario, duration = study(), timedelta(minutes=45)
    pipeline = Pipeline(scenario.config, scenario.schedule(duration, forecasts=False))
    pipeline.ingest(World(scenario).advance(to_ns(scenario.start + duration)))
    result = pipeline.finish()[-1]
    assert "is a guess" in result.clearing.reason()
    assert abs(result.case.load).max() < 0.6


def test_forecast_errors_are_kept_for_a_policy_that_uses_them():
    scenario, duration = study(), timedelta(minutes=60)
    scenario = with_table(scenario, "market", policy="chance-constrained")
    steps = list(Loop(replace(scenario, jitter=white_jitter(0.02)), duration).steps())
    case = steps[-1].result.case
    assert steps[0].result.case.errors is None
    spread = case.errors.samples.real.std(axis=0)[1:-1]
    assert spread / case.load[0, 1:].real == pytest.approx(0.02, rel=0.4)
    assert closed_loop(study(), 45)[0][-1].result.case.errors is None


def test_trimmed_setpoints_keep_true_voltages_near_their_limits_after_a_switching():
    def run(slack_pu):
        scenario = with_table(study33(seed=4, partial=True), "estimator", move_error_pu=slack_pu)
        before, after = closed_loop(with_horizon(scenario, 2), 105)[0][-2:]
        voltage = abs(after.truth.voltage[:, scenario.metered])
        return before.result.clearing.dispatch, abs(voltage - 1).max() - 0.05

    (plain, beyond_plain), (trimmed, beyond) = run(1), run(0.003)
    assert beyond < 0.003 < beyond_plain
    assert "trim_mw" not in plain.extra
    assert trimmed.extra["trim_mw"][0].any()
    assert not trimmed.extra["trim_mw"][1:].any()


class Unsure(PhasorEstimator):
    """Its model has twice the true impedances, and its draws from a tenth of that up."""

    def fit_after(self, *arguments):
        model = (estimate := super().fit_after(*arguments)).model
        *draws, doubled = (
            replace(model, impedance=model.impedance * size) for size in np.linspace(0.2, 2, 25)
        )
        return replace(estimate, model=doubled, draws=tuple(draws))


def test_prices_that_may_be_worse_than_flat_are_drawn_toward_it(monkeypatch):
    monkeypatch.setattr("dlmp.engine.stages.make_estimator", lambda config: Unsure())
    monkeypatch.setattr("dlmp.engine.fit.MISFIT_PU", 1)
    scenario = study()
    buses = tuple(
        b.model_copy(update={"v_min_pu": 0.5, "v_max_pu": 1.5}) for b in scenario.config.bus
    )
    scenario = replace(
        scenario, config=scenario.config.model_copy(update={"bus": buses, "line": ()})
    )
    result = closed_loop(scenario, 15)[0][0].result
    prices, kept = result.clearing.prices, result.assessment.kept_share[0]
    assert 0 < kept < 1
    assert result.clearing.quality() == "degraded"
    assert f"keep {kept:.0%} of their distance" in result.clearing.reason()
    full = Deterministic().clear(result.case, result.model).prices
    assert prices.price_p[0] - prices.energy[0] == pytest.approx(kept * full.loss[0], abs=1e-6)
    again = reproduce(scenario.config, result.case, result.assessment)
    assert again.prices.price_p == pytest.approx(prices.price_p)


@pytest.mark.parametrize("key", ["good_error", "degraded_error"])
def test_good_means_that_the_standard_errors_are_within_both_bounds(key):
    def first(**bounds):
        bounds = {"good_error": 1, "degraded_error": 1, "move_error_pu": 1} | bounds
        scenario = with_table(study(), "estimator", **bounds)
        return closed_loop(scenario, 15)[0][0].result.clearing

    prices = first().prices
    shares = prices.extra["price_p_se"][0] / prices.price_p[0]
    edge = shares.mean() if key == "good_error" else shares.max()
    assert [first(**{key: edge * k}).quality() for k in (1.01, 0.99)] == ["good", "degraded"]
