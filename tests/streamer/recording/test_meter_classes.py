from dataclasses import replace

import numpy as np
import pytest

from dlmp.config.field import RecordingTable
from dlmp.simulators.noise import MeterNoise
from dlmp.simulators.presets import PRESETS, with_preset
from dlmp.simulators.study import study33
from dlmp.simulators.world import World
from dlmp.streamer.frames import Frames
from dlmp.streamer.recording import excerpt, sorter, write_recording
from dlmp.streamer.recording.meter_classes import CLASSES
from dlmp.streamer.recording.survey import Survey
from tests.support.field import made_frames
from tests.support.scenarios import samples

pytestmark = pytest.mark.slow

MINUTE_NS = 60 * 10**9


def scenario_of(preset, partial=False, **meters):
    scenario = with_preset(study33(partial=partial, switching=False), preset)
    return replace(scenario, meters=replace(scenario.meters, **meters))


def frames_of(scenario, minutes=60):
    world = World(scenario)
    return world.advance(world.time_ns + minutes * MINUTE_NS)


@pytest.fixture
def surveyed(tmp_path):
    def survey(frames):
        write_recording(path := tmp_path / "a.parquet", [frames])
        found = Survey([path], RecordingTable()).summary()
        return found["meters"], {device["name"]: device["meter"] for device in found["devices"]}

    return survey


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("preset", CLASSES)
def test_each_preset_is_told_by_its_devices_own_noise(surveyed, preset, partial):
    scenario = scenario_of(preset, partial)
    frames, meters = frames_of(scenario), scenario.meters
    whole, devices = surveyed(frames)
    assert {whole["class"], *(device["class"] for device in devices.values())} == {preset}
    true = MeterNoise(meters, scenario.seed, len(frames.devices))
    wanted = true.voltage_noise[:, 0], np.hypot(true.voltage_noise[:, 1], true.clock_jitter)
    for key, sizes in zip(("magnitude_noise", "angle_noise"), wanted, strict=True):
        ratios = np.array([devices[name][key] for name in frames.devices]) / sizes
        assert np.median(ratios) == pytest.approx(1, abs=0.15)
        assert ratios.min() > 0.7 and ratios.max() < 1.7
    missing = 1 - (1 - meters.absent_share) * (1 - meters.dropout_share)
    assert whole["missing_share"] == pytest.approx(missing, abs=0.04)
    # A meter sees its bus's net load, so one with a generator may show none.
    power = np.nanmean(samples(scenario, 60).injection.real, axis=0)
    seen = -power[1:].clip(max=0).sum()
    assert whole["metered_share"] == pytest.approx(seen / (seen + power.sum()), abs=0.05)


def test_the_classes_are_the_presets():
    assert {*CLASSES, "bench"} == set(PRESETS)


@pytest.mark.parametrize(
    ("meters", "limit"),
    [
        ({"voltage_noise": 1e-3}, "magnitude_noise"),
        ({"clock_jitter": 2e-2}, "angle_noise"),
        ({"dropout_share": 0.45}, "missing_share"),
    ],
)
def test_meters_beyond_every_class_are_called_worse(surveyed, meters, limit):
    whole, _ = surveyed(frames_of(scenario_of("field", **meters)))
    assert (whole["class"], whole["limited_by"]) == ("worse", [limit])


def test_a_noisy_device_and_a_mostly_silent_one_stand_out(surveyed):
    frames = frames_of(scenario_of("precise"))
    noisy = frames.device == 9
    frames.values[noisy, 0] *= np.random.default_rng(0).normal(1, 1e-4, noisy.sum())
    kept = (frames.device != 20) | (frames.time_ns < frames.time_ns[0] + 10 * MINUTE_NS)
    whole, devices = surveyed(frames.rows(kept))
    odd = {name: each["class"] for name, each in devices.items() if each["class"] != "precise"}
    assert odd == {frames.devices[9]: "rough", frames.devices[20]: "worse"}
    assert (whole["class"], whole["metered_share"]) == ("precise", None)


def test_classes_are_of_samples_after_averaging(surveyed):
    slow = frames_of(scenario_of("precise"), 15)
    fast = slow.rows(np.arange(len(slow)).repeat(25))
    fast.time_ns[:] += np.tile(np.arange(25) * 200_000_000, len(slow))
    noise = np.random.default_rng(0).normal(0, 6e-5, (2, len(fast)))
    fast.values[:, 0] *= 1 + noise[0]
    fast.values[:, 1] += np.degrees(noise[1])
    whole, _ = surveyed(fast)
    assert (whole["class"], whole["sample_seconds"]) == ("precise", 5)
    assert whole["magnitude_noise"] == pytest.approx(np.hypot(1e-5, 6e-5 / 5), rel=0.25)


def test_neither_order_nor_the_loads_direction_matters(surveyed):
    scenario = scenario_of("rough", partial=True)
    frames = frames_of(scenario)
    whole, _ = surveyed(frames)
    loads = [frames.devices.index(bus.device) for bus in scenario.config.buses[1:]]
    frames.values[np.isin(frames.device, loads), 3] += 180
    turned, _ = surveyed(frames.rows(np.random.default_rng(0).permutation(len(frames))))
    assert turned == whole


def test_a_long_recording_gives_an_excerpt_but_all_its_gaps(surveyed, monkeypatch):
    monkeypatch.setattr(excerpt, "MOST_SAMPLES", 200)
    monkeypatch.setattr(sorter, "MEMORY_ROWS", 4096)
    frames = frames_of(scenario_of("rough"))
    minute = (frames.time_ns - frames.time_ns[0]) // MINUTE_NS
    first = frames.rows((minute < 40) | (minute >= 46))
    # The break before the next day's frames is no loss.
    later = replace(first, time_ns=first.time_ns + 1440 * MINUTE_NS)
    whole, _ = surveyed(Frames.join([first, later]))
    assert (whole["samples"], whole["missing_share"]) == (200, 0.1)
    assert (whole["class"], whole["limited_by"]) == ("field", ["missing_share"])


def test_it_says_when_it_cannot_tell(surveyed):
    frames = frames_of(scenario_of("precise"), 15)
    flat = replace(frames, values=frames.values * [1, 0, 1, 1])
    for some, reason in [
        (frames_of(scenario_of("precise"), 5), "100 samples, and there are 60"),
        (frames.rows(frames.device < 3), "4 devices that report together, and there are 3"),
        (flat, "no voltage angle ever moves"),
        (made_frames(1), "100 samples"),
    ]:
        whole, devices = surveyed(some)
        assert whole["class"] is None and reason in whole["reason"]
        assert {device["class"] for device in devices.values()} == {None}
