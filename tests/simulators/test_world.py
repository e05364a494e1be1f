from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from dlmp.common.errors import InputError
from dlmp.common.times import SECOND_NS
from dlmp.simulators.faults import KINDS, Fault
from dlmp.simulators.noise import Jitter, Meters, Upstream
from dlmp.simulators.presets import with_preset
from dlmp.simulators.study import study33
from dlmp.simulators.world import MINUTE_NS, World
from dlmp.streamer.frames import Frames


def played(scenario, seconds, step_seconds=60):
    world = World(scenario)
    batches = world.run(world.time_ns + seconds * SECOND_NS, round(step_seconds * SECOND_NS))
    return Frames.join(list(batches))


@pytest.mark.parametrize("preset", ["bench", "field"])
def test_frames_depend_on_the_seed_and_not_on_the_steps(preset):
    scenario = with_preset(study33(partial=True), preset)
    later = scenario.start + timedelta(seconds=20)
    scenario = scenario.with_faults(*(Fault(kind, start=later, share=0.1) for kind in KINDS))
    whole, stepped = played(scenario, 200, 1000), played(scenario, 200, 3.3)
    np.testing.assert_array_equal(whole.time_ns, stepped.time_ns)
    np.testing.assert_array_equal(whole.device, stepped.device)
    np.testing.assert_allclose(whole.values, stepped.values, rtol=1e-9, atol=1e-7)
    other = played(replace(scenario, seed=1), 15).values
    assert not np.isin(other, played(scenario, 15).values).any()


@pytest.mark.parametrize("rate", [0.1, 1 / 3, 1, 30, 120])
def test_frames_fall_evenly_at_any_rate(rate):
    frames = played(replace(study33(partial=True), frames_per_second=rate), 30, 7)
    stamps = frames.time_ns[frames.device == 3]
    assert len(stamps) == round(30 * rate)
    assert abs(np.diff(stamps) - SECOND_NS / rate).max() <= 1


@pytest.mark.parametrize("rate", [0.2, 1])
def test_loads_move_as_much_and_as_alike_as_asked_at_any_rate(rate):
    scenario = study33(flexible=False, switching=False)
    scenario = replace(scenario, jitter=Jitter(spread=0), frames_per_second=rate)
    world = World(scenario)
    world.advance(world.time_ns + 240 * MINUTE_NS)
    plain = [1, 2, 3, 4, 7, 8, 9]
    load = scenario.load(world.truth.time_ns)[:, plain].real
    moves = -world.truth.injection[:, plain].real / load - 1
    lag = round(5 * rate)
    assert moves.std() == pytest.approx(0.02, rel=0.08)
    assert (moves[lag:] * moves[:-lag]).mean() / moves.var() == pytest.approx(0.9, abs=0.02)
    assert np.corrcoef(moves.T)[np.triu_indices(7, 1)].mean() == pytest.approx(0.3, abs=0.08)


def test_meters_have_fixed_errors_and_noise_and_the_frequency_drifts():
    scenario = study33()
    noisy = played(scenario, 900).values.reshape(180, -1, 4)
    exact = played(replace(scenario, meters=Meters.perfect()), 900).values.reshape(180, -1, 4)
    errors = noisy[..., ::2] / exact[..., ::2] - 1
    np.testing.assert_allclose(errors.std(axis=0).mean(axis=0), [1e-5, 1e-4], rtol=0.05)
    np.testing.assert_allclose(errors.mean(axis=0).std(axis=0), [5e-4, 1e-3], rtol=0.4)
    assert np.ptp(exact[:, 0, 1]) > 180
    steady = replace(scenario, meters=Meters.perfect(), upstream=Upstream.steady())
    assert np.ptp(played(steady, 60).values[::34, :2], axis=0).max() < 1e-6


def test_participants_follow_as_far_as_they_can_and_keep_their_last_setpoint():
    scenario = study33()
    world, names = World(scenario), [unit.id for unit in scenario.config.participants]
    world.dispatch({"der6": 5 + 5j, "battery11": -1, "battery28": 1, "flex25": 0})
    world.advance(world.time_ns + 15 * MINUTE_NS)
    desired = scenario.desire(world.truth.time_ns)[0, -1].real
    assert world.energy_mwh["battery11"] == pytest.approx(0.95 / 4)
    assert world.energy_mwh["flex25"] == pytest.approx(desired / 4)
    world.dispatch({"battery11": 1})
    world.advance(world.time_ns + 15 * MINUTE_NS)
    power = dict(zip(names, world.truth.power.mean(axis=0), strict=True))
    first, second = world.opening_mwh.values()
    assert (first["battery11"], second) == (pytest.approx(0.95 / 4), world.energy_mwh)
    assert power["der6"] == pytest.approx(1.2 + 0.12j)
    assert power["battery11"] == pytest.approx(0.95**2)
    assert power["battery28"] == world.energy_mwh["battery11"] == 0


def test_probes_are_independent_hold_for_a_sample_keep_the_range_and_end_with_their_setpoint():
    world = World(replace(study33(), frames_per_second=1))
    world.dispatch({"der6": 0, "der7": 0.11j}, {"der6": 0.02, "der7": 0.02})
    world.advance(world.time_ns + 30 * MINUTE_NS)
    q = world.truth.power.imag[:, :2].reshape(-1, 5, 2)
    assert not np.ptp(q, axis=1).any()
    np.testing.assert_allclose([q.min((0, 1)), q.max((0, 1))], [[-0.02, 0.09], [0.02, 0.12]])
    assert abs(np.corrcoef(q[:, 0].T)[0, 1]) < 0.15
    world.dispatch({"der6": 0})
    world.advance(world.time_ns + MINUTE_NS)
    assert (np.ptp(world.truth.power.imag[:, :2], axis=0) > 0).tolist() == [False, True]


@pytest.mark.parametrize("setpoints", [{"nobody": 1}, {"der6": complex("nan")}])
def test_a_bad_setpoint_is_refused(setpoints):
    with pytest.raises(InputError, match=next(iter(setpoints))):
        World(study33()).dispatch(setpoints)
