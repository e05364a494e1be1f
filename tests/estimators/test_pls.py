from dataclasses import replace

import numpy as np
import pytest

from dlmp.common.errors import ModelError
from dlmp.estimators.estimate import Learner
from dlmp.estimators.pls import PlsEstimator
from dlmp.estimators.pls.components import FOLDS, validated_slopes
from dlmp.grid.circuit import Circuit
from dlmp.simulators.noise import Meters, Upstream
from dlmp.simulators.presets import with_preset
from dlmp.simulators.study import study33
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

NOISY = with_table(with_horizon(study33(storage=False, flexible=False), 1), "market", model="pls")
CLEAN = replace(NOISY, meters=Meters.perfect(), upstream=Upstream.steady(), jitter=white_jitter())


def paper(scenario):
    return with_table(scenario, "estimator", pls_regression="paper")


@pytest.mark.parametrize(("scenario", "percent"), [(CLEAN, 0.05), (NOISY, 1), (paper(CLEAN), 2)])
def test_it_is_near_the_exact_prices(scenario, percent):
    steps, _ = closed_loop(scenario, 30)
    assert steps[-1].result.clearing.dispatch.participants
    assert error_percent(scenario, steps[-1]) < percent


@pytest.mark.parametrize(("preset", "partial"), [("precise", True), ("rough", False)])
def test_its_bands_hold_and_no_good_period_is_far_out(preset, partial):
    study = study33(partial=partial, storage=False, flexible=False)
    scenario = with_table(with_horizon(with_preset(study, preset), 1), "market", model="pls")
    held = []
    for step in closed_loop(scenario, 60)[0]:
        clearing = step.result.clearing
        prices, exact = clearing.prices, optimum(scenario, step.result.case.start)
        wanted = exact.price[0, [exact.buses.index(bus) for bus in prices.buses]].real
        if clearing.quality() != "fallback":
            miss, error = abs(prices.price_p[0] - wanted), prices.extra["price_p_se"][0]
            held.append(miss[1:] <= 1.645 * error[1:])
        assert clearing.quality() != "good" or error_percent(scenario, step) < 1
    assert len(held) >= 3 and np.mean(held) > 0.8


def test_its_draws_cover_what_it_shrinks():
    true = PlsEstimator().fit(samples(CLEAN, 15)).model
    rough = replace(NOISY, meters=Meters(voltage_noise=3e-4, current_noise=3e-3))
    estimate = PlsEstimator().fit(samples(rough, 10))
    for part in ("impedance", "transfer"):
        best = getattr(estimate.model, part)
        spread = np.sqrt(np.mean([abs(getattr(d, part) - best) ** 2 for d in estimate.draws]))
        assert 0.5 < np.sqrt(np.mean(abs(getattr(true, part) - best) ** 2)) / spread < 1.5


def test_it_bears_missing_samples_and_its_memory_changes_nothing():
    window, estimator = samples(NOISY, 45), PlsEstimator()
    whole = estimator.fit(window).model
    for bus in range(len(window.buses)):
        window.voltage[12 * bus + 20 : 12 * bus + 32, bus] = np.nan
        window.current[12 * bus + 20 : 12 * bus + 32, bus] = np.nan
    holed = estimator.fit(window)
    assert isinstance(estimator, Learner) and isinstance(holed.model, Circuit)
    assert len(holed.unmetered) == len(window) and np.isfinite(holed.unmetered).all()
    apart = np.linalg.norm(holed.model.impedance - whole.impedance)
    assert apart < 0.1 * np.linalg.norm(whole.impedance)
    assert np.array_equal(PlsEstimator().fit(window).draws[0].impedance, holed.draws[0].impedance)


def test_validation_drops_the_components_that_fit_noise():
    random = np.random.default_rng(0)
    x = random.normal(size=(80, 30)) * np.append(10, np.ones(29))
    true = np.eye(30, 1)
    y = x @ true + random.normal(size=(80, 1))
    slopes = validated_slopes(np.hstack([x, y]), np.arange(80) % FOLDS, np.zeros((0, 31)), 30)
    assert np.linalg.norm(slopes - true) < np.linalg.norm(np.linalg.lstsq(x, y)[0] - true) / 2


def test_under_noise_the_papers_regression_is_refused():
    clearing = closed_loop(paper(NOISY), 15)[0][0].result.clearing
    assert clearing.quality() == "fallback"
    assert "the paper's regression fails its validation" in clearing.flags[0].reason
    assert not clearing.dispatch.participants and not np.ptp(clearing.prices.price_p[0])


def test_the_papers_regression_needs_more_samples_than_regressors():
    with pytest.raises(ModelError, match="needs 85 samples and has 60"):
        PlsEstimator("paper").fit(samples(CLEAN, 5))


@pytest.mark.parametrize("regression", ["circuit", "paper"])
def test_a_device_that_is_never_heard_gives_no_model(regression):
    window = samples(CLEAN, 15)
    window.voltage[:, 5] = np.nan
    with pytest.raises(ModelError, match="samples"):
        PlsEstimator(regression).fit(window)


def test_an_unknown_regression_is_refused():
    with pytest.raises(ValueError, match="'circuit' or 'paper'"):
        PlsEstimator("papers")


def test_one_bus_and_a_line_at_an_unmetered_one_are_enough():
    scenario = with_preset(study33(storage=False, flexible=False, switching=False), "precise")
    window = samples(scenario, 30, {15: {"der18": 0.1}})
    window = window.columns(np.isin(window.buses, ["1", "18"]), np.array([True]))
    assert abs(PlsEstimator().fit(window).model.transfer[0, 1] + 1) < 0.2
