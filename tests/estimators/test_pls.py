from dataclasses import replace

import pytest

from dlmp.estimators.model import ModelError
from dlmp.estimators.pls import PlsEstimator
from dlmp.simulators.noise import Jitter, Meters, Upstream
from dlmp.simulators.study import study33
from tests.support.scenarios import closed_loop, error_percent, samples, with_horizon, with_table

NOISY = with_table(with_horizon(study33(storage=False, flexible=False), 1), "market", model="pls")
CLEAN = replace(NOISY, meters=Meters.perfect(), upstream=Upstream.steady(), jitter=Jitter.white())


def test_it_is_near_the_exact_prices_with_perfect_meters():
    steps, _ = closed_loop(CLEAN, 30)
    assert steps[-1].result.clearing.dispatch.participants
    assert error_percent(CLEAN, steps[-1]) < 2


def test_under_noise_it_says_that_it_is_wrong_and_sends_no_setpoints():
    clearing = closed_loop(NOISY, 15)[0][0].result.clearing
    assert clearing.quality() != "good"
    assert not clearing.dispatch.participants


def test_it_needs_more_samples_than_regressors():
    with pytest.raises(ModelError, match="needs 85 samples and has 60"):
        PlsEstimator().fit(samples(CLEAN, 5))
