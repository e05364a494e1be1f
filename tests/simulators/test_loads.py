"""Real loads' traits, measured from what the world did."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kurtosis

from dlmp.common.times import from_ns, to_ns
from dlmp.config.root import UNMETERED
from dlmp.simulators.feeder import Event
from dlmp.simulators.loads import Steps, VoltageResponse
from dlmp.simulators.noise import Upstream
from dlmp.simulators.presets import with_preset
from dlmp.simulators.scenario import Profile
from dlmp.simulators.study import study33
from dlmp.simulators.world import MINUTE_NS, World
from tests.support.opf import admittances
from tests.support.scenarios import white_jitter

STUDY = study33(partial=True, flexible=False, switching=False)
STILL = replace(
    STUDY, jitter=white_jitter(0), upstream=Upstream.steady(), load_profile=Profile((1.0,))
)
UNSEEN = np.delete(np.arange(33), STUDY.metered)


def lived(scenario, minutes):
    """The truth, and the unmetered buses' loads in it."""
    world = World(scenario)
    world.advance(world.time_ns + minutes * MINUTE_NS)
    return world.truth, -world.truth.injection[:, UNSEEN]


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_steps_are_as_large_and_as_rare_as_asked_at_any_rate(rate):
    steps = Steps(size=(0.02, 0.02), hold_seconds=(60, 60))
    truth, load = lived(replace(STILL, steps=steps, frames_per_second=rate), 240)
    ratio = (load.real / STILL.load(truth.time_ns)[:, UNSEEN].real)[:: round(10 * rate)]
    moves = np.diff(ratio, axis=0)
    assert ratio.mean() == pytest.approx(1, abs=0.003)
    assert moves.std() == pytest.approx(0.02, rel=0.05)
    assert (moves != 0).mean() == pytest.approx(1 - np.exp(-10 / 60), rel=0.05)
    assert abs(np.corrcoef(moves.T)[np.triu_indices(len(UNSEEN), 1)].mean()) < 0.01


def test_a_presets_loads_move_as_a_real_feeders_do():
    truth, load = lived(replace(with_preset(STUDY, "rough"), frames_per_second=0.1), 480)
    moves = np.diff(load.real / STUDY.load(truth.time_ns)[:, UNSEEN].real, axis=0)
    sizes, tails = moves.std(axis=0), kurtosis(moves, fisher=False)
    assert 0.007 < sizes.min() < 0.015 < 0.025 < sizes.max() < 0.042
    assert 2.8 < tails.min() < 5 < 12 < tails.max() < 35


def test_loads_follow_a_step_in_voltage_by_their_exponents_and_then_recover():
    tap = Event(from_ns(to_ns(STILL.start) + MINUTE_NS), source_pu=1.02)
    truth, load = lived(replace(STILL, voltage_response=VoltageResponse(), events=(tap,)), 45)
    rise = np.log(abs(truth.voltage[12] / truth.voltage[11]))[UNSEEN]
    for part, most in ((load.real, 1.5), (load.imag, 3)):
        exponent = np.log(part[12] / part[11]) / rise
        assert 0 < exponent.min() < 0.25 * most < 0.75 * most < exponent.max() < most
    np.testing.assert_allclose(load[-1], STILL.load(truth.time_ns)[-1, UNSEEN], rtol=2e-5)
    current = (admittances(STILL.feeder)[0] @ truth.voltage.T).T
    np.testing.assert_allclose(truth.injection, truth.voltage * current.conj(), atol=1e-7)


def test_solar_moves_together_and_on_average_gives_what_was_forecast():
    feeder = with_preset(STILL, "field").feeder
    scenario = replace(STILL, feeder=feeder, sun_profile=Profile((1.0,)), frames_per_second=1 / 60)
    truth, load = lived(scenario, 7 * 1440)
    peak = np.array([bus.solar_mw for bus in feeder.buses])
    roofs = peak[UNSEEN] > 0
    output = (STILL.load(truth.time_ns)[:, UNSEEN] - load).real[:, roofs] / peak[UNSEEN][roofs]
    assert 4 < roofs.sum() == np.count_nonzero(peak) < len(UNSEEN)
    assert 0.5 <= output.min() < 0.55 < 1.45 < output.max() <= 1.5
    assert np.corrcoef(output.T).min() > 0.8
    missed = load.sum(axis=1) - scenario.forecast(truth.time_ns)[UNMETERED]
    assert abs(missed.mean()) < 0.04 * peak.sum()
    night = np.array([to_ns(STILL.start.replace(hour=1))])
    assert not replace(STILL, feeder=feeder).solar(night).any()
