"""The simulator's faults, run through the aligner and compared with the same run without them."""

from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from dlmp.common.times import to_ns
from dlmp.simulators.faults import Fault
from dlmp.simulators.presets import with_preset
from dlmp.simulators.random_market import random_scenario
from dlmp.simulators.study import study33
from dlmp.simulators.world import MINUTE_NS, World
from dlmp.streamer.align import Aligner
from tests.support.scenarios import with_table

pytestmark = pytest.mark.slow

STUDY = with_table(study33(partial=True), "streams", silence_seconds=60)
DEVICE, COLUMN = "pmu18", 8
BEGIN, END = (STUDY.start + timedelta(minutes=m) for m in (1, 3))
RATES = pytest.mark.parametrize("rate", [0.2, 10])


def aligned(scenario, minutes=4, lag_ns=MINUTE_NS // 2):
    world, aligner, rows = World(scenario), Aligner(scenario.config), []
    for frames in world.run(world.time_ns + minutes * MINUTE_NS, MINUTE_NS // 2):
        aligner.add(frames)
        rows.append(aligner.take(aligner.data_time_ns - lag_ns))
    return aligner, rows[0].followed_by(*rows[1:], aligner.take(aligner.end_ns))


@cache
def sound(rate):
    aligner, window = aligned(replace(STUDY, frames_per_second=rate))
    assert not aligner.drops
    return window


def spoilt(rate, kind, devices=None, **how):
    fault = Fault(kind, devices, **{"start": BEGIN, "end": END} | how)
    return aligned(replace(STUDY, frames_per_second=rate).with_faults(fault))


@RATES
@pytest.mark.parametrize(
    ("kind", "how"),
    [
        ("late", {"devices": (DEVICE,), "size": 50}),
        ("out-of-order", {}),
        ("duplicated", {}),
    ],
)
def test_late_shuffled_and_doubled_frames_change_no_sample(rate, kind, how):
    aligner, window = spoilt(rate, kind, **how)
    assert aligner.drops == ({"duplicate": 16 * 120 * rate} if kind == "duplicated" else {})
    np.testing.assert_allclose(window.voltage, sound(rate).voltage, rtol=0, atol=1e-12)
    np.testing.assert_allclose(window.current, sound(rate).current, rtol=0, atol=1e-12)


@RATES
@pytest.mark.parametrize(
    ("kind", "reason"),
    [("missing", None), ("nan", "invalid"), ("future", "future"), ("spiking", "spike")],
)
def test_bad_frames_are_dropped_and_reach_no_sample(rate, kind, reason):
    aligner, window = spoilt(rate, kind, share=0.01, end=BEGIN + timedelta(minutes=1))
    exact = sound(rate).rows(sound(rate).time_ns.searchsorted(window.time_ns))
    # Between the substation's frames, the angle interpolated for the others can leap.
    assert {reason} - {None} <= set(aligner.drops) <= {reason, "spike"}
    assert not aligner.take_events()
    assert not np.array_equal(window.current, sound(rate).current)
    assert np.isfinite(window.voltage).sum() >= 0.95 * sound(rate).voltage.size
    # A row without the substation is turned by a stand-in for its angle.
    led = np.isfinite(window.voltage[:, 0])
    window, exact = window.rows(led), exact.rows(led)
    # A mean over fewer instants differs by the loads' jitter. One spike would add 1e-2.
    assert np.nanmax(abs(window.voltage - exact.voltage)) < (1e-12 if rate < 1 else 1e-4)
    assert np.nanmax(abs(window.current - exact.current)) < (1e-12 if rate < 1 else 3e-3)


@RATES
@pytest.mark.parametrize("kind", ["frozen", "silent"])
def test_a_frozen_or_silent_device_leaves_and_returns(rate, kind):
    aligner, window = spoilt(rate, kind, (DEVICE,))
    lost, back = aligner.take_events()
    assert (lost.kind, lost.time) == ("device_lost", BEGIN + timedelta(minutes=1))
    assert f"{DEVICE} at bus 18: {kind} since" in lost.message
    assert (back.kind, back.time) == ("device_back", END + timedelta(seconds=5))
    expected = sound(rate).voltage.copy()
    expected[(window.time_ns >= to_ns(BEGIN)) & (window.time_ns < to_ns(END)), COLUMN] = np.nan
    np.testing.assert_allclose(window.voltage, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("device", [DEVICE, "pmu6", "line6-7"])
def test_a_wrong_nominal_voltage_is_named_with_the_right_one(device):
    aligner, _ = spoilt(0.2, "wrong-kv", (device,))
    faults = aligner.faults(aligner.end_ns)
    assert list(faults) == [device]
    assert "root of 3" in faults[device]


def test_a_reversed_current_transformer_passes_for_the_estimator_to_find():
    _, window = spoilt(0.2, "reversed-ct", (DEVICE,), start=None, end=None)
    np.testing.assert_allclose(window.current[:, COLUMN], -sound(0.2).current[:, COLUMN])


@pytest.mark.parametrize(("rate", "rows"), [(0.1, 6), (1 / 3, 12), (1, 12), (120, 12)])
def test_sound_streams_lose_nothing_at_any_rate(rate, rows):
    aligner, window = aligned(replace(STUDY, frames_per_second=rate), 1)
    assert not aligner.drops
    assert np.isfinite(window.voltage).sum() == rows * 15


@pytest.mark.parametrize("preset", ["precise", "rough"])
def test_loads_that_step_behind_transformers_lose_no_frame(preset):
    assert not aligned(with_preset(random_scenario(4, 79, levels=3), preset), 60)[0].drops


@pytest.mark.parametrize("seed", range(4))
def test_a_change_to_the_network_costs_two_samples_at_most(seed):
    kinds = ("switching", "capacitor", "substation_tap", "transformer_tap")
    changes = {timedelta(minutes=2 * k): kind for k, kind in enumerate(kinds, 1)}
    scenario = random_scenario(seed, 60, metered=25, levels=3, loops=seed, changes=changes)
    aligner, window = aligned(scenario, 10)
    whole = window.time_ns[np.isfinite(window.voltage).all(axis=1)]
    broken = np.setdiff1d(np.arange(0, 600, 5), (whole - to_ns(scenario.start)) // 10**9)
    assert set(broken) <= {120 * k + later for k in range(1, 5) for later in (0, 5)}
    assert not aligner.take_events()
